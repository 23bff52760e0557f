-- Each brand's Merkle tree, and the checkpoints that were signed over it.
CREATE SCHEMA proofs;

-- Up to 256 hashes in a row. Tier 0 holds leaves; each hash of the next tier is the root of a full tile below.
CREATE TABLE proofs.tiles (
    brand uuid NOT NULL,
    tier integer NOT NULL,
    index bigint NOT NULL,
    hashes bytea NOT NULL,
    PRIMARY KEY (brand, tier, index)
);
ALTER TABLE proofs.tiles ALTER hashes SET STORAGE EXTERNAL;

CREATE TABLE proofs.checkpoints (
    brand uuid NOT NULL,
    size bigint NOT NULL,
    -- Unique, so that of two nodes that extend the same checkpoint only one succeeds.
    previous_size bigint NOT NULL CHECK (previous_size < size),
    note text NOT NULL,
    public_key bytea NOT NULL,
    signed_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (brand, size),
    UNIQUE (brand, previous_size)
);

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON proofs.checkpoints
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_rewrite();

-- Always empty. A verification locks it in SHARE mode, and a rebuild's swap waits for that.
CREATE TABLE live.read_models_in_use ();
