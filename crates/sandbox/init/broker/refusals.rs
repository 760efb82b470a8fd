//! Which commands have made a call that only the `dev` profile allows, so that their failures can be explained.

use super::call::SuspendedCall;
use super::caller::Status;
use crate::MAX_COMMANDS;
use crate::sys::{self, nr};
use crate::wire::{DEV_ONLY_CALLS, Report};

/// In the order of [`DEV_ONLY_CALLS`].
const NUMBERS: [usize; DEV_ONLY_CALLS.len()] =
    [nr::PTRACE, nr::PROCESS_VM_READV, nr::PROCESS_VM_WRITEV, nr::CHROOT];
const MAX_ANCESTORS: usize = 32;

/// Each set of calls has bit N for the Nth of [`NUMBERS`].
pub struct Refusals {
    /// By the command's slot in the init's list.
    by_command: [u8; MAX_COMMANDS],
    /// From processes that have left their command's session, and have lost their parent.
    stray: u8,
}

impl Refusals {
    pub(super) fn new() -> Self {
        Self { by_command: [0; MAX_COMMANDS], stray: 0 }
    }

    /// Notes the call if it is one to refuse, and says whether it is.
    pub(super) fn note(&mut self, call: &SuspendedCall, command_pids: &[u32]) -> bool {
        let Some(index) = NUMBERS.iter().position(|number| *number == call.number()) else {
            return false;
        };
        let calls = match command_slot(call.thread, command_pids) {
            Some(slot) => &mut self.by_command[slot],
            None => &mut self.stray,
        };
        *calls |= 1 << index;
        true
    }

    /// What there is to report of a command that has ended. Reports wait until then, since a job that could fill the
    /// init's socket could keep it from its clock.
    pub fn take_report(&mut self, slot: usize, pid: u32) -> Option<Report> {
        let calls = core::mem::take(&mut self.by_command[slot]).into();
        let stray_calls = self.stray.into();
        (calls | stray_calls != 0).then_some(Report::Refused { pid, calls, stray_calls })
    }
}

/// Each command leads a session. A process is that command's if it, or an ancestor, is in that session.
fn command_slot(mut thread: u32, command_pids: &[u32]) -> Option<usize> {
    for _ in 0..MAX_ANCESTORS {
        let session = sys::call_with_numbers(nr::GETSID, [thread as usize]).ok()? as u32;
        if let Some(slot) = command_pids.iter().position(|pid| *pid != 0 && *pid == session) {
            return Some(slot);
        }
        thread = Status::read_start(thread).ok()?.parent().filter(|parent| *parent > 1)?;
    }
    None
}
