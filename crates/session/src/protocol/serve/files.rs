//! The serving side of the `Files` conversation. Each operation takes a blocking thread while it lasts.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use parking_lot::Mutex;
use pinfold_engine::{Files, Writing};
use pinfold_model::{Error, Result};
use serde::Serialize;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;

use super::stream::{FramedStream, too_large};
use crate::protocol::frame::{DATA_CHUNK_BYTES, Frame};
use crate::protocol::{FileRequest, UploadEnd, WireFileInfo};

struct FileServer<S> {
    client: FramedStream<S>,
    files: Arc<Mutex<Box<dyn Files>>>,
}

pub(super) async fn serve_files<S: AsyncRead + AsyncWrite + Unpin>(
    client: FramedStream<S>,
    files: Box<dyn Files>,
) -> io::Result<()> {
    let mut server = FileServer { client, files: Arc::new(Mutex::new(files)) };
    while server.client.has_more().await? {
        let request = server.next_frame().await?.parse()?;
        match server.client.rules.authorize_file_request(&request) {
            Ok(()) => server.answer(request).await?,
            Err(error) => server.refuse(&request, error).await?,
        }
    }
    Ok(())
}

impl<S: AsyncRead + AsyncWrite + Unpin> FileServer<S> {
    async fn answer(&mut self, request: FileRequest) -> io::Result<()> {
        match request {
            FileRequest::Stat { path, follow } => {
                self.reply(move |files| {
                    files.stat(&path.into_path(), follow).map(WireFileInfo::from)
                })
                .await
            }
            FileRequest::List { path } => {
                self.reply(move |files| {
                    let entries = files.list(&path.into_path())?;
                    Ok(Vec::from_iter(entries.into_iter().map(WireFileInfo::from)))
                })
                .await
            }
            FileRequest::Read { path, offset, length } => {
                let (sender, mut chunks) = mpsc::channel(2);
                let read = self.start(move |files| {
                    files.read(&path.into_path(), offset, length, &mut ChunkWriter(sender))
                });
                while let Some(chunk) = chunks.recv().await {
                    self.client.send_data(&chunk).await?;
                }
                let read = read.await;
                self.client.reply(read).await
            }
            FileRequest::Write { path, offset, mode } => {
                let (sender, chunks) = mpsc::channel(2);
                let written = self.start(move |files| {
                    let mut contents = ChunkReader::new(chunks);
                    files.write(&path.into_path(), Writing { offset, mode }, &mut contents)
                });
                let upload = self.forward_upload(sender).await?;
                let mut written = written.await.map(WireFileInfo::from);
                if upload == UploadState::TooLarge {
                    written = Err(too_large("file", self.client.limits.max_upload_bytes));
                }
                self.client.reply(written).await?;
                if upload != UploadState::AllReceived {
                    self.discard_upload().await?;
                }
                Ok(())
            }
            FileRequest::Append { path } => {
                let bytes = self.next_frame().await?.into_data()?;
                let max_bytes = self.client.limits.max_upload_bytes;
                if bytes.len() as u64 > max_bytes {
                    return self.client.send_error(too_large("file", max_bytes)).await;
                }
                self.reply(move |files| files.append(&path.into_path(), &bytes)).await
            }
            FileRequest::MakeFolder { path } => {
                self.reply(move |files| files.make_folder(&path.into_path())).await
            }
            FileRequest::MakeLink { path, target } => {
                self.reply(move |files| files.make_link(&path.into_path(), &target.into_path()))
                    .await
            }
            FileRequest::SetMode { path, mode } => {
                self.reply(move |files| files.set_mode(&path.into_path(), mode)).await
            }
            FileRequest::Rename { from, to } => {
                self.reply(move |files| files.rename(&from.into_path(), &to.into_path())).await
            }
            FileRequest::Remove { path, recursive } => {
                self.reply(move |files| files.remove(&path.into_path(), recursive)).await
            }
            FileRequest::Attributes { path, prefix } => {
                self.reply(move |files| files.attributes(&path.into_path(), &prefix)).await
            }
            FileRequest::SetAttribute { path, name, value } => {
                self.reply(move |files| files.set_attribute(&path.into_path(), &name, &value)).await
            }
            FileRequest::RemoveAttribute { path, name } => {
                self.reply(move |files| files.remove_attribute(&path.into_path(), &name)).await
            }
        }
    }

    /// Also takes the data that follows the request, so that the conversation can go on.
    async fn refuse(&mut self, request: &FileRequest, error: Error) -> io::Result<()> {
        self.client.send_error(error).await?;
        match request {
            FileRequest::Write { .. } => self.discard_upload().await,
            FileRequest::Append { .. } => self.next_frame().await.map(drop),
            _ => Ok(()),
        }
    }

    async fn discard_upload(&mut self) -> io::Result<()> {
        while let Frame::Data(_) = self.next_frame().await? {}
        Ok(())
    }

    /// Passes an upload on to the thread that writes it.
    async fn forward_upload(
        &mut self,
        writer: mpsc::Sender<UploadPart>,
    ) -> io::Result<UploadState> {
        let mut received_bytes = 0;
        loop {
            match self.next_frame().await? {
                Frame::Data(bytes) => {
                    received_bytes += bytes.len() as u64;
                    if received_bytes > self.client.limits.max_upload_bytes {
                        return Ok(UploadState::TooLarge);
                    }
                    if writer.send(UploadPart::Bytes(bytes)).await.is_err() {
                        return Ok(UploadState::WriterFailed);
                    }
                }
                end => {
                    if end.parse::<UploadEnd>()? == UploadEnd::Complete {
                        let _ = writer.send(UploadPart::Complete).await;
                    }
                    return Ok(UploadState::AllReceived);
                }
            }
        }
    }

    async fn next_frame(&mut self) -> io::Result<Frame> {
        Ok(self.client.receive().await?.ok_or(ErrorKind::UnexpectedEof)?)
    }

    /// Starts `operation` at once, on a blocking thread.
    fn start<T, F>(&self, operation: F) -> impl Future<Output = Result<T>> + use<S, T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut dyn Files) -> Result<T> + Send + 'static,
    {
        let files = self.files.clone();
        self.client.start(move || operation(&mut **files.lock()))
    }

    async fn reply<T: Serialize + Send + 'static>(
        &mut self,
        operation: impl FnOnce(&mut dyn Files) -> Result<T> + Send + 'static,
    ) -> io::Result<()> {
        let result = self.start(operation).await;
        self.client.reply(result).await
    }
}

/// Why the frames of an upload are no longer being passed on.
#[derive(PartialEq, Eq)]
enum UploadState {
    AllReceived,
    WriterFailed,
    TooLarge,
}

struct ChunkWriter(mpsc::Sender<Vec<u8>>);

impl Write for ChunkWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(DATA_CHUNK_BYTES)];
        self.0.blocking_send(chunk.to_vec()).map_err(|_| ErrorKind::BrokenPipe)?;
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

enum UploadPart {
    Bytes(Vec<u8>),
    Complete,
}

/// Fails unless the upload is declared complete, so that part of a file is never taken for the whole.
struct ChunkReader {
    parts: mpsc::Receiver<UploadPart>,
    chunk: io::Cursor<Vec<u8>>,
    is_complete: bool,
}

impl ChunkReader {
    fn new(parts: mpsc::Receiver<UploadPart>) -> Self {
        Self { parts, chunk: io::Cursor::default(), is_complete: false }
    }
}

impl Read for ChunkReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.chunk.read(buffer)?;
            if count > 0 || buffer.is_empty() || self.is_complete {
                return Ok(count);
            }
            match self.parts.blocking_recv() {
                Some(UploadPart::Bytes(bytes)) => self.chunk = io::Cursor::new(bytes),
                Some(UploadPart::Complete) => self.is_complete = true,
                None => return Err(ErrorKind::ConnectionAborted.into()),
            }
        }
    }
}
