-- Whether a buyer may be waiting for this event, which is then applied ahead of its brand's backlog.
ALTER TABLE live.stripe_events ADD is_new_sale boolean NOT NULL DEFAULT false;

DROP INDEX live.stripe_events_due;
CREATE INDEX stripe_events_queued ON live.stripe_events (brand, state, due_at) WHERE due_at IS NOT NULL;
CREATE INDEX stripe_events_queued_sales ON live.stripe_events (brand, state, due_at)
    WHERE due_at IS NOT NULL AND is_new_sale;
