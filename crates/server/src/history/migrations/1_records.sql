-- A record without an outcome is a job that is running, or was when its server died.
CREATE TABLE records (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    agent TEXT NOT NULL,
    created_unix INTEGER NOT NULL,
    ended_unix INTEGER,
    status TEXT NOT NULL,
    exit_code INTEGER,
    -- What the receipt of a lost job needs. The job itself, with its variables, is not stored.
    job_digest TEXT,
    provider TEXT,
    -- The cursor at the end of the job's output, and what its folder takes on disk.
    output_end INTEGER NOT NULL DEFAULT 0,
    output_bytes INTEGER NOT NULL DEFAULT 0,
    record_bytes INTEGER NOT NULL DEFAULT 0,
    -- The outcome, signed without its output.
    outcome TEXT
) STRICT;

CREATE INDEX by_agent ON records (agent, number);
CREATE INDEX by_end ON records (ended_unix);
CREATE INDEX with_output ON records (agent, ended_unix) WHERE output_bytes > 0;

-- Each agent's sums of the two sizes above, which the triggers keep up to date.
CREATE TABLE totals (
    agent TEXT PRIMARY KEY,
    output_bytes INTEGER NOT NULL,
    record_bytes INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TRIGGER added AFTER INSERT ON records BEGIN
    INSERT INTO totals VALUES (new.agent, 0, new.record_bytes)
    ON CONFLICT DO UPDATE SET record_bytes = record_bytes + new.record_bytes;
END;

CREATE TRIGGER changed AFTER UPDATE ON records BEGIN
    UPDATE totals SET
        output_bytes = output_bytes + new.output_bytes - old.output_bytes,
        record_bytes = record_bytes + new.record_bytes - old.record_bytes
    WHERE agent = new.agent;
END;

CREATE TRIGGER removed AFTER DELETE ON records BEGIN
    UPDATE totals SET
        output_bytes = output_bytes - old.output_bytes,
        record_bytes = record_bytes - old.record_bytes
    WHERE agent = old.agent;
END;

PRAGMA user_version = 1;
