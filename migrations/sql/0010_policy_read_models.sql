-- Whether an activation holds its seat as a free staging site.
ALTER TABLE read.activations ADD is_staging boolean NOT NULL DEFAULT false;

-- When the key last got a new text.
ALTER TABLE read.license_keys ADD reissued_at timestamptz;
