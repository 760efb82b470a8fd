//! Volumes, where the runtime makes no difference. See also `cases/volumes.rs`.

mod command_line;
mod crashes;
mod fsync;
mod history;
mod programs;
mod s3;
mod sharing;
mod space;
mod stores;
