//! Checks the small values in instructions, once their variables are expanded.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use pinfold_image::ARCHITECTURE;
use pinfold_model::{Error, ImageRef};

use super::error::{Problem, Result};

const SIGNALS: &str = "ABRT ALRM BUS CHLD CLD CONT FPE HUP ILL INT IO IOT KILL PIPE POLL PROF PWR QUIT \
    RTMAX RTMIN SEGV STKFLT STOP SYS TERM TRAP TSTP TTIN TTOU URG USR1 USR2 VTALRM WINCH XCPU XFSZ";

/// A Dockerfile may name only an image in a registry, or a cached one by its digest. `host` and `oci:DIR` would let
/// it read this machine's files, so here they are ordinary names.
pub(super) fn image_reference(text: &str) -> Result<ImageRef> {
    // guard: dockerfile-names-no-local-image
    let reference: Result<ImageRef, Error> = if text.starts_with("sha256:") {
        text.parse().map(ImageRef::Cached)
    } else {
        text.parse().map(ImageRef::Registry)
    };
    reference.map_err(|error| {
        let cure = "name an earlier stage, or an image as `[REGISTRY/]REPOSITORY[:TAG][@sha256:…]`; \
                    check that each variable in it has a value";
        Problem::invalid(error.message, cure)
    })
}

/// Accepts any spelling of this machine's platform.
pub(super) fn check_platform(text: &str) -> Result<()> {
    let lowercase = text.to_ascii_lowercase();
    let architecture = match lowercase.strip_prefix("linux/").unwrap_or(&lowercase) {
        "linux" => ARCHITECTURE,
        "x86_64" | "x86-64" | "amd64/v1" => "amd64",
        "aarch64" | "arm64/v8" | "aarch64/v8" => "arm64",
        other => other,
    };
    if architecture == ARCHITECTURE {
        return Ok(());
    }
    if text.is_empty() {
        return Err(Problem::invalid(
            "`--platform` is empty",
            "declare its ARG above the first FROM",
        ));
    }
    let feature = format!("the platform `{text}`, on a linux/{ARCHITECTURE} machine,");
    Err(Problem::unsupported(feature, "remove `--platform`, or build on a machine of that kind"))
}

/// Makes `path` absolute, with no `.`, `..` or final slash. It does not look at any file.
pub(super) fn absolute_path(working_dir: &str, path: &str) -> String {
    let start = if path.starts_with('/') { "" } else { working_dir };
    let mut names = Vec::new();
    for name in start.split('/').chain(path.split('/')) {
        match name {
            "" | "." => {}
            ".." => _ = names.pop(),
            name => names.push(name),
        }
    }
    format!("/{}", names.join("/"))
}

/// Reads `PORT[-PORT][/PROTOCOL]`. As in Docker, an address and a port of the host may come first, and mean nothing.
pub(super) fn exposed_ports(text: &str) -> Result<(RangeInclusive<u16>, String)> {
    let parse = || {
        let mut parts = text.rsplitn(3, ':');
        let own = parts.next()?;
        if let Some(host_ports) = parts.next().filter(|ports| !ports.is_empty()) {
            port_range(host_ports)?;
        }
        if let Some(address) = parts.next().filter(|address| !address.is_empty()) {
            address.trim_matches(['[', ']']).parse::<IpAddr>().ok()?;
        }
        let (ports, protocol) = own.split_once('/').unwrap_or((own, ""));
        match protocol.to_ascii_lowercase().as_str() {
            "" => Some((port_range(ports)?, "tcp".to_owned())),
            known @ ("tcp" | "udp" | "sctp") => Some((port_range(ports)?, known.to_owned())),
            _ => None,
        }
    };
    let cure =
        "write a port such as 80, 53/udp or 8000-8010, and put a comment on a line of its own";
    parse().ok_or_else(|| Problem::invalid(format!("`{text}` is not a port"), cure))
}

fn port_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(first.parse().ok()?..=last.parse().ok()?).filter(|range| !range.is_empty())
}

pub(super) fn check_signal(text: &str) -> Result<()> {
    let uppercase = text.to_ascii_uppercase();
    let name = uppercase.strip_prefix("SIG").unwrap_or(&uppercase);
    let is_up_to = |number: &str, last: u8| number.parse().is_ok_and(|n| (1..=last).contains(&n));
    let offset = name.strip_prefix("RTMIN+").or_else(|| name.strip_prefix("RTMAX-"));
    if is_up_to(text, 64)
        || offset.is_some_and(|offset| is_up_to(offset, 15))
        || SIGNALS.split(' ').any(|known| known == name)
    {
        return Ok(());
    }
    Err(Problem::invalid(
        format!("`{text}` is not a signal"),
        "give a name such as SIGTERM, or a number",
    ))
}
