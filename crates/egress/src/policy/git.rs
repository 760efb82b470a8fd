//! Recognises remote Git, for the policy that keeps Git local.

use hyper::header::{ACCEPT, CONTENT_TYPE};
use hyper::{HeaderMap, Request};
use memchr::{memchr, memmem};
use percent_encoding::percent_decode_str;

/// The ports of SSH and of Git's own protocol.
pub(crate) const PORTS: [u16; 2] = [22, 9418];
const SERVICES: [&str; 3] = ["git-upload-pack", "git-receive-pack", "git-upload-archive"];
/// The HTTP methods that Git uses.
const METHODS: [&str; 4] = ["GET ", "POST ", "PUT ", "HEAD "];
const MEDIA_TYPES: [&str; 2] = ["application/x-git-", "application/vnd.git-lfs"];
/// How SSH and Git's own protocol start. Each `?` is a hex digit of a length.
const GIT_PREFIXES: [&str; 2] = ["SSH-", "????git-"];
/// A longer first line that starts with a method is taken for HTTP, without waiting for its end.
const MAX_LINE_BYTES: usize = 16 << 10;

/// What a connection on an unknown port turns out to be.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum DetectedProtocol {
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
    is_git_path(&path) || query.contains("service=git-") || has_git_media_type(request.headers())
}

fn is_git_path(path: &str) -> bool {
    // Servers skip empty and `.` segments, and some take a backslash for a slash.
    let segments: Vec<_> =
        path.split(['/', '\\']).filter(|segment| !matches!(*segment, "" | ".")).collect();
    let is_git_endpoint =
        |pair: &[&str]| matches!(pair, ["info", "refs" | "lfs"] | ["objects", "batch"]);
    segments.iter().any(|segment| SERVICES.contains(segment))
        || segments.windows(2).any(is_git_endpoint)
}

fn has_git_media_type(headers: &HeaderMap) -> bool {
    let mut values = headers.get_all(ACCEPT).iter().chain(headers.get_all(CONTENT_TYPE));
    values.any(|value| {
        let value = value.to_str().unwrap_or_default().to_ascii_lowercase();
        MEDIA_TYPES.iter().any(|media_type| value.contains(media_type))
    })
}

/// Tells the protocol from the first bytes that the job has sent.
pub(crate) fn classify(first_bytes: &[u8]) -> DetectedProtocol {
    if let Some(prefix) = GIT_PREFIXES.iter().find(|prefix| may_start_with(first_bytes, prefix)) {
        let is_whole = first_bytes.len() >= prefix.len();
        return if is_whole { DetectedProtocol::Git } else { DetectedProtocol::Unfinished };
    }
    if !METHODS.iter().any(|method| may_start_with(first_bytes, method)) {
        return DetectedProtocol::Other;
    }
    // Other protocols have a `GET` too, so the end of the line decides.
    match memchr(b'\n', first_bytes) {
        Some(end) if memmem::find(&first_bytes[..end], b" HTTP/1.").is_none() => {
            DetectedProtocol::Other
        }
        None if first_bytes.len() < MAX_LINE_BYTES => DetectedProtocol::Unfinished,
        _ => DetectedProtocol::Http,
    }
}

/// Whether `bytes` match `pattern` as far as both go.
fn may_start_with(bytes: &[u8], pattern: &str) -> bool {
    let mut pairs = pattern.bytes().zip(bytes);
    pairs.all(|(wanted, byte)| wanted == *byte || (wanted == b'?' && byte.is_ascii_hexdigit()))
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
    fn a_protocol_is_detected_as_soon_as_it_can_be() {
        for (first, expected) in [
            ("", DetectedProtocol::Unfinished),
            ("GE", DetectedProtocol::Unfinished),
            ("GET /", DetectedProtocol::Unfinished),
            ("GET / HTTP/1.1\r\n", DetectedProtocol::Http),
            ("GET key\r\n", DetectedProtocol::Other),
            ("SSH-2.0", DetectedProtocol::Git),
            ("003egit-upload-pack", DetectedProtocol::Git),
            ("\x16\x03", DetectedProtocol::Other),
            ("PING", DetectedProtocol::Other),
        ] {
            assert_eq!(classify(first.as_bytes()), expected, "{first}");
        }
    }
}
