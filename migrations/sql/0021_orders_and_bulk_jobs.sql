ALTER TABLE read.licenses
    ADD source text NOT NULL,
    -- The vault record with the brand's reference and metadata.
    ADD order_record uuid;
-- Sales and imports are so common that any range of ids soon gives a page of them.
CREATE INDEX licenses_source ON read.licenses (brand, source, status, id) WHERE source NOT IN ('sale', 'import');
CREATE INDEX licenses_imported_order ON read.licenses ((imported->>'order_id')) WHERE imported->>'order_id' IS NOT NULL;

ALTER TABLE read.license_keys ADD name_record uuid;

CREATE TABLE read.bulk_jobs (
    id uuid PRIMARY KEY,
    brand uuid NOT NULL,
    filter jsonb NOT NULL,
    action jsonb NOT NULL,
    count integer NOT NULL,
    changed integer NOT NULL,
    skipped integer NOT NULL,
    started_at timestamptz NOT NULL,
    ended_at timestamptz
);
CREATE INDEX bulk_jobs_brand ON read.bulk_jobs (brand, id);
