ALTER TABLE read.licenses
    ADD is_trial boolean NOT NULL DEFAULT false,
    ADD updates_until timestamptz,
    -- The products that changes of plan moved it from, in the order of their ids. NULL for none.
    ADD former_product_ids uuid[];
UPDATE read.licenses SET former_product_ids = former.ids
FROM (SELECT license_id, array_agg(DISTINCT previous_product_id ORDER BY previous_product_id) AS ids
    FROM read.plan_changes GROUP BY 1) former
WHERE id = former.license_id;

-- A conversion counts on the day on which its trial began.
ALTER TABLE read.tallies ADD trials bigint NOT NULL DEFAULT 0, ADD conversions bigint NOT NULL DEFAULT 0;

CREATE TABLE read.batches (
    id uuid PRIMARY KEY,
    brand uuid NOT NULL,
    product_id uuid NOT NULL,
    name text NOT NULL,
    count integer NOT NULL,
    terms jsonb NOT NULL,
    issued integer NOT NULL,
    redeemed integer NOT NULL,
    created_at timestamptz NOT NULL,
    withdrawn_at timestamptz
);
CREATE INDEX batches_brand ON read.batches (brand, id);

ALTER TABLE read.license_keys ADD batch_id uuid;
CREATE INDEX license_keys_batch ON read.license_keys (batch_id, id) WHERE batch_id IS NOT NULL;
