//! The `in-process` engine, which calls a function of the embedding program with no sandbox around it.

use std::collections::BTreeMap;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use pinfold_engine::{Attachment, Capture, Execution, KEPT_OUTPUT_BYTES};
use pinfold_model::{Error, Guard, Job, Outcome, Provenance, Result, Status, Usage, code};
use pinfold_state::new_id;
use serde_json::Value;

use super::{Tool, ToolCall};
use crate::Pinfold;

type ToolFunction = dyn Fn(Value) -> Result<Value, String> + Send + Sync;

/// The functions that the embedding program has registered, by name.
#[derive(Default)]
pub(crate) struct Functions(BTreeMap<String, Box<ToolFunction>>);

impl Pinfold {
    /// A trusted manifest whose engine is `in-process` and whose `run` is `name` calls this with its input.
    /// The result is its standard output, as JSON, and an error its standard error.
    pub fn register(
        &mut self,
        name: &str,
        function: impl Fn(Value) -> Result<Value, String> + Send + Sync + 'static,
    ) {
        self.functions.0.insert(name.to_owned(), Box::new(function));
    }

    pub(super) fn call_function(
        &self,
        tool: &Tool,
        call: &ToolCall,
        attachment: Attachment,
    ) -> Result<Outcome> {
        if tool.manifest.needs_a_sandbox() || call.options.agent.is_some() {
            let message = "in-process code can be held to no limit or policy, and has no files, secrets or hosts of its own";
            return Err(Error::new(
                code::LIMIT_UNENFORCEABLE,
                message,
                "remove those, or use the subprocess engine",
            ));
        }
        let name = tool.manifest.entry().unwrap_or_default();
        let function = self.functions.0.get(name).ok_or_else(|| {
            let hint =
                "a Rust program can call `Pinfold::register`; otherwise use the subprocess engine";
            Error::new(code::NO_COMMAND, format!("this program has no function {name:?}"), hint)
        })?;
        let start = Instant::now();
        let input = Value::Object(call.input.clone());
        let result = catch_unwind(AssertUnwindSafe(|| function(input)))
            .unwrap_or_else(|_| Err("it panicked".to_owned()));
        let [mut stdout, mut stderr] = [attachment.stdout, attachment.stderr]
            .map(|stream| Capture::new(stream, KEPT_OUTPUT_BYTES));
        let written = match &result {
            Ok(value) => stdout.write_all(format!("{value}\n").as_bytes()),
            Err(text) => stderr.write_all(format!("{text}\n").as_bytes()),
        };
        if let Err(error) = written {
            tracing::debug!(%error, "cannot pass on a function's output");
        }
        let execution = Execution {
            command: vec![name.to_owned()],
            status: if result.is_ok() { Status::Completed } else { Status::Failed },
            exit_code: Some(result.is_err().into()),
            usage: Usage {
                duration_ms: Some(start.elapsed().as_micros().div_ceil(1000) as u64),
                ..Usage::default()
            },
            provenance: Provenance {
                provider: "in-process".to_owned(),
                unenforced: Guard::ALL.into(),
                ..Provenance::default()
            },
            ..Execution::default()
        };
        let job = Job { command: Some(execution.command.clone()), ..Job::default() };
        Ok(self.engine.signer().settle(
            new_id(),
            pinfold_engine::JobIdentity::outside_a_sandbox(job.digest()),
            execution,
            [stdout.finish(), stderr.finish()],
        ))
    }
}
