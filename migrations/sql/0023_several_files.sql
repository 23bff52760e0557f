-- A release can have several files, each with its own id. The first has the release's, so the stored ones keep theirs.
-- A file that is kept in a folder or in S3 has a row in `packages`, and no chunks.
ALTER TABLE files.packages RENAME release TO file;
ALTER TABLE files.chunks RENAME release TO file;
