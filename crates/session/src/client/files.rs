//! The client's side of the `Files` conversation.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{Files, Writing};
use pinfold_model::{Error, FileInfo, Result};
use serde::de::DeserializeOwned;

use super::{Connector, converse};
use crate::protocol::frame::{DATA_CHUNK_BYTES, Frame};
use crate::protocol::{Connection, FileRequest, SessionRequest, UploadEnd, WireFileInfo};

/// Moving or removing a large tree takes this long at most.
const OPERATION_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) struct StreamFiles {
    connector: Arc<dyn Connector>,
    /// The request that opens the conversation, which names the user.
    opening: SessionRequest,
    /// `None` after an operation that left the conversation half-way. The next one opens another.
    connection: Option<Connection>,
}

impl StreamFiles {
    pub(super) fn open(connector: Arc<dyn Connector>, user: Option<&str>) -> Result<Self> {
        let opening = match user {
            Some(user) => SessionRequest::FilesAs { user: user.to_owned() },
            None => SessionRequest::Files,
        };
        let ((), connection) = converse(&*connector, &opening)?;
        Ok(Self { connector, opening, connection: Some(connection) })
    }

    /// Sends `request`, and has `finish` do the rest. Its outer error is the stream's.
    fn exchange<T>(
        &mut self,
        request: FileRequest,
        finish: impl FnOnce(&mut Connection) -> io::Result<Result<T>>,
    ) -> Result<T> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => converse::<()>(&*self.connector, &self.opening)?.1,
        };
        let reply = connection.send(&request).and_then(|()| finish(&mut connection));
        let reply = reply.map_err(|cause| self.connector.explain(cause))?;
        self.connection = Some(connection);
        reply
    }

    fn ask<T: DeserializeOwned>(&mut self, request: FileRequest) -> Result<T> {
        self.exchange(request, |connection| connection.expect(OPERATION_TIMEOUT))
    }
}

impl Files for StreamFiles {
    fn stat(&mut self, path: &Path, follow: bool) -> Result<FileInfo> {
        self.ask::<WireFileInfo>(FileRequest::Stat { path: path.into(), follow }).map(Into::into)
    }

    fn list(&mut self, path: &Path) -> Result<Vec<FileInfo>> {
        let entries: Vec<WireFileInfo> = self.ask(FileRequest::List { path: path.into() })?;
        // A name of more than one part could lead a copy out of its folder.
        let is_plain = |entry: &FileInfo| entry.name.file_name() == Some(entry.name.as_os_str());
        Ok(entries.into_iter().map(FileInfo::from).filter(is_plain).collect())
    }

    fn read(
        &mut self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64> {
        let request = FileRequest::Read { path: path.into(), offset, length };
        let mut is_cut_short = false;
        let read = self.exchange(request, |connection| {
            let mut count = 0;
            loop {
                match connection.receive_frame(OPERATION_TIMEOUT)?.ok_or(ErrorKind::TimedOut)? {
                    Frame::Data(bytes) => {
                        count += bytes.len() as u64;
                        if length.is_some_and(|length| count > length) {
                            return Err(io::Error::other("more came than was asked for"));
                        }
                        if let Err(error) = to.write_all(&bytes) {
                            is_cut_short = true;
                            return Ok(Err(Error::io("pass on", path, error)));
                        }
                    }
                    reply => return Ok(reply.parse::<Result<u64>>()?.map(|_| count)),
                }
            }
        });
        self.connection.take_if(|_| is_cut_short);
        read
    }

    fn write(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<FileInfo> {
        let request = FileRequest::Write { path: path.into(), offset: how.offset, mode: how.mode };
        let written = self.exchange(request, |connection| upload(connection, path, from));
        written.map(Into::into)
    }

    fn append(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        self.exchange(FileRequest::Append { path: path.into() }, |connection| {
            connection.send_data(bytes)?;
            connection.expect(OPERATION_TIMEOUT)
        })
    }

    fn make_folder(&mut self, path: &Path) -> Result<()> {
        self.ask(FileRequest::MakeFolder { path: path.into() })
    }

    fn make_link(&mut self, path: &Path, target: &Path) -> Result<()> {
        self.ask(FileRequest::MakeLink { path: path.into(), target: target.into() })
    }

    fn set_mode(&mut self, path: &Path, mode: u32) -> Result<()> {
        self.ask(FileRequest::SetMode { path: path.into(), mode })
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<()> {
        self.ask(FileRequest::Rename { from: from.into(), to: to.into() })
    }

    fn remove(&mut self, path: &Path, recursive: bool) -> Result<()> {
        self.ask(FileRequest::Remove { path: path.into(), recursive })
    }

    fn attributes(&mut self, path: &Path, prefix: &str) -> Result<BTreeMap<String, String>> {
        self.ask(FileRequest::Attributes { path: path.into(), prefix: prefix.to_owned() })
    }

    fn set_attribute(&mut self, path: &Path, name: &str, value: &str) -> Result<()> {
        let (name, value) = (name.to_owned(), value.to_owned());
        self.ask(FileRequest::SetAttribute { path: path.into(), name, value })
    }

    fn remove_attribute(&mut self, path: &Path, name: &str) -> Result<()> {
        self.ask(FileRequest::RemoveAttribute { path: path.into(), name: name.to_owned() })
    }
}

/// Sends all of `from`, unless it fails or the other side refuses first.
fn upload(
    connection: &mut Connection,
    path: &Path,
    from: &mut dyn Read,
) -> io::Result<Result<WireFileInfo>> {
    let mut chunk = vec![0; DATA_CHUNK_BYTES];
    loop {
        match from.read(&mut chunk) {
            Ok(0) => {
                connection.send(&UploadEnd::Complete)?;
                return connection.expect(OPERATION_TIMEOUT);
            }
            Ok(count) => connection.send_data(&chunk[..count])?,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => {
                connection.send(&UploadEnd::Abandoned)?;
                let _its_echo: Result<WireFileInfo> = connection.expect(OPERATION_TIMEOUT)?;
                return Ok(Err(Error::io("read the data for", path, error)));
            }
        }
        if let Some(early_reply) = connection.receive(Duration::ZERO)? {
            connection.send(&UploadEnd::Abandoned)?;
            return Ok(early_reply);
        }
    }
}
