//! Makes the sandbox's network namespace, and hands the supervisor what the gate needs of it.
//!
//! The launcher makes the namespace under every runtime, and an OCI runtime inherits it.

use std::os::fd::{AsFd, BorrowedFd};

use pinfold_model::Profile;
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Result;
use rustix::thread::UnshareFlags;

use super::builder::ScriptBuilder;
use super::step::Step;
use crate::network::{Interceptor, InterceptorSetup, loopback_up};
use crate::wire::Report;
use crate::{ID_COUNT, Runtime, channel};

impl ScriptBuilder<'_> {
    pub(super) fn enter_network_namespace(&mut self) {
        // guard: network-namespace-is-new
        let namespace = UnshareFlags::NEWNET;
        self.script.push(Step::Unshare(namespace));
        self.script.push(Step::Netlink(loopback_up()));
        // With no capabilities, a job could not otherwise use port 80 on its own loopback.
        self.write_file("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0");
        self.script.push(Step::SendNetworkNamespace);
        // gVisor has a network stack of its own, so no packet of the job's would come.
        if self.plan.runtime != Runtime::Runsc {
            let can_ping = self.plan.profile == Profile::Dev;
            self.script.push(Step::SendInterceptor(InterceptorSetup::ipv4(can_ping)));
        }
    }

    /// Lets `ping` work without `CAP_NET_RAW`, under `dev`. The ids must have been mapped.
    pub(super) fn allow_ping(&mut self) {
        let plan = self.plan;
        if plan.profile == Profile::Dev
            && let Some((_, first)) = plan.ids.outside((0, 0))
        {
            let groups = format!("{first} {}", first + ID_COUNT - 1);
            self.write_file("/proc/sys/net/ipv4/ping_group_range", &groups);
        }
    }
}

/// Runs in the launcher.
pub(super) fn send_namespace(control: BorrowedFd) -> Result<()> {
    let namespace = fs::open(c"/proc/self/ns/net", OFlags::RDONLY, Mode::empty())?;
    channel::send(control, Report::NetworkDescriptor, &[namespace.as_fd()], &[])
}

/// Runs in the launcher. If the kernel cannot intercept, nothing is sent, and the gate decides what it can still do.
pub(super) fn send_interceptor(setup: &InterceptorSetup, control: BorrowedFd) -> Result<()> {
    let Ok(Interceptor { syns, listener, datagrams }) = setup.carry_out() else { return Ok(()) };
    [syns, listener, datagrams].iter().try_for_each(|socket| {
        channel::send(control, Report::NetworkDescriptor, &[socket.as_fd()], &[])
    })
}
