INSERT INTO inserted_rows (value) VALUES ('https://site.example.com');
