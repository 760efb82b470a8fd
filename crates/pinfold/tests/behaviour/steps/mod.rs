//! `commands`, artifacts, repositories and patches.

mod commands;
mod local_repos;
mod repos;
mod session_patches;

use crate::rig::{Ran, Rig};

impl Rig {
    /// Makes `repos/public` and `repos/private`. On `main`, `src/main.rs` has changed since the tag `v1`.
    pub(crate) fn with_repos(self) -> Self {
        let make = r"set -e; git init -qb main work; cd work; git config user.name t; git config user.email t@t.test
            mkdir -p src target/kept; echo one >src/main.rs; echo gone >old; echo tracked >target/kept/file
            printf 'caf\351\n' >latin; printf '#!/bin/sh\necho tool\n' >tool; chmod +x tool; ln -s src link
            git add -A; echo target/ >.gitignore; git add .gitignore; git commit -qm one; git tag v1
            echo two >src/main.rs; git commit -qam two
            git clone -q --bare . ../repos/public; git clone -q --bare . ../repos/private";
        self.host("sh").args(["-c", make]).env("GIT_CONFIG_GLOBAL", "/dev/null").ok();
        self
    }
}
