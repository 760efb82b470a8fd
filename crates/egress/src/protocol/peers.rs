//! Answers the gates of the other members of a sandbox's shared network.

use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::net::{SocketFlags, accept_with};
use tokio::io::Interest;
use tokio::time::sleep;

use crate::state::peer_calls::{self, Call, Request};
use crate::state::peers::Peers;
use crate::state::shared::GateState;
use crate::state::shutdown::ShutdownSignal;
use crate::transport::packets::{Endpoints, Injector, MAX_DATAGRAM_BYTES};
use crate::transport::socket::ACCEPT_RETRY_INTERVAL;

/// Serves the member's socket until the job ends, and then leaves the network.
pub(crate) async fn serve(
    gate: Arc<GateState>,
    listener: Call,
    injector: Injector,
    mut shutdown: ShutdownSignal,
) {
    let Some(peers) = gate.peers.clone() else { return };
    let server = Arc::new(PeerServer { gate, peers, injector });
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let accept = || peer_calls::register(accept_with(&listener, flags)?);
    loop {
        let accepted = tokio::select! {
            biased;
            () = shutdown.wait() => break,
            accepted = listener.async_io(Interest::READABLE, accept) => accepted,
        };
        match accepted {
            Ok(call) => drop(tokio::spawn(server.clone().answer(call, shutdown.clone()))),
            // This process is out of descriptors. The call waits in the queue.
            Err(_) => sleep(ACCEPT_RETRY_INTERVAL).await,
        }
    }
    server.peers.membership.leave();
}

struct PeerServer {
    gate: Arc<GateState>,
    peers: Arc<Peers>,
    injector: Injector,
}

impl PeerServer {
    async fn answer(self: Arc<Self>, call: Call, mut shutdown: ShutdownSignal) {
        match Request::receive(&call).await {
            Some(Request::Namespace) => {
                let namespace = &self.gate.inside().namespace;
                let Ok(()) = peer_calls::send_namespace(&call, namespace) else { return };
                let _open = self.gate.inbound.count_as_open();
                tokio::select! {
                    () = peer_calls::until_hung_up(&call) => {}
                    () = shutdown.wait() => {}
                }
            }
            // A flow outlasts the job, whose last replies may still be queued.
            Some(Request::Datagrams { from, port }) => {
                // guard: peers-datagram-does-not-reach-loopback
                let address = self.peers.own_address();
                let endpoints = Endpoints { job: (address, port).into(), destination: from.into() };
                self.deliver_datagrams(Arc::new(call), endpoints).await;
            }
            None => {}
        }
    }

    async fn deliver_datagrams(&self, call: Arc<Call>, endpoints: Endpoints) {
        let ends = (endpoints.job, endpoints.destination);
        self.peers.add_inbound_flow(ends, call.clone());
        // The buffer is on the stack, so an idle flow holds none.
        let deliver = || {
            let mut buffer = [MaybeUninit::uninit(); MAX_DATAGRAM_BYTES];
            let datagram = peer_calls::receive_packet(call.as_fd(), &mut buffer)?;
            Ok(datagram.map(|datagram| self.injector.reply(endpoints, datagram)))
        };
        while let Ok(Some(())) = call.async_io(Interest::READABLE, deliver).await {
            // Each datagram puts off a session's idle timeout.
            drop(self.gate.inbound.count_as_open());
            // A busy flow must still yield to the others.
            tokio::task::coop::consume_budget().await;
        }
        self.peers.remove_inbound_flow(ends, &call);
    }
}
