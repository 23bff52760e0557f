-- Where an imported license came from, and its numbers there.
ALTER TABLE read.licenses ADD imported jsonb;
