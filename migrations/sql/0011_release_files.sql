-- The zips of releases, so that every node can serve them. The log has each one's size and SHA-256.
CREATE SCHEMA files;

CREATE TABLE files.packages (
    release uuid PRIMARY KEY,
    brand uuid NOT NULL,
    -- NULL once the release is known to be published. An upload that broke off is swept by this.
    pending_since timestamptz DEFAULT now()
);

CREATE TABLE files.chunks (
    release uuid NOT NULL REFERENCES files.packages ON DELETE CASCADE,
    number integer NOT NULL,
    bytes bytea NOT NULL,
    PRIMARY KEY (release, number)
);
-- They are compressed already.
ALTER TABLE files.chunks ALTER bytes SET STORAGE EXTERNAL;
