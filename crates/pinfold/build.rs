//! Sets `cfg(local)` where this machine's own sandbox is built in: on Linux, with the `local` feature. It also
//! chooses a linker option that shortens every start.

use std::env;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(local)");
    let is_linux = env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux");
    if is_linux && env::var_os("CARGO_FEATURE_LOCAL").is_some() {
        println!("cargo::rustc-cfg=local");
    }
    // The loader applies tens of thousands of relocations at each start, and packed ones take it far less time.
    // It can read them from glibc 2.36 on. A program needs the glibc that it was built with in any case.
    let is_native = env::var("HOST") == env::var("TARGET");
    if is_linux && is_native && glibc_version() >= Some((2, 36)) {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
}

/// The major and minor version of this machine's glibc, or `None` if it has another C library.
fn glibc_version() -> Option<(u32, u32)> {
    let output = Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    let mut numbers = text.trim().strip_prefix("glibc ")?.split('.');
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}
