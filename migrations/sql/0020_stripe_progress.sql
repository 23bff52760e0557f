ALTER TABLE live.stripe_events
    DROP CONSTRAINT stripe_events_state_check,
    ADD CONSTRAINT stripe_events_state_check
        CHECK (state IN ('pending', 'applied', 'unapplied', 'ignored', 'erased', 'dismissed')) NOT VALID,
    -- The actor who dismissed it. Their reason is in `reason`.
    ADD dismissed_by text;

-- How far each brand's Stripe account has been read.
CREATE TABLE live.stripe_progress (
    brand uuid PRIMARY KEY,
    cursors jsonb,
    -- One-off invoices that were paid before this were ignored, so they are not licensed unasked.
    ignored_invoices_until timestamptz
);
INSERT INTO live.stripe_progress (brand, ignored_invoices_until)
SELECT brand, now() FROM logs
WHERE brand IN (SELECT brand FROM live.stripe_events UNION SELECT brand FROM events WHERE aggregate_type = 'purchase');
