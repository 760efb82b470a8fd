//! Sets `cfg(local)` where this machine's own sandbox is built in: on Linux, with the `local` feature. It also says
//! how the command is linked.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(local)");
    let is_linux = env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux");
    if is_linux && env::var_os("CARGO_FEATURE_LOCAL").is_some() {
        println!("cargo::rustc-cfg=local");
    }
    if is_linux && env::var("CARGO_CFG_TARGET_ENV").is_ok_and(|library| library == "gnu") {
        // With the unwinder linked in, a start need not load libgcc_s, which takes 2% of a `session exec`.
        println!("cargo::rustc-link-arg-bins=-Wl,--whole-archive,-lgcc_eh,--no-whole-archive");
    }
}
