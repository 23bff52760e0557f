-- A hash of an activation's host or device, by which the support desk finds its key.
ALTER TABLE vault.records ADD site bytea;
CREATE INDEX records_site ON vault.records (site) WHERE site IS NOT NULL;

-- Who is signed in to the console (an API key) or to the portal (an address).
CREATE TABLE live.browser_sessions (
    -- A hash of the cookie.
    id bytea PRIMARY KEY,
    brand uuid NOT NULL,
    api_key uuid,
    address bytea,
    email text,
    expires_at timestamptz NOT NULL,
    CHECK ((api_key IS NULL) <> (email IS NULL))
);
CREATE INDEX browser_sessions_address ON live.browser_sessions (address) WHERE address IS NOT NULL;
CREATE INDEX browser_sessions_age ON live.browser_sessions (expires_at);

-- Long work that was started from the console, so that any node can show how far it is. The newest of each kind.
CREATE TABLE live.jobs (
    brand uuid NOT NULL,
    kind text NOT NULL,
    id uuid NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    -- The node that does the work moves this on. If it stands still, that node is gone.
    heard_at timestamptz NOT NULL DEFAULT now(),
    done bigint NOT NULL DEFAULT 0,
    total bigint NOT NULL DEFAULT 0,
    outcome text,
    PRIMARY KEY (brand, kind)
);
