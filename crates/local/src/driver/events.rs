//! Turns what the sandbox's init and its new processes say into the state machine's events.

use std::path::Path;
use std::time::Duration;

use pinfold_model::Error;
use pinfold_sandbox::{ProcessExit, SandboxEvent};
use pinfold_session::{CommandNumber, DriverEvent};

use super::LocalDriver;
use super::failures::{KILLED, StartFailure, has_file, lost_sandbox_error, out_of_memory_error};

impl LocalDriver {
    /// Queues the events that have come. While a command is starting, `timeout` is spent on that alone.
    pub(super) fn collect_events(&mut self, mut timeout: Duration) {
        let starting = self.commands.iter().filter(|(_, command)| command.starting.is_some());
        for number in starting.map(|(number, _)| *number).collect::<Vec<_>>() {
            // guard: supervisor-never-waits-for-a-start
            let wait = std::mem::take(&mut timeout);
            self.read_exec_report(number, wait);
        }
        while self.events.is_empty() && self.sandbox.has_event_within(std::mem::take(&mut timeout))
        {
            match self.sandbox.next_event() {
                (SandboxEvent::Refused { pid, calls, stray_calls }, _) => {
                    // Every process of a job is its one command's.
                    let calls = if self.is_job() { calls.union(stray_calls) } else { calls };
                    let owner = self.commands.values_mut().find(|command| command.pid == Some(pid));
                    if let Some(command) = owner {
                        command.refused_calls = calls;
                    }
                }
                (SandboxEvent::Ended(pid, ending), age) => self.on_process_ended(pid, ending, age),
                (SandboxEvent::TimeUp, _) => self.events.push_back(DriverEvent::TimeUp),
                (SandboxEvent::Empty, age) => self.events.push_back(DriverEvent::Empty { age }),
                (SandboxEvent::Lost, _) => {
                    self.events.push_back(DriverEvent::Lost(self.why_lost()))
                }
            }
        }
    }

    /// Reports every command as killed, and the sandbox as empty, ahead of the teardown that makes it so.
    pub(super) fn report_all_killed(&mut self) {
        for pid in Vec::from_iter(self.commands.values().filter_map(|command| command.pid)) {
            self.on_process_ended(pid, KILLED, None);
        }
        self.events.push_back(DriverEvent::Empty { age: None });
    }

    fn read_exec_report(&mut self, number: CommandNumber, timeout: Duration) {
        let Some(command) = self.commands.get_mut(&number) else { return };
        let Some((report, invocation)) = &command.starting else { return };
        let Some(executed) = report.wait(timeout) else { return };
        let exists = |path: &Path| has_file(&self.image_files, self.sandbox.root(), path);
        let failure = executed.err().map(|reason| StartFailure::new(reason, invocation, exists));
        command.starting = None;
        let event = match failure {
            None => DriverEvent::Started(number),
            Some(StartFailure::Command { exit_code, error }) => {
                command.pid = None;
                command.ending = Some(ProcessExit::Exited(exit_code));
                command.exec_failure = Some(error);
                DriverEvent::Exited { command: number, age: None }
            }
            Some(StartFailure::Refusal(error)) => {
                command.pid = None;
                DriverEvent::Failed(number, self.blame_memory(error))
            }
        };
        self.events.push_back(event);
    }

    /// The process may also be a file agent, which is no command.
    fn on_process_ended(&mut self, pid: u32, ending: ProcessExit, age: Option<Duration>) {
        let owner = self.commands.iter().find(|(_, command)| command.pid == Some(pid));
        let Some((&number, _)) = owner else { return };
        // A process that could not execute its program said why before it ended.
        self.read_exec_report(number, Duration::ZERO);
        if let Some(command) = self.commands.get_mut(&number)
            && command.pid.take().is_some()
        {
            command.ending = Some(ending);
            self.events.push_back(DriverEvent::Exited { command: number, age });
        }
    }

    fn why_lost(&self) -> Error {
        if self.oom_kills_outside_commands() > 0 {
            return out_of_memory_error(&self.limits, self.cgroup());
        }
        self.scratch_failure().unwrap_or_else(lost_sandbox_error)
    }
}
