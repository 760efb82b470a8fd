//! The serving side of the `Files` conversation. Each operation takes a blocking thread while it lasts.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use parking_lot::Mutex;
use pinfold_engine::{Files, Writing};
use pinfold_model::Result;
use serde::Serialize;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;

use super::FramedStream;
use crate::protocol::frame::{DATA_CHUNK_BYTES, Frame};
use crate::protocol::{FileRequest, UploadEnd, WireFileInfo};
use crate::waiting::run_blocking;

struct FileServer<S> {
    client: FramedStream<S>,
    files: Arc<Mutex<Box<dyn Files>>>,
}

pub(super) async fn serve_files<S: AsyncRead + AsyncWrite + Unpin>(
    client: FramedStream<S>,
    files: Box<dyn Files>,
) -> io::Result<()> {
    let mut server = FileServer { client, files: Arc::new(Mutex::new(files)) };
    while let Some(frame) = server.client.receive().await? {
        server.answer(frame.parse()?).await?;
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
                self.client.send(&read.await).await
            }
            FileRequest::Write { path, offset, mode } => {
                let (sender, chunks) = mpsc::channel(2);
                let written = self.start(move |files| {
                    let mut contents = ChunkReader::new(chunks);
                    files.write(&path.into_path(), Writing { offset, mode }, &mut contents)
                });
                let is_all_received = self.forward_upload(sender).await?;
                self.client.send(&written.await.map(WireFileInfo::from)).await?;
                if !is_all_received {
                    while let Frame::Data(_) = self.next_frame().await? {}
                }
                Ok(())
            }
            FileRequest::Append { path } => {
                let bytes = self.next_frame().await?.into_data()?;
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
        }
    }

    /// Passes an upload on to the thread that writes it. Gives `false` if that gave up before the end.
    async fn forward_upload(&mut self, writer: mpsc::Sender<UploadPart>) -> io::Result<bool> {
        loop {
            match self.next_frame().await? {
                Frame::Data(bytes) => {
                    if writer.send(UploadPart::Bytes(bytes)).await.is_err() {
                        return Ok(false);
                    }
                }
                end => {
                    if end.parse::<UploadEnd>()? == UploadEnd::Complete {
                        let _ = writer.send(UploadPart::Complete).await;
                    }
                    return Ok(true);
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
        run_blocking(move || operation(&mut **files.lock()))
    }

    async fn reply<T: Serialize + Send + 'static>(
        &mut self,
        operation: impl FnOnce(&mut dyn Files) -> Result<T> + Send + 'static,
    ) -> io::Result<()> {
        let result = self.start(operation).await;
        self.client.send(&result).await
    }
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
