//! Builds the sandbox's init, which the library embeds.
//!
//! The init must run in any image, so it is static and uses no C library. Cargo cannot build such a
//! program as a dependency, so this calls the compiler directly.

use std::env;
use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=init");
    println!("cargo::rerun-if-changed=src/wire.rs");
    let variable = |name| env::var(name).unwrap_or_else(|_| panic!("Cargo sets {name}"));

    // Under `cargo clippy` the wrapper is Clippy, so the init is linted with everything else.
    let wrapper = env::var("RUSTC_WORKSPACE_WRAPPER").ok().filter(|path| !path.is_empty());
    let mut rustc = Command::new(wrapper.clone().unwrap_or_else(|| variable("RUSTC")));
    rustc.args(wrapper.map(|_| variable("RUSTC")));
    rustc.args(["init/main.rs", "--crate-name=init", "--edition=2024"]);
    rustc.args(["--target", &variable("TARGET"), "-Wclippy::undocumented_unsafe_blocks"]);
    rustc.args(["-Copt-level=s", "-Cpanic=abort", "-Clto", "-Cstrip=symbols"]);
    rustc.args(["-Crelocation-model=static", "-Clink-arg=-static", "-Clink-arg=-nostdlib"]);
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    rustc.arg("-o").arg(Path::new(&variable("OUT_DIR")).join("init"));
    assert!(rustc.status().is_ok_and(|status| status.success()), "cannot build the init");
}
