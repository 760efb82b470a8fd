//! The files of a session on another Pinfold.

use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::time::Duration;

use pinfold_engine::{Files, Writing};
use pinfold_model::{Error, FileInfo, Result};
use pinfold_session::AccessHold;
use reqwest::Method;
use reqwest::blocking::{Body, Response};
use serde_json::Value;
use url::Url;

use super::Remote;
use crate::backend::DelegatedSandbox;
use crate::http::{Retry, with_query};
use crate::shell::{ShellFiles, buffer_in_file};

pub(super) struct RemoteFiles {
    remote: Remote,
    session: String,
    /// For links and modes, which have no route.
    shell: ShellFiles,
}

impl RemoteFiles {
    pub(super) fn new(remote: &Remote, sandbox: &DelegatedSandbox, hold: AccessHold) -> Self {
        let shell = ShellFiles::new(std::sync::Arc::new(remote.clone()), sandbox, hold);
        Self { remote: remote.clone(), session: sandbox.handle.clone(), shell }
    }

    fn url(
        &self,
        route: &str,
        paths: &[(&str, &Path)],
        more: &[(&str, Option<String>)],
    ) -> Result<Url> {
        let Remote { http, context } = &self.remote;
        let paths = paths.iter().map(|(name, path)| Some((*name, path.to_str()?)));
        let mut pairs: Vec<_> = paths
            .collect::<Option<_>>()
            .ok_or_else(|| context.unsupported("use a name that is not UTF-8"))?;
        pairs.extend(more.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?))));
        Ok(with_query(http.url(&format!("/v1/{}/files{route}", self.session))?, &pairs))
    }

    fn call(&self, method: Method, url: &Url) -> Result<Response> {
        let retry = if method == Method::GET { Retry::Always } else { Retry::IfUnheard };
        self.remote.http.send_json(method, url, retry, &Value::Null)
    }
}

impl Files for RemoteFiles {
    fn stat(&mut self, path: &Path, follow: bool) -> Result<FileInfo> {
        self.remote.http.get(
            &self.url("/stat", &[("path", path)], &[("follow", Some(follow.to_string()))])?,
            Retry::Always,
        )
    }

    /// A name of more than one part could lead a copy out of its folder.
    fn list(&mut self, path: &Path) -> Result<Vec<FileInfo>> {
        let mut all: Vec<FileInfo> =
            self.remote.http.get(&self.url("/list", &[("path", path)], &[])?, Retry::Always)?;
        all.retain(|entry| entry.name.file_name() == Some(entry.name.as_os_str()));
        Ok(all)
    }

    fn read(
        &mut self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64> {
        let range = [
            ("offset", Some(offset.to_string())),
            ("length", length.map(|length| length.to_string())),
        ];
        let answer = self.call(Method::GET, &self.url("", &[("path", path)], &range)?)?;
        io::copy(&mut answer.take(length.unwrap_or(u64::MAX)), to)
            .map_err(|error| Error::io("copy", path, error))
    }

    fn write(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<FileInfo> {
        let how = [
            ("offset", how.offset.map(|at| at.to_string())),
            ("mode", how.mode.map(|mode| format!("{mode:o}"))),
        ];
        let (url, (file, size), http) =
            (self.url("", &[("path", path)], &how)?, buffer_in_file(from)?, &self.remote.http);
        let sent = http.request(Method::PUT, &url, Retry::Always, |request| {
            let rewound = file.try_clone().and_then(|mut file| file.rewind().map(|()| file));
            let contents: Box<dyn Read + Send> =
                rewound.map_or(Box::new(io::empty()), |file| Box::new(file));
            request.body(Body::sized(contents, size)).timeout(Duration::from_secs(3600))
        });
        http.json(http.check_status(sent?)?)
    }

    fn make_folder(&mut self, path: &Path) -> Result<()> {
        self.call(Method::POST, &self.url("/mkdir", &[("path", path)], &[])?).map(drop)
    }

    fn make_link(&mut self, path: &Path, target: &Path) -> Result<()> {
        self.shell.make_link(path, target)
    }

    fn set_mode(&mut self, path: &Path, mode: u32) -> Result<()> {
        self.shell.set_mode(path, mode)
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<()> {
        self.call(Method::POST, &self.url("/move", &[("from", from), ("to", to)], &[])?).map(drop)
    }

    fn remove(&mut self, path: &Path, recursive: bool) -> Result<()> {
        self.call(
            Method::DELETE,
            &self.url("", &[("path", path)], &[("recursive", Some(recursive.to_string()))])?,
        )
        .map(drop)
    }
}
