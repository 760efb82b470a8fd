//! `/files`, which downloads a file from a sandbox and uploads files to it.

use std::collections::BTreeMap;
use std::io::{self, Read};

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use flate2::read::MultiGzDecoder;
use pinfold_engine::Writing;
use pinfold_model::Result;
use serde_json::{Value, json};

use super::access::FileQuery;
use super::multipart::MultipartReader;
use super::sandbox_files::{METADATA_PREFIX, SandboxFiles};
use super::{SandboxAccess, header_text};
use crate::agent::Agent;
use crate::api::extract::Query;
use crate::body::{download, upload};
use crate::e2b::unsupported;
use crate::failure::{ApiResult, invalid_request};

const MAX_FILES_PER_FORM: usize = 10_000;
/// All of a file's extended attributes must fit in one block of its disk.
const MAX_METADATA_BYTES: usize = 3000;
/// What each attribute takes of that block, beyond its own name and value.
const ATTRIBUTE_OVERHEAD_BYTES: usize = 32;
/// An attribute's name may have 255 bytes, with its prefix.
const MAX_METADATA_NAME_BYTES: usize = 255 - METADATA_PREFIX.len();

type FileMetadata = BTreeMap<String, String>;

/// Remembers that its reader has failed, which tells a bad upload from a failure of the sandbox's.
struct FailureTracker<'a> {
    reader: &'a mut dyn Read,
    has_failed: bool,
}

impl Read for FailureTracker<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reader.read(buffer).inspect_err(|_| self.has_failed = true)
    }
}

pub(super) async fn download_file(
    access: SandboxAccess,
    Query(query): Query<FileQuery>,
) -> ApiResult {
    let agent = access.agent.clone();
    let body = download(&agent, move |_, writer| {
        let mut sandbox = SandboxFiles::open(&access, &*access.running_session()?)?;
        let path = sandbox.resolve(&query.path);
        sandbox.files.read(&path, 0, None, writer).map(drop)
    });
    // A signed URL can be opened in a browser, where a sandbox's file must not pass for a page of the dashboard.
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, "attachment"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    Ok((headers, body.await?).into_response())
}

/// The body is one file, or a multipart form of several.
pub(super) async fn upload_files(
    access: SandboxAccess,
    Query(query): Query<FileQuery>,
    headers: HeaderMap,
    body: Body,
) -> ApiResult<Json<Vec<Value>>> {
    let metadata = metadata_from_headers(&headers)?;
    let agent = access.agent.clone();
    let store = move |_: &Agent, body: &mut dyn Read| {
        let mut body: Box<dyn Read> = match header_text(&headers, header::CONTENT_ENCODING.as_str())
        {
            None | Some("identity") => Box::new(body),
            Some("gzip") => Box::new(MultiGzDecoder::new(body)),
            Some(_) => return Err(unsupported("that Content-Encoding", "use gzip, or none")),
        };
        let mut sandbox = SandboxFiles::open(&access, &*access.running_session()?)?;
        let content_type = header_text(&headers, header::CONTENT_TYPE.as_str()).unwrap_or_default();
        if content_type.starts_with("multipart/") {
            let form = MultipartReader::new(content_type, body)?;
            store_form(&mut sandbox, &query.path, &metadata, form)
        } else {
            Ok(vec![store_file(&mut sandbox, &query.path, &metadata, &mut body)?])
        }
    };
    Ok(Json(upload(&agent, body, store).await?))
}

/// Each file goes to its own file name, unless the query has a path. A signature covers only that path, so the form
/// may then have only one file.
fn store_form(
    sandbox: &mut SandboxFiles,
    query_path: &str,
    metadata: &FileMetadata,
    mut form: MultipartReader<impl Read>,
) -> Result<Vec<Value>> {
    // guard: e2b-signed-upload-takes-one-file
    let max_files = if query_path.is_empty() { MAX_FILES_PER_FORM } else { 1 };
    let mut stored = Vec::new();
    while let Some(file_name) = form.next_file()? {
        if stored.len() >= max_files {
            let hint = format!("send one with a `path`, and at most {MAX_FILES_PER_FORM} without");
            return Err(invalid_request("the form has too many files", &hint));
        }
        let path = if query_path.is_empty() { &file_name } else { query_path };
        stored.push(store_file(sandbox, path, metadata, &mut form)?);
    }
    Ok(stored)
}

fn store_file(
    sandbox: &mut SandboxFiles,
    path: &str,
    metadata: &FileMetadata,
    contents: &mut dyn Read,
) -> Result<Value> {
    if path.is_empty() {
        let hint = "give one as `path`, or as its `filename`";
        return Err(invalid_request("the file has no path", hint));
    }
    let path = sandbox.resolve(path);
    let mut contents = FailureTracker { reader: contents, has_failed: false };
    let info = match sandbox.files.write(&path, Writing::default(), &mut contents) {
        Ok(info) => info,
        Err(error) if contents.has_failed => {
            let message = "the upload is cut short or corrupt";
            return Err(invalid_request(message, "send it again").with_source(error));
        }
        Err(error) => return Err(error),
    };
    // An overwritten file keeps its attributes, but in E2B an upload replaces all of its metadata.
    let old_metadata = sandbox.files.attributes(&path, METADATA_PREFIX).unwrap_or_default();
    for name in old_metadata.keys() {
        let result = sandbox.files.remove_attribute(&path, &format!("{METADATA_PREFIX}{name}"));
        result.map_err(|error| error.context("the file was written, but has its old metadata"))?;
    }
    for (name, value) in metadata {
        let attribute = format!("{METADATA_PREFIX}{name}");
        let result = sandbox.files.set_attribute(&path, &attribute, value);
        result.map_err(|error| error.context("the file was written without its metadata"))?;
    }
    Ok(json!({
        "name": info.name.to_string_lossy(),
        "path": path.to_string_lossy(),
        "type": "file",
        "metadata": metadata,
    }))
}

fn metadata_from_headers(headers: &HeaderMap) -> Result<FileMetadata> {
    let mut metadata = FileMetadata::new();
    for (header, value) in headers {
        if let Some(name) = header.as_str().strip_prefix("x-metadata-") {
            metadata
                .insert(name.to_owned(), String::from_utf8_lossy(value.as_bytes()).into_owned());
        }
    }
    let sizes =
        metadata.iter().map(|(name, value)| ATTRIBUTE_OVERHEAD_BYTES + name.len() + value.len());
    let names_fit = metadata.keys().all(|name| (1..=MAX_METADATA_NAME_BYTES).contains(&name.len()));
    if sizes.sum::<usize>() > MAX_METADATA_BYTES || !names_fit {
        let hint = format!(
            "use names of 1 to {MAX_METADATA_NAME_BYTES} bytes, and under {MAX_METADATA_BYTES} bytes in all"
        );
        return Err(invalid_request("the file's metadata does not fit", &hint));
    }
    Ok(metadata)
}
