\set id random(1, :row_count)
SELECT value FROM read_rows WHERE id = :id;
