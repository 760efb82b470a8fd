//! Carries a WebSocket, once its upgrade has passed.

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use pinfold_model::DenialReason;
use tokio::io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, split};

use crate::policy::redact::Redactor;
use crate::state::connection::Connection;

/// In a frame's first two bytes, from RFC 6455: those that extensions such as compression set, the
/// one that says that the payload is masked, and the payload's length.
const EXTENSION_BITS: u8 = 0x70;
const MASK_BIT: u8 = 0x80;
const LENGTH_BITS: u8 = 0x7F;

pub(crate) struct WebSocket {
    pub(crate) job: OnUpgrade,
    pub(crate) server: OnUpgrade,
    /// Only for a secret's host.
    pub(crate) redactor: Option<Redactor>,
}

impl WebSocket {
    /// `None` if the job should see a reset.
    pub(crate) async fn relay(self, connection: &Connection) -> Option<()> {
        let (mut from_job, mut to_job) = split(TokioIo::new(self.job.await.ok()?));
        let (mut from_server, mut to_server) = split(TokioIo::new(self.server.await.ok()?));
        let replies = async {
            let Some(redactor) = self.redactor else {
                return copy(&mut from_server, &mut to_job).await.map(drop).ok();
            };
            let Some(reason) = search_frames(from_server, to_job, redactor).await.ok()? else {
                return Some(());
            };
            connection.deny(reason);
            None
        };
        // A WebSocket is never half closed.
        tokio::select! {
            copied = copy(&mut from_job, &mut to_server) => copied.map(drop).ok(),
            copied = replies => copied,
        }
    }
}

/// Passes on the server's frames, and stops before a secret, or a frame that cannot be searched for one.
async fn search_frames(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    mut redactor: Redactor,
) -> io::Result<Option<DenialReason>> {
    let mut buffer = vec![0; 8 << 10];
    while from.read(&mut buffer[..1]).await? == 1 {
        let mut ready = vec![buffer[0], from.read_u8().await?];
        if ready[0] & EXTENSION_BITS != 0 || ready[1] & MASK_BIT != 0 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut left = match ready[1] & LENGTH_BITS {
            126 => {
                from.read_u16().await.inspect(|length| ready.extend(length.to_be_bytes()))?.into()
            }
            127 => from.read_u64().await.inspect(|length| ready.extend(length.to_be_bytes()))?,
            short => u64::from(short),
        };
        while left > 0 {
            let piece = left.min(buffer.len() as u64) as usize;
            from.read_exact(&mut buffer[..piece]).await?;
            left -= piece as u64;
            ready.extend(redactor.push(&buffer[..piece]));
            // guard: websocket-stops-before-a-secret
            if redactor.take_found() {
                return Ok(Some(DenialReason::SecretInDownload));
            }
            if left > 0 {
                to.write_all(&std::mem::take(&mut ready)).await?;
            }
        }
        ready.extend(redactor.finish());
        to.write_all(&ready).await?;
        to.flush().await?;
    }
    Ok(None)
}
