-- A stream's state at one of its events. A small key's is written with every append, so it changes often and grows.
DROP TABLE read.snapshots;
CREATE TABLE read.snapshots (
    stream uuid PRIMARY KEY,
    brand uuid NOT NULL,
    sequence bigint NOT NULL,
    last_at timestamptz NOT NULL,
    format integer NOT NULL,
    state bytea NOT NULL,
    -- The active seats of a short key, which `state` then leaves out. The layout is the same in every format.
    seats bytea
) WITH (fillfactor = 75, toast_tuple_target = 8160);
-- Ids and digests do not compress.
ALTER TABLE read.snapshots ALTER state SET STORAGE EXTERNAL, ALTER seats SET STORAGE EXTERNAL;

-- The activations that are freed, and all those of long keys.
ALTER TABLE read.activations RENAME TO activation_rows;

-- Every activation. Give it a license_key_id, in a LATERAL subquery if that comes from a join: otherwise it unpacks the
-- seats of all keys.
CREATE VIEW read.activations AS
    SELECT license_key_id, id, license_id, instance, activated_at, deactivated_at, is_staging FROM read.activation_rows
    UNION ALL
    SELECT stream,
        encode(substring(seats, seat + 3, 16), 'hex')::uuid,
        encode(substring(seats, 2 + 16 * get_byte(seats, seat), 16), 'hex')::uuid,
        encode(substring(seats, seat + 19, 32), 'hex') COLLATE "C",
        'epoch'::timestamptz + ('x' || encode(substring(seats, seat + 51, 8), 'hex'))::bit(64)::bigint * interval '1 us',
        NULL::timestamptz,
        get_byte(seats, seat + 1) % 2 = 1
    FROM read.snapshots, generate_series(1 + 16 * get_byte(seats, 0), length(seats) - 58, 58) seat;

-- Sums for the overview, for each day and product. Every append adds to them.
CREATE TABLE read.tallies (
    brand uuid NOT NULL,
    day date NOT NULL,
    product_id uuid NOT NULL,
    licenses bigint NOT NULL,
    renewals bigint NOT NULL,
    activations bigint NOT NULL,
    deactivations bigint NOT NULL,
    began bigint NOT NULL,
    ending bigint NOT NULL,
    ending_unlimited bigint NOT NULL,
    ending_seats_used bigint NOT NULL,
    ending_seats_total bigint NOT NULL,
    expiring bigint NOT NULL,
    PRIMARY KEY (brand, day, product_id)
) WITH (fillfactor = 50);
DROP TABLE read.renewals, read.standings;

-- Finds the licenses that end later today, which a day's sum cannot tell from those that have ended.
ALTER TABLE read.licenses ADD usable_until timestamptz;
CREATE INDEX licenses_end ON read.licenses (brand, usable_until) WHERE usable_until IS NOT NULL;
-- A row that has to leave its page gets a new entry in each of six indexes.
ALTER TABLE read.licenses SET (fillfactor = 65);

CREATE TABLE read.plan_changes (
    license_key_id uuid NOT NULL,
    id uuid NOT NULL,
    brand uuid NOT NULL,
    license_id uuid NOT NULL,
    previous_product_id uuid NOT NULL,
    changed_at timestamptz NOT NULL,
    PRIMARY KEY (license_key_id, id)
);
CREATE INDEX plan_changes_time ON read.plan_changes (brand, changed_at);

-- Any page of licenses is a range of one of these for each status, and a filter on the expiry needs no row.
DROP INDEX read.licenses_brand, read.licenses_product, read.licenses_held;
CREATE INDEX licenses_brand ON read.licenses (brand, status, id, expires_at);
CREATE INDEX licenses_product ON read.licenses (product_id, status, id, expires_at);
