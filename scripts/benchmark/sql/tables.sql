CREATE TABLE read_rows (id bigint PRIMARY KEY, value text NOT NULL);
INSERT INTO read_rows SELECT id, md5(id::text) FROM generate_series(1, :row_count) id;
VACUUM ANALYZE read_rows;

CREATE TABLE inserted_rows (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, value text NOT NULL);
