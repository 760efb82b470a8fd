//! Volumes, where the runtime makes no difference. See also `cases/volumes.rs`.

mod command_line;
mod crashes;
mod programs;
mod s3;
mod sharing;
mod stores;
