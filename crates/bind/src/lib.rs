//! Serves a host folder or file to a sandbox through FUSE, with the rights of the user who runs Pinfold.
//!
//! A `dev` sandbox has many users. When Pinfold is not root it cannot make an id-mapped mount, so in a plain bind those
//! users would leave files that their host's user cannot even delete. Here this process makes every change itself.
//!
//! | Module | What it does |
//! |---|---|
//! | `nodes` | Finds the host's file for each of the kernel's inodes, and never leaves the bind |
//! | `tree` | Carries out each operation, or refuses it |
//! | `locks` | Takes the job's record locks on the host |
//! | `flocks` | Takes its `flock` locks there |
//! | `shared_memory` | Keeps a database that maps a file from being open inside and outside at once |
//! | `requests` | Translates between the kernel and those |
//! | `descriptors` | Bounds the open files |

mod descriptors;
mod flocks;
mod locks;
mod nodes;
mod requests;
mod shared_memory;
mod tree;

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{io, thread};

use fuser::{Config, Session, SessionACL};
use parking_lot::Mutex;

use crate::locks::Locks;
use crate::nodes::Nodes;
use crate::requests::FuseHandler;
use crate::tree::Tree;

/// With more than one, a slow `fsync` or read does not hold up the job's other processes.
const THREAD_COUNT: usize = 3;

pub struct BindServer {
    tree: Arc<Mutex<Tree>>,
    locks: Arc<Locks>,
}

impl BindServer {
    /// The caller's files in `source` will appear as `owner`'s, who is a user and group of the sandbox.
    ///
    /// `covered` are paths below `source` that other mounts will hide. The server hides them too, since the kernel
    /// drops a mount when a folder above it seems to have gone, or when a rename of that folder is interrupted.
    pub fn open(source: &Path, covered: &[PathBuf], owner: (u32, u32)) -> io::Result<Self> {
        let tree = Tree::new(Nodes::open(source, covered)?, owner)?;
        Ok(Self { tree: Arc::new(Mutex::new(tree)), locks: Arc::default() })
    }

    /// Answers the kernel on `device`, a mounted `/dev/fuse`, until it is unmounted.
    pub fn serve(&self, device: OwnedFd) -> io::Result<()> {
        let handler = FuseHandler { tree: self.tree.clone(), locks: self.locks.clone() };
        let mut config = Config::default();
        config.n_threads = Some(THREAD_COUNT);
        // Only the sandbox can see the mount, and the kernel checks its users' permissions.
        let session = Session::from_fd(handler, device, SessionACL::All, config)?;
        thread::Builder::new().name("bind".into()).spawn(|| session.run()).map(drop)
    }
}
