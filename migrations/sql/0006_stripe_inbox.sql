-- Stripe's events, from their arrival on. A row outlives its content, so that a repeat is known.
CREATE TABLE live.stripe_events (
    id uuid NOT NULL,
    brand uuid NOT NULL,
    event_id text NOT NULL,
    type text NOT NULL,
    state text NOT NULL CHECK (state IN ('pending', 'applied', 'unapplied', 'ignored', 'erased')),
    reason text,
    received_at timestamptz NOT NULL DEFAULT now(),
    -- As it came, until it has been read and noted.
    payload text,
    -- Hashes of the addresses and purchases in `payload`, by which an erasure finds it.
    mentions bytea[],
    -- What is left to apply after that. It holds nothing personal.
    remainder text,
    -- The payments, purchases, prices and products whose arrival makes it due at once.
    awaits text[],
    due_at timestamptz,
    tries integer NOT NULL DEFAULT 0,
    PRIMARY KEY (brand, id),
    UNIQUE (brand, event_id)
);
CREATE INDEX stripe_events_by_state ON live.stripe_events (brand, state, id);
CREATE INDEX stripe_events_due ON live.stripe_events (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX stripe_events_ignored ON live.stripe_events (received_at) WHERE state = 'ignored';
CREATE INDEX stripe_events_awaiting ON live.stripe_events USING gin (awaits) WHERE awaits IS NOT NULL;
CREATE INDEX stripe_events_mentioning ON live.stripe_events USING gin (mentions) WHERE mentions IS NOT NULL;
