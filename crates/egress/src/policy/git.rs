//! Recognises remote Git, for the policy that keeps Git local.

use hyper::Request;
use hyper::header::{ACCEPT, CONTENT_TYPE};
use percent_encoding::percent_decode_str;

/// SSH, and Git's own protocol.
pub(crate) const PORTS: [u16; 2] = [22, 9418];
const SERVICES: [&str; 3] = ["git-upload-pack", "git-receive-pack", "git-upload-archive"];
/// The HTTP methods that Git uses.
const METHODS: [&str; 4] = ["GET ", "POST ", "PUT ", "HEAD "];

const MAX_LINE_BYTES: usize = 16 << 10;

/// What a connection on an unknown port turns out to be.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Detected {
    /// Git's own protocol, or SSH.
    Git,
    Http,
    Other,
    /// More bytes are needed to tell.
    Unfinished,
}

/// Whether this is a request of Git or Git LFS to a remote.
pub(crate) fn is_remote<B>(request: &Request<B>) -> bool {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().to_ascii_lowercase();
    let path = decode(request.uri().path());
    let query = decode(request.uri().query().unwrap_or_default());
    let segments: Vec<_> =
        path.split(['/', '\\']).filter(|segment| !matches!(*segment, "" | ".")).collect();
    let mut types = [ACCEPT, CONTENT_TYPE]
        .into_iter()
        .flat_map(|name| request.headers().get_all(name))
        .flat_map(|value| value.to_str());
    segments.iter().any(|segment| SERVICES.contains(segment))
        || segments
            .windows(2)
            .any(|pair| matches!(pair, ["info", "refs" | "lfs"] | ["objects", "batch"]))
        || query.contains("service=git-")
        || types.any(|value| {
            ["application/x-git-", "application/vnd.git-lfs"]
                .iter()
                .any(|kind| value.to_ascii_lowercase().contains(kind))
        })
}

/// Tells the protocol from the first bytes that the job has sent.
pub(crate) fn classify(first: &[u8]) -> Detected {
    // `?` is a hex digit of the length that starts Git's own protocol.
    let patterns = [("SSH-", Detected::Git), ("????git-", Detected::Git)]
        .into_iter()
        .chain(METHODS.map(|method| (method, Detected::Http)));
    let fits = |pattern: &str| {
        pattern
            .bytes()
            .zip(first)
            .all(|(wanted, byte)| wanted == *byte || wanted == b'?' && byte.is_ascii_hexdigit())
    };
    match patterns.into_iter().find(|(pattern, _)| fits(pattern)) {
        Some((_, Detected::Http)) => match first.iter().position(|byte| *byte == b'\n') {
            Some(end) if memchr::memmem::find(&first[..end], b" HTTP/1.").is_none() => {
                Detected::Other
            }
            None if first.len() < MAX_LINE_BYTES => Detected::Unfinished,
            _ => Detected::Http,
        },
        Some((pattern, opening)) if first.len() >= pattern.len() => opening,
        Some(_) => Detected::Unfinished,
        None => Detected::Other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn git_paths_are_known_however_they_are_spelled() {
        for (target, expected) in [
            ("/a.git/info/refs?service=git-upload-pack", true),
            ("/a/INFO//./%72efs", true),
            ("/a/git-receive-pack/", true),
            ("/a.git/info/lfs/objects/batch", true),
            ("/cgi?service=git%2Dupload-pack", true),
            ("/a/archive/main.tar.gz", false),
            ("/docs/git-upload-pack.html", false),
        ] {
            assert_eq!(is_remote(&Request::get(target).body(()).unwrap()), expected, "{target}");
        }
    }

    #[test]
    fn an_opening_is_judged_as_soon_as_it_can_be() {
        for (first, expected) in [
            ("", Detected::Unfinished),
            ("GE", Detected::Unfinished),
            ("GET /", Detected::Unfinished),
            ("GET / HTTP/1.1\r\n", Detected::Http),
            ("GET key\r\n", Detected::Other),
            ("SSH-2.0", Detected::Git),
            ("003egit-upload-pack", Detected::Git),
            ("\x16\x03", Detected::Other),
            ("PING", Detected::Other),
        ] {
            assert_eq!(classify(first.as_bytes()), expected, "{first}");
        }
    }
}
