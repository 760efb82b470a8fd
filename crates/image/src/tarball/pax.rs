//! PAX extended headers: records of the form `LENGTH KEY=VALUE\n`, whose values may be binary.

use pinfold_model::Result;
use rustix::fs::Timespec;

use super::sparse::SparseRecords;
use crate::error::malformed;

#[derive(Default)]
pub(super) struct PaxHeader {
    pub(super) path: Option<Vec<u8>>,
    pub(super) link: Option<Vec<u8>>,
    pub(super) size: Option<u64>,
    pub(super) uid: Option<u64>,
    pub(super) gid: Option<u64>,
    pub(super) mtime: Option<Timespec>,
    pub(super) xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    pub(super) sparse: SparseRecords,
}

impl PaxHeader {
    pub(super) fn parse(records: &[u8]) -> Result<Self> {
        Self::try_parse(records).ok_or_else(|| malformed("a PAX header cannot be read"))
    }

    fn try_parse(mut records: &[u8]) -> Option<Self> {
        let mut pax = Self::default();
        let mut sparse_name = None;
        while !records.is_empty() {
            let (digits, _) = split(records, b' ')?;
            let (record, rest) =
                records.split_at_checked(parse_number(digits)?.try_into().ok()?)?;
            let (key, value) = split(record.get(digits.len() + 1..)?.strip_suffix(b"\n")?, b'=')?;
            records = rest;
            if let Some(name) = key.strip_prefix(b"SCHILY.xattr.") {
                pax.xattrs.push((name.to_vec(), value.to_vec()));
            }
            match key {
                _ if value.is_empty() => {}
                b"path" => pax.path = Some(value.to_vec()),
                b"linkpath" => pax.link = Some(value.to_vec()),
                b"size" => pax.size = Some(parse_number(value)?),
                b"uid" => pax.uid = Some(parse_number(value)?),
                b"gid" => pax.gid = Some(parse_number(value)?),
                b"mtime" => pax.mtime = parse_time(value),
                b"GNU.sparse.name" => sparse_name = Some(value.to_vec()),
                b"GNU.sparse.major" => pax.sparse.map_in_data = parse_number(value)? == 1,
                b"GNU.sparse.size" | b"GNU.sparse.realsize" => {
                    pax.sparse.size = Some(parse_number(value)?);
                }
                b"GNU.sparse.map" | b"GNU.sparse.offset" | b"GNU.sparse.numbytes" => {
                    for digits in value.split(|&byte| byte == b',') {
                        pax.sparse.map.push(parse_number(digits)?);
                    }
                }
                _ => {}
            }
        }
        pax.path = sparse_name.or(pax.path);
        Some(pax)
    }
}

fn split(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

pub(super) fn parse_number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Parses `SECONDS[.FRACTION]`.
fn parse_time(value: &[u8]) -> Option<Timespec> {
    let (seconds, fraction) = split(value, b'.').unwrap_or((value, b""));
    let nanos: Vec<u8> = fraction.iter().chain(b"000000000").take(9).copied().collect();
    let tv_sec = str::from_utf8(seconds).ok()?.parse().ok()?;
    Some(Timespec { tv_sec, tv_nsec: parse_number(&nanos)? as _ })
}
