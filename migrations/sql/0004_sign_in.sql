-- The newest code mailed to an address. The row outlives its code, since it also counts the mails.
CREATE TABLE live.mailed_codes (
    -- The hash by which the vault finds an email.
    address bytea NOT NULL,
    purpose text NOT NULL,
    brand uuid NOT NULL,
    -- An HMAC under a key from the data folder; NULL once the code is used.
    code bytea,
    tries integer NOT NULL,
    expires_at timestamptz NOT NULL,
    -- When the address has its whole allowance of mails again.
    refilled_at timestamptz NOT NULL,
    PRIMARY KEY (address, purpose, brand)
);
CREATE INDEX mailed_codes_age ON live.mailed_codes (refilled_at);

-- One row for each sign-in, which all the refresh tokens that descend from it share.
CREATE TABLE live.refresh_tokens (
    -- A hash of the part that those tokens have in common.
    family bytea PRIMARY KEY,
    -- A hash of the only one that is still valid.
    newest bytea NOT NULL,
    brand uuid NOT NULL,
    address bytea NOT NULL,
    email text NOT NULL,
    expires_at timestamptz NOT NULL
);
CREATE INDEX refresh_tokens_address ON live.refresh_tokens (address);
CREATE INDEX refresh_tokens_age ON live.refresh_tokens (expires_at);
