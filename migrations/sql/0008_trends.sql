-- What a license's standing became, each time that its status or terms changed.
CREATE TABLE read.standings (
    license_key_id uuid NOT NULL,
    id uuid NOT NULL,
    brand uuid NOT NULL,
    license_id uuid NOT NULL,
    product_id uuid NOT NULL,
    since timestamptz NOT NULL,
    is_held boolean NOT NULL,
    -- NULL for lifetime.
    usable_until timestamptz,
    PRIMARY KEY (license_key_id, id)
);
CREATE INDEX standings_brand ON read.standings (brand);

CREATE TABLE read.renewals (
    license_key_id uuid NOT NULL,
    id uuid NOT NULL,
    brand uuid NOT NULL,
    product_id uuid NOT NULL,
    renewed_at timestamptz NOT NULL,
    PRIMARY KEY (license_key_id, id)
);
CREATE INDEX renewals_time ON read.renewals (brand, renewed_at);
