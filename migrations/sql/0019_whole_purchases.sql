-- The status that each cause imposes. NULL for none.
ALTER TABLE read.licenses ADD holds jsonb;

ALTER TABLE read.purchases
    ADD opened_at timestamptz NOT NULL,
    -- The licenses that it gave or added to besides `license_id`. NULL for none.
    ADD further_license_ids uuid[],
    -- The organization that its metadata names, while its first payment is under way.
    ADD pending_for uuid,
    ADD has_open_alerts boolean NOT NULL,
    -- The prices that it pays for and the brand does not sell. NULL for none.
    ADD foreign_price_ids text[],
    -- It was licensed for its first item only, and may have had more.
    ADD needs_review boolean NOT NULL;
DROP INDEX read.purchases_organization;
CREATE INDEX purchases_organization ON read.purchases (organization_id, opened_at);
CREATE INDEX purchases_pending ON read.purchases (pending_for) WHERE pending_for IS NOT NULL;
CREATE INDEX purchases_brand ON read.purchases (brand, opened_at, id);
CREATE INDEX purchases_alerting ON read.purchases (brand, opened_at, id) WHERE has_open_alerts;
CREATE INDEX purchases_unreviewed ON read.purchases (id) WHERE needs_review;
CREATE INDEX purchases_foreign ON read.purchases USING gin (foreign_price_ids) WHERE foreign_price_ids IS NOT NULL;
