-- For the outcome of a job that is lost. Once a record has an outcome, that names the profile.
ALTER TABLE records ADD COLUMN profile TEXT NOT NULL DEFAULT 'strict';

PRAGMA user_version = 3;
