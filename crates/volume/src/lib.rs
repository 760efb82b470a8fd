//! Encrypted, erasure-coded volumes, and the FUSE filesystem that shows one to a job.
//!
//! # In each store
//!
//! ```text
//! ID/commits/NUMBER-MACHINE   a state of the volume: its root folder, whole in every store
//! ID/packs/PACK               this store's piece of each of a run of blobs
//! ID/marks/N                  which of the volume's stores this is
//! ID/leases/MACHINE-LEASE     who is using which part of the volume
//! ID/ballast                  in a folder store, reserved space that lets removals work on a full disk
//! ```
//!
//! A blob is a chunk of a file, or a page of a folder's names or of a file's list of chunks. Whatever
//! points to a blob holds its hash, so the manifest is a Merkle tree that is read as it is needed.
//!
//! Nothing is changed once it is written. A commit is written only when all that it needs is durable,
//! so a crash leaves at worst packs that nothing points to. `history` says how concurrent commits merge, and
//! `maintenance::collect` why it is safe to remove things beside them. `journal` keeps what a job has
//! synced on this machine until a commit has it.

#![forbid(unsafe_code)]

mod blobs;
mod cache;
mod catalog;
mod coding;
mod editor;
mod error;
mod fuse;
#[cfg(test)]
mod fuzz;
mod graft;
mod history;
mod journal;
mod keys;
mod lease;
mod maintenance;
mod mount;
mod node;
mod packer;
mod quota;
mod small_file;
mod stores;
mod sync;
mod tree;
mod volume;

pub use catalog::{LoginLookup, VolumeCatalog};
pub use editor::VolumeEditor;
pub use mount::{MountOptions, VolumeMount};
pub use volume::{CommitFence, Volume, VolumeLimits};
