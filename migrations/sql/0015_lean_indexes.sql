-- Seven bytes of the hash fit the smallest entry that an index has. New records store no more than that.
DROP INDEX vault.records_site;
CREATE INDEX records_site ON vault.records (substring(site, 1, 7)) WHERE site IS NOT NULL;

-- These only grow at their end, so their pages need no spare room.
ALTER INDEX events_position SET (fillfactor = 100);
ALTER INDEX vault.records_pkey SET (fillfactor = 100);

-- An append finds a stream's version in the index alone, but only for pages that a vacuum has seen.
ALTER TABLE events SET (autovacuum_vacuum_insert_scale_factor = 0.01);
