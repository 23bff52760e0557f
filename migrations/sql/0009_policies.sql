-- Until when each floating seat is leased. A heartbeat and a lapse meet on this row, so only one of them wins.
CREATE TABLE live.seat_leases (
    activation uuid PRIMARY KEY,
    brand uuid NOT NULL,
    license_key_id uuid NOT NULL,
    until timestamptz NOT NULL,
    -- An overdue lease can no longer be renewed. It has ended once the log says so.
    state text NOT NULL DEFAULT 'held' CHECK (state IN ('held', 'overdue', 'ended'))
);
CREATE INDEX seat_leases_key ON live.seat_leases (license_key_id, until);
CREATE INDEX seat_leases_due ON live.seat_leases (state, until);

-- How far each webhook has come in its brand's log.
CREATE TABLE live.webhook_cursors (
    webhook uuid PRIMARY KEY,
    brand uuid NOT NULL,
    position bigint NOT NULL,
    -- Counts replays, so that a delivery in flight does not undo one.
    replay integer NOT NULL DEFAULT 0,
    failures integer NOT NULL DEFAULT 0,
    -- NULL once it is given up, or removed.
    due_at timestamptz DEFAULT now(),
    attempts bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 20);

-- The newest attempts of each webhook. Slots are used in turn.
CREATE TABLE live.webhook_attempts (
    webhook uuid NOT NULL,
    slot integer NOT NULL,
    number bigint NOT NULL,
    position bigint NOT NULL,
    event_type text NOT NULL,
    at timestamptz NOT NULL,
    status integer,
    error text,
    PRIMARY KEY (webhook, slot)
) WITH (fillfactor = 50);
