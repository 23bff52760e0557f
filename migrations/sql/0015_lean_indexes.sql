-- Seven bytes of the hash fit the smallest entry that an index has. New records store no more than that.
DROP INDEX vault.records_site;
CREATE INDEX records_site ON vault.records (substring(site, 1, 7)) WHERE site IS NOT NULL;
-- The planner ignores a partial index's statistics. Without these, it expects one record in 200 to match a site.
-- They stay out of the table's schema, which an operator may have to drop.
CREATE STATISTICS records_site_values ON (substring(site, 1, 7)) FROM vault.records;
-- An empty table is left unanalyzed, or plans would be made for one that stays empty.
DO $$ BEGIN
    IF EXISTS (SELECT FROM vault.records) THEN
        ANALYZE vault.records;
    END IF;
END $$;

-- These only grow at their end, so their pages need no spare room.
ALTER INDEX events_position SET (fillfactor = 100);
ALTER INDEX vault.records_pkey SET (fillfactor = 100);

-- An append finds a stream's version in the index alone, but only for pages that a vacuum has seen.
ALTER TABLE events SET (autovacuum_vacuum_insert_scale_factor = 0.01);
