//! Carries a WebSocket, once its upgrade has passed.

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use pinfold_model::DenialReason;
use tokio::io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, split};

use crate::policy::redact::Redactor;
use crate::state::connection::{Connection, ConnectionReset};

/// In a frame's first two bytes, from RFC 6455: those that extensions such as compression set, the
/// one that says that the payload is masked, and the payload's length.
const EXTENSION_BITS: u8 = 0x70;
const MASK_BIT: u8 = 0x80;
const LENGTH_BITS: u8 = 0x7F;
/// These values of the length bits mean that the real length follows.
const LENGTH_IS_U16: u8 = 126;
const LENGTH_IS_U64: u8 = 127;

pub(crate) struct WebSocket {
    pub(crate) job: OnUpgrade,
    pub(crate) server: OnUpgrade,
    /// Only the frames of a secret's host are searched.
    pub(crate) redactor: Option<Redactor>,
}

impl WebSocket {
    pub(crate) async fn relay(self, connection: &Connection) -> Result<(), ConnectionReset> {
        let job = self.job.await.map_err(|_| ConnectionReset)?;
        let server = self.server.await.map_err(|_| ConnectionReset)?;
        let (mut from_job, mut to_job) = split(TokioIo::new(job));
        let (mut from_server, mut to_server) = split(TokioIo::new(server));
        let replies = async {
            match self.redactor {
                Some(redactor) => search_frames(from_server, to_job, redactor).await,
                None => copy(&mut from_server, &mut to_job).await.map(|_| None),
            }
        };
        // A WebSocket is never half closed, so the first direction to end ends both.
        let denial = tokio::select! {
            copied = copy(&mut from_job, &mut to_server) => copied.map(|_| None),
            searched = replies => searched,
        };
        match denial {
            Ok(None) => Ok(()),
            Ok(Some(reason)) => {
                connection.deny(reason);
                Err(ConnectionReset)
            }
            Err(_) => Err(ConnectionReset),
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
        // The header goes out with the first piece of the payload.
        let mut ready = vec![buffer[0], from.read_u8().await?];
        if ready[0] & EXTENSION_BITS != 0 || ready[1] & MASK_BIT != 0 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut unread_bytes = match ready[1] & LENGTH_BITS {
            LENGTH_IS_U16 => {
                let length = from.read_u16().await?;
                ready.extend(length.to_be_bytes());
                u64::from(length)
            }
            LENGTH_IS_U64 => {
                let length = from.read_u64().await?;
                ready.extend(length.to_be_bytes());
                length
            }
            short => u64::from(short),
        };
        while unread_bytes > 0 {
            let piece = unread_bytes.min(buffer.len() as u64) as usize;
            from.read_exact(&mut buffer[..piece]).await?;
            unread_bytes -= piece as u64;
            ready.extend(redactor.push(&buffer[..piece]));
            // guard: websocket-stops-before-a-secret
            if redactor.take_found() {
                return Ok(Some(DenialReason::SecretInDownload));
            }
            if unread_bytes > 0 {
                to.write_all(&std::mem::take(&mut ready)).await?;
            }
        }
        ready.extend(redactor.finish());
        to.write_all(&ready).await?;
        to.flush().await?;
    }
    Ok(None)
}
