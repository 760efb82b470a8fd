//! A sandbox's network namespace, and the sockets through which the gate sees its traffic.
//!
//! The namespace has only loopback, so nothing can leave it but through a socket that is served from outside. A default
//! route leads to loopback too, and nftables gives whatever takes that route to an [`Interceptor`]'s sockets.

mod inside;
mod interceptor;
pub(crate) mod netlink;
mod nftables;
mod routing;
mod sockets;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use rustix::net::{AddressFamily, SocketType};

pub use self::inside::InsideNetwork;
pub(crate) use self::interceptor::InterceptorSetup;
pub use self::interceptor::{INTERCEPTOR_PORT, Interceptor};
pub(crate) use self::routing::loopback_up;
pub use self::sockets::family_of;
use crate::launch::run_in_namespaces;

/// What the gate needs to serve a sandbox.
pub struct SandboxNetwork {
    pub namespace: NetworkNamespace,
    /// For IPv4. It is `None` if this kernel cannot intercept, and the sandbox then has no route.
    pub interceptor: Option<Interceptor>,
}

impl SandboxNetwork {
    /// The launcher sends the namespace, and then an interceptor's sockets if it could make one.
    pub(crate) fn from_descriptors(descriptors: Vec<OwnedFd>) -> Option<Self> {
        let mut descriptors = descriptors.into_iter();
        let namespace = descriptors.next()?.into();
        let sockets = Vec::from_iter(descriptors).try_into().ok();
        let interceptor = sockets.map(|[syns, listener, datagrams]: [_; 3]| Interceptor {
            syns,
            listener,
            datagrams,
        });
        Some(Self { namespace, interceptor })
    }
}

/// A descriptor of a sandbox's network namespace. Any process of the user who started the sandbox can use it.
pub struct NetworkNamespace(OwnedFd);

impl NetworkNamespace {
    /// Calls `work` inside the namespace. A socket that it makes stays there, wherever it is used afterwards.
    ///
    /// This costs a clone of the process, about 0.2 ms. `work` may allocate and lock, but must start no thread.
    pub fn enter<T>(&self, work: impl FnOnce(&InsideNetwork) -> io::Result<T>) -> io::Result<T> {
        let owner = self.owner()?;
        run_in_namespaces(owner.as_fd(), Some(self.0.as_fd()), || work(&InsideNetwork(())))?
    }

    /// Makes `count` non-blocking sockets inside.
    pub fn open_sockets(
        &self,
        family: AddressFamily,
        kind: SocketType,
        count: usize,
    ) -> io::Result<Vec<OwnedFd>> {
        self.enter(|_| (0..count).map(|_| Ok(sockets::open(family, kind, None)?)).collect())
    }

    /// The user namespace in which a process must have capabilities to enter this one.
    fn owner(&self) -> io::Result<OwnedFd> {
        // SAFETY: this request takes no argument.
        match unsafe { libc::ioctl(self.0.as_raw_fd(), libc::NS_GET_USERNS) } {
            ..0 => Err(io::Error::last_os_error()),
            // SAFETY: the kernel has just made this descriptor.
            fd => Ok(unsafe { OwnedFd::from_raw_fd(fd) }),
        }
    }
}

impl From<OwnedFd> for NetworkNamespace {
    fn from(descriptor: OwnedFd) -> Self {
        Self(descriptor)
    }
}

impl AsFd for NetworkNamespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Lets `socket` use an address that is not its namespace's own. The user who started the sandbox may do this from
/// outside.
pub fn make_transparent(socket: BorrowedFd, family: AddressFamily) -> io::Result<()> {
    Ok(sockets::make_transparent(socket, family)?)
}
