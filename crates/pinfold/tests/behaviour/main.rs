//! Drives the real `pinfold` binary, and looks at each sandbox from the inside.
//!
//! The cases in `cases/` run under the built-in launcher and again under runc, so that each checks the
//! other. `scripts/guest` runs some again on cgroup v2, as root and as an ordinary user.

#![allow(clippy::duplicate_mod, clippy::unwrap_used)]

mod agents;
mod building;
mod command_line;
mod containers;
mod dashboard;
mod diagnostics;
mod dockerfile;
mod e2b;
mod examples;
mod fleet;
mod formats;
mod gpus;
mod library;
mod manifests;
mod manual;
mod mcp;
mod network;
mod openat2;
mod ordinary_user;
mod packaging;
mod ports;
mod previews;
mod providers;
mod receipts;
mod registry;
mod rig;
mod runtimes;
mod served_binds;
mod server;
mod sessions;
mod soak;
mod state;
mod steps;
mod volumes;
mod watched_scratch;

#[path = "cases"]
mod builtin {
    const RUNTIME: &str = "builtin";
    mod base_image;
    mod cleanup;
    mod dev_binds;
    mod dev_isolation;
    mod dev_machine;
    mod dev_programs;
    mod dev_repos;
    mod dev_users;
    mod dev_volumes;
    mod files;
    mod image_owners;
    mod images;
    mod isolation;
    mod limit_view;
    mod limits;
    mod login;
    mod overwriting;
    mod ports;
    mod process;
    mod refused_calls;
    mod root_built_images;
    mod session_commands;
    mod session_files;
    mod session_life;
    mod shared_networks;
    mod temporary_folders;
    mod terminal;
    mod volumes;
}

#[path = "cases"]
mod runc {
    const RUNTIME: &str = "runc";
    mod cleanup;
    mod dev_binds;
    mod dev_isolation;
    mod dev_machine;
    mod dev_repos;
    mod dev_users;
    mod dev_volumes;
    mod files;
    mod image_owners;
    mod images;
    mod internet;
    mod isolation;
    mod limit_view;
    mod limits;
    mod overwriting;
    mod ports;
    mod process;
    mod refused_calls;
    mod root_built_images;
    mod session_commands;
    mod session_files;
    mod session_life;
    mod shared_networks;
    mod temporary_folders;
    mod terminal;
    mod volumes;
}

#[path = "cases"]
mod crun {
    const RUNTIME: &str = "crun";
    mod internet;
}

#[path = "cases"]
mod rootless {
    const RUNTIME: &str = crate::rig::rootless::ROOTLESS;
    mod base_image;
    mod dev_binds;
    mod dev_isolation;
    mod dev_machine;
    mod dev_programs;
    mod dev_repos;
    mod dev_users;
    mod dev_volumes;
    mod image_owners;
    mod internet;
    mod login;
    mod overwriting;
    mod ports;
    mod shared_networks;
    mod temporary_folders;
}

#[path = "cases"]
mod remote {
    const RUNTIME: &str = crate::rig::remote::REMOTE;
    mod dev_users;
    mod ports;
    mod session_commands;
    mod session_files;
}
