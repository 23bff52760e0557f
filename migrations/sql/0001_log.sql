-- One row for each brand's log. Taking positions from this counter, in the transaction that appends,
-- makes them gapless and makes commit order equal position order.
CREATE TABLE logs (
    brand uuid PRIMARY KEY,
    size bigint NOT NULL CHECK (size >= 0)
) WITH (fillfactor = 10);

-- The layout of postgres-es, plus brand and position. `json` keeps the bytes that are hashed.
CREATE TABLE events (
    aggregate_type text COLLATE "C" NOT NULL,
    aggregate_id text COLLATE "C" NOT NULL,
    sequence bigint NOT NULL CHECK (sequence >= 1),
    event_type text NOT NULL,
    event_version text NOT NULL,
    payload json NOT NULL,
    metadata json NOT NULL,
    brand uuid NOT NULL,
    position bigint NOT NULL CHECK (position >= 0),
    CONSTRAINT events_pkey PRIMARY KEY (aggregate_type, aggregate_id, sequence),
    CONSTRAINT events_position UNIQUE (brand, position)
);

CREATE FUNCTION refuse_rewrite() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION '% is append-only: % is not allowed', TG_TABLE_NAME, TG_OP;
END
$$;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON events
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_rewrite();

-- What must be secret or erasable. An event names a record by its id and vouches for it with a digest.
CREATE SCHEMA vault;

CREATE TABLE vault.records (
    id uuid PRIMARY KEY,
    brand uuid NOT NULL,
    -- The stream whose event vouches for this record.
    subject uuid NOT NULL,
    kind text NOT NULL,
    value text NOT NULL,
    salt bytea NOT NULL,
    -- A hash by which keys, emails and public activation ids are found.
    lookup bytea,
    -- A hash of what may exist only once, across brands.
    claim bytea
);
CREATE INDEX records_subject ON vault.records (subject);
CREATE INDEX records_lookup ON vault.records (lookup) WHERE lookup IS NOT NULL;
CREATE UNIQUE INDEX records_claim ON vault.records (claim) WHERE claim IS NOT NULL;

-- Working state: neither history nor derived from it.
CREATE SCHEMA live;

CREATE TABLE live.idempotency_records (
    brand uuid NOT NULL,
    -- A hash of the caller and the key that the caller chose.
    key bytea NOT NULL,
    request bytea NOT NULL,
    -- Encrypted under a key from the data folder.
    outcome bytea NOT NULL,
    -- The streams whose secrets the outcome may hold. Their erasure empties `request` and `outcome`.
    subjects uuid[] NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    CONSTRAINT idempotency_records_pkey PRIMARY KEY (brand, key)
);
CREATE INDEX idempotency_records_age ON live.idempotency_records (created_at);
CREATE INDEX idempotency_records_subjects ON live.idempotency_records USING gin (subjects);

-- Which node does each piece of background work, and until when.
CREATE TABLE live.leases (
    name text PRIMARY KEY,
    holder uuid NOT NULL,
    until timestamptz NOT NULL
) WITH (fillfactor = 10);

-- When each device last got a token. The instance is its keyed hash, as in the log.
CREATE TABLE live.device_sessions (
    license_id uuid NOT NULL,
    instance text COLLATE "C" NOT NULL,
    seen_at timestamptz NOT NULL,
    PRIMARY KEY (license_id, instance)
);
CREATE INDEX device_sessions_age ON live.device_sessions (seen_at);
