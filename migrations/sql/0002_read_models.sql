-- Nothing here is more than the log can rebuild, and nothing is personal: the columns hold vault ids.
CREATE SCHEMA read;

CREATE TABLE read.brands (
    id uuid PRIMARY KEY,
    slug text NOT NULL CONSTRAINT brands_slug UNIQUE,
    name text NOT NULL,
    key_format text NOT NULL,
    created_at timestamptz NOT NULL
);

CREATE TABLE read.api_keys (
    id uuid PRIMARY KEY,
    brand uuid NOT NULL,
    hash text COLLATE "C" NOT NULL UNIQUE
);

CREATE TABLE read.license_keys (
    id uuid PRIMARY KEY,
    brand uuid NOT NULL,
    key_record uuid,
    customer_record uuid,
    organization_id uuid,
    created_at timestamptz NOT NULL
);
CREATE INDEX license_keys_organization ON read.license_keys (organization_id, id) WHERE organization_id IS NOT NULL;

-- The spare room lets a change of seats_used stay on its page, away from the indexes.
CREATE TABLE read.licenses (
    id uuid PRIMARY KEY,
    brand uuid NOT NULL,
    license_key_id uuid NOT NULL,
    product_id uuid NOT NULL,
    status text NOT NULL,
    expires_at timestamptz,
    grace_days integer NOT NULL,
    seat_limit integer,
    seats_used integer NOT NULL,
    tier text NOT NULL,
    features text[] NOT NULL,
    allowed_versions text[] NOT NULL,
    subscription jsonb,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL
) WITH (fillfactor = 80);
CREATE INDEX licenses_key ON read.licenses (license_key_id);
CREATE INDEX licenses_brand ON read.licenses (brand, id);
CREATE INDEX licenses_product ON read.licenses (product_id, id);
CREATE INDEX licenses_expiry ON read.licenses (brand, expires_at) WHERE expires_at IS NOT NULL;
CREATE INDEX licenses_held ON read.licenses (brand, status, id) WHERE status <> 'valid';

CREATE TABLE read.activations (
    license_key_id uuid NOT NULL,
    id uuid NOT NULL,
    license_id uuid NOT NULL,
    instance text COLLATE "C" NOT NULL,
    activated_at timestamptz NOT NULL,
    deactivated_at timestamptz,
    PRIMARY KEY (license_key_id, id)
);
CREATE INDEX activations_instance ON read.activations (license_id, deactivated_at, instance);

CREATE TABLE read.organizations (
    id uuid PRIMARY KEY,
    brand uuid NOT NULL,
    label_record uuid,
    created_at timestamptz NOT NULL
);
CREATE INDEX organizations_brand ON read.organizations (brand, id);

-- A member's id is that of the record with their address. A former member has no role.
CREATE TABLE read.members (
    id uuid PRIMARY KEY,
    organization_id uuid NOT NULL,
    role text,
    added_at timestamptz NOT NULL
);
CREATE INDEX members_organization ON read.members (organization_id, id);

-- A subscription or a one-time checkout at Stripe. It has no license until it is paid.
CREATE TABLE read.purchases (
    id uuid PRIMARY KEY,
    brand uuid NOT NULL,
    stripe_id text NOT NULL,
    is_sale boolean NOT NULL,
    is_ended boolean NOT NULL,
    organization_id uuid,
    license_key_id uuid,
    license_id uuid
);
CREATE INDEX purchases_organization ON read.purchases (organization_id, license_id);
CREATE INDEX purchases_key ON read.purchases (license_key_id);

-- Leads from a hash of an invoice's, charge's or payment intent's id to its purchase.
CREATE TABLE read.payments (
    id uuid PRIMARY KEY,
    payment uuid NOT NULL,
    purchase_id uuid NOT NULL
);
CREATE INDEX payments_payment ON read.payments (payment);
CREATE INDEX payments_purchase ON read.payments (purchase_id);

-- The state of long streams, so that loading one does not replay it. Disposable.
CREATE TABLE read.snapshots (
    stream uuid PRIMARY KEY,
    format integer NOT NULL,
    sequence bigint NOT NULL,
    last_at timestamptz NOT NULL,
    state text NOT NULL
);
