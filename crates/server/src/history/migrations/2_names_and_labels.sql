ALTER TABLE records ADD COLUMN name TEXT;
-- A JSON object, or NULL if there are no labels. It never changes once the record is inserted.
ALTER TABLE records ADD COLUMN labels TEXT;

CREATE INDEX by_name ON records (agent, name, number) WHERE name NOT NULL;

-- An index of records.labels, so that a filtered listing does not read all of an agent's records.
CREATE TABLE label_index (
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    record INTEGER NOT NULL,
    PRIMARY KEY (key, value, record)
) STRICT, WITHOUT ROWID;

CREATE TRIGGER labels_added AFTER INSERT ON records WHEN new.labels NOT NULL BEGIN
    INSERT INTO label_index SELECT key, value, new.number FROM json_each(new.labels);
END;

CREATE TRIGGER labels_removed AFTER DELETE ON records WHEN old.labels NOT NULL BEGIN
    DELETE FROM label_index
    WHERE (key, value, record) IN (SELECT key, value, old.number FROM json_each(old.labels));
END;

PRAGMA user_version = 2;
