-- A session of the console is an API key's or a person's.
ALTER TABLE live.browser_sessions
    ADD staff uuid,
    -- The identity provider that vouched for the person. NULL if they gave a mailed code.
    ADD issuer text,
    DROP CONSTRAINT browser_sessions_check,
    ADD CHECK (num_nonnulls(api_key, staff, email) = 1);

CREATE TABLE live.api_key_uses (
    api_key uuid PRIMARY KEY,
    used_at timestamptz NOT NULL
) WITH (fillfactor = 50);

-- What pages keep between one browser's requests, such as a notice or a form's result.
CREATE TABLE live.browser_stash (
    -- A hash of the browser's secret and the value's name.
    id bytea PRIMARY KEY,
    -- Encrypted under another hash of the two, so that nobody but that browser can have it read.
    value bytea NOT NULL,
    expires_at timestamptz NOT NULL
);
CREATE INDEX browser_stash_age ON live.browser_stash (expires_at);

-- What the support desk searches for part of an address, a name or an order. The bound keeps a value within what an
-- index can hold.
CREATE INDEX records_searched ON vault.records (brand, id) INCLUDE (value)
    WHERE kind IN ('email', 'name', 'member', 'buyer', 'organization', 'order') AND octet_length(value) <= 2000;

-- How each notification to a customer went.
CREATE TABLE live.sent_mails (
    brand uuid NOT NULL,
    -- The hash by which the vault finds an email.
    address bytea NOT NULL,
    -- A hash of the notification, whose attempts share a row.
    notification bytea NOT NULL,
    subject text NOT NULL,
    state text NOT NULL CHECK (state IN ('sent', 'retrying', 'failed')),
    at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (address, brand, notification)
);
CREATE INDEX sent_mails_age ON live.sent_mails (at);

-- The steps that bulk jobs have yet to take.
CREATE TABLE live.bulk_steps (
    job uuid NOT NULL,
    number integer NOT NULL,
    brand uuid NOT NULL,
    -- JSON: who asked and why, and the licenses.
    step text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (job, number)
);

-- Each job keeps its own outcome. A brand still runs one of a kind at a time.
ALTER TABLE live.jobs
    DROP CONSTRAINT jobs_pkey,
    ADD PRIMARY KEY (id),
    ADD actor text;
CREATE UNIQUE INDEX jobs_running ON live.jobs (brand, kind) WHERE outcome IS NULL;
CREATE INDEX jobs_brand ON live.jobs (brand, kind, started_at);
