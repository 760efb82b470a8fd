//! `/files`: downloads and uploads.

use std::collections::BTreeMap;
use std::io::Read;

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use flate2::read::MultiGzDecoder;
use pinfold_engine::Writing;
use pinfold_model::{Error, Result};
use serde_json::{Value, json};

use super::Visit;
use super::access::{FileQuery, text};
use super::entries::{METADATA, Tree};
use super::multipart::Parts;
use crate::agent::Agent;
use crate::api::extract::Query;
use crate::body::{download, upload};
use crate::e2b::unsupported;
use crate::failure::{Answer, invalid};

const MAX_FILES: usize = 10_000;
/// All of a file's attributes must fit one block of its disk.
const MAX_METADATA_BYTES: usize = 3000;

pub(super) async fn read(visit: Visit, Query(FileQuery { path, .. }): Query<FileQuery>) -> Answer {
    let agent = visit.agent.clone();
    let body = download(&agent, move |_, to| {
        let mut tree = Tree::open(&visit, &*visit.session()?)?;
        tree.files.read(&tree.locate(&path), 0, None, to).map(drop)
    });
    // A signed URL opens in a browser, where a job's file must not pass for a page of the dashboard's.
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, "attachment"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    Ok((headers, body.await?).into_response())
}

/// The body is one file, or a form of several. With a `path`, which a signature covers, it is always one.
pub(super) async fn write(
    visit: Visit,
    Query(FileQuery { path, .. }): Query<FileQuery>,
    headers: HeaderMap,
    body: Body,
) -> Answer<Json<Vec<Value>>> {
    let (agent, metadata) = (visit.agent.clone(), metadata(&headers)?);
    let work = move |_: &Agent, from: &mut dyn Read| {
        let mut from: Box<dyn Read> = match text(&headers, header::CONTENT_ENCODING.as_str()) {
            None | Some("identity") => Box::new(from),
            Some("gzip") => Box::new(MultiGzDecoder::new(from)),
            Some(_) => return Err(unsupported("that Content-Encoding", "use gzip, or none")),
        };
        let mut tree = Tree::open(&visit, &*visit.session()?)?;
        let kind = text(&headers, header::CONTENT_TYPE.as_str()).unwrap_or_default();
        if !kind.starts_with("multipart/") {
            return Ok(vec![store(&mut tree, &path, &metadata, &mut from)?]);
        }
        let (mut parts, mut written) = (Parts::new(kind, from)?, Vec::new());
        while let Some(name) = parts.next_file()? {
            if written.len() >= if path.is_empty() { MAX_FILES } else { 1 } {
                let hint = format!("send one with a `path`, and at most {MAX_FILES} without");
                return Err(invalid("the form has too many files", &hint));
            }
            written.push(store(
                &mut tree,
                if path.is_empty() { &name } else { &path },
                &metadata,
                &mut parts,
            )?);
        }
        Ok(written)
    };
    Ok(Json(upload(&agent, body, work).await?))
}

fn store(
    tree: &mut Tree,
    path: &str,
    metadata: &BTreeMap<String, String>,
    from: &mut dyn Read,
) -> Result<Value> {
    if path.is_empty() {
        return Err(invalid("the file has no path", "give one as `path`, or as its `filename`"));
    }
    let (path, mut from) = (tree.locate(path), Watched { from, has_failed: false });
    let info =
        tree.files.write(&path, Writing::default(), &mut from).map_err(|error| {
            match from.has_failed {
                true => invalid("the upload is cut short or corrupt", "send it again"),
                false => error,
            }
        })?;
    for (name, value) in metadata {
        tree.files.set_attribute(&path, &format!("{METADATA}{name}"), value).map_err(|error| {
            Error {
                message: format!("the file was written without its metadata: {}", error.message),
                ..error
            }
        })?;
    }
    let (name, path) = (info.name.to_string_lossy(), path.to_string_lossy());
    Ok(json!({"name": name, "path": path, "type": "file", "metadata": metadata}))
}

fn metadata(headers: &HeaderMap) -> Result<BTreeMap<String, String>> {
    let pairs = headers.iter().filter_map(|(name, value)| {
        let name = name.as_str().strip_prefix("x-metadata-")?;
        Some((name.to_owned(), String::from_utf8_lossy(value.as_bytes()).into_owned()))
    });
    let metadata: BTreeMap<_, _> = pairs.collect();
    let size: usize = metadata.iter().map(|(name, value)| 32 + name.len() + value.len()).sum();
    if size > MAX_METADATA_BYTES || metadata.keys().any(|name| !(1..=246).contains(&name.len())) {
        let hint =
            format!("use names of 1 to 246 bytes, and under {MAX_METADATA_BYTES} bytes in all");
        return Err(invalid("the file's metadata does not fit", &hint));
    }
    Ok(metadata)
}

/// Tells a bad body from a fault of the sandbox's.
struct Watched<'a> {
    from: &'a mut dyn Read,
    has_failed: bool,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.from.read(buffer).inspect_err(|_| self.has_failed = true)
    }
}
