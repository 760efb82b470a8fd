-- Version 1. Times are Unix milliseconds, and amounts micro-USD. The operator is the agent ''.
-- `update_schema` in mod.rs adds more columns to `entries`.
CREATE TABLE entries (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    agent TEXT NOT NULL,
    provider TEXT NOT NULL,
    -- job, session or pull
    kind TEXT NOT NULL,
    -- What an approver needs to know.
    summary TEXT NOT NULL,
    job_digest TEXT NOT NULL,
    bill TEXT NOT NULL,
    reserved INTEGER NOT NULL,
    -- preparing, waiting, denied or running; once it has ended, its outcome's status.
    status TEXT NOT NULL,
    created INTEGER NOT NULL,
    -- When it was free to run.
    began INTEGER,
    ended INTEGER,
    cost INTEGER CHECK (cost <= reserved),
    -- All of the agent's costs up to this one, so that any period's sum is two look-ups.
    total INTEGER
) STRICT;

CREATE INDEX open ON entries (agent) WHERE ended IS NULL;
CREATE INDEX settled ON entries (agent, ended, total) WHERE ended IS NOT NULL;

CREATE TABLE keys (
    agent TEXT NOT NULL,
    provider TEXT NOT NULL,
    key TEXT NOT NULL,
    id TEXT NOT NULL UNIQUE,
    request TEXT NOT NULL,
    ended INTEGER,
    -- The outcome's size, if it is large.
    bulk INTEGER,
    outcome TEXT,
    PRIMARY KEY (agent, provider, key)
) STRICT;

CREATE INDEX keys_by_end ON keys (ended);
CREATE INDEX bulky_keys ON keys (agent, bulk) WHERE bulk IS NOT NULL;

CREATE TABLE logins (
    agent TEXT PRIMARY KEY,
    -- The credit authority's last answer.
    state TEXT NOT NULL,
    -- The part of the agent's total that its credits did not pay for.
    spent_before INTEGER NOT NULL
) STRICT;

-- The one challenge that each agent may answer.
CREATE TABLE challenges (agent TEXT PRIMARY KEY, text TEXT NOT NULL, expires INTEGER NOT NULL) STRICT;

-- The challenges that this machine has accepted as an authority. Some never expire.
CREATE TABLE proofs (text TEXT PRIMARY KEY, expires INTEGER) STRICT;

CREATE INDEX proofs_by_expiry ON proofs (expires);

PRAGMA user_version = 1;
