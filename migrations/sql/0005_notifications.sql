-- How far each follower has read each brand's log.
CREATE TABLE live.cursors (
    follower text NOT NULL,
    brand uuid NOT NULL,
    position bigint NOT NULL,
    PRIMARY KEY (follower, brand)
) WITH (fillfactor = 20);

-- Mails to send, and for a while those that were sent, so that none is queued twice. Addresses are looked up
-- when a mail is sent, so nothing here is personal.
CREATE TABLE live.notifications (
    brand uuid NOT NULL,
    occasion text NOT NULL,
    -- A license or, for a failed payment, a purchase.
    subject uuid NOT NULL,
    -- The invoice, or the expiry in microseconds.
    detail text NOT NULL,
    queued_at timestamptz NOT NULL DEFAULT now(),
    failures integer NOT NULL DEFAULT 0,
    -- NULL once it is sent or given up.
    due_at timestamptz DEFAULT now(),
    PRIMARY KEY (subject, occasion, detail)
);
CREATE INDEX notifications_due ON live.notifications (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX notifications_age ON live.notifications (queued_at) WHERE due_at IS NULL;
