//! Leaves slow closes to the kernel.
//!
//! The last close of a mount namespace or a filesystem unmounts it, which waits for RCU and for I/O
//! and is about a fifth of a short job's time. A helper process could do that waiting, but would be
//! one more thing to clean up. Instead the descriptors are put in flight on a socket that only it
//! refers to, and the kernel's socket collector closes them within a few ticks. Before Linux 6.9 the
//! collector runs at once in the caller, which is no worse than an ordinary close.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use crate::channel;
use crate::wire::Header;

/// Closes `fds` a few milliseconds from now. If anything fails, they are simply closed here.
pub(crate) fn close(fds: Vec<OwnedFd>) {
    let Ok((sender, holder)) = UnixStream::pair() else { return };
    // With its own descriptor in its queue, the holder stays alive until the collector finds it.
    let in_flight: Vec<_> = fds.iter().map(AsFd::as_fd).chain([holder.as_fd()]).collect();
    let _ = channel::send(sender.as_fd(), Header::default(), &in_flight, &[]);
    // Closing a socket is what starts the collector, so the sender goes last.
    drop((fds, holder, sender));
}
