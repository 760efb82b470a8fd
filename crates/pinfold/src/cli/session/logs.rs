//! `pinfold session logs`: prints what a session's commands, or its supervisor, have written.

use std::io::Write;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use pinfold::{Output, Result, Until};
use serde_json::json;

use super::attach::output_lost;
use super::open;
use crate::cli::output;
use crate::cli::stream::Streams;

#[derive(Args)]
pub(in crate::cli) struct Logs {
    id: String,
    /// A command's id [default: each command in turn]
    command: Option<String>,
    /// Go on until the command, or the latest, and its background processes have ended
    #[arg(short, long)]
    follow: bool,
    /// Skip this many bytes of the command's output
    #[arg(long, requires = "command")]
    cursor: Option<u64>,
    /// Print the diagnostics of the session's supervisor, in place of commands' output
    #[arg(long, conflicts_with_all = ["command", "follow", "json"])]
    supervisor: bool,
    /// Print a line of JSON for each piece, with its bytes in base64 and the cursor after it
    #[arg(long)]
    json: bool,
}

impl Logs {
    pub(super) fn execute(self) -> Result<()> {
        let session = open(&self.id)?;
        if self.supervisor {
            return output::text(&session.diagnostics()?);
        }
        let streams = Streams::default();
        let commands = match self.command {
            Some(command) => vec![command],
            None => session.commands()?.into_iter().map(|command| command.id).collect(),
        };
        let mut sinks = streams.outputs();
        for command in &commands {
            let is_last = commands.last() == Some(command);
            let until = if self.follow && is_last { Until::Closed } else { Until::Now };
            let mut reader = session.output(command, self.cursor.unwrap_or(0), until)?;
            loop {
                let written = match reader.next(Duration::MAX)? {
                    None => continue,
                    Some(Output::End(_)) => break,
                    Some(Output::Data { stream, bytes, cursor }) if self.json => {
                        let data = BASE64_STANDARD.encode(bytes);
                        let line = json!({"command": command, "stream": stream, "base64": data, "cursor": cursor});
                        sinks[0].write_all(format!("{line}\n").as_bytes())
                    }
                    Some(Output::Gap { lost_bytes, cursor }) if self.json => {
                        let line =
                            json!({"command": command, "lost_bytes": lost_bytes, "cursor": cursor});
                        sinks[0].write_all(format!("{line}\n").as_bytes())
                    }
                    Some(Output::Data { stream, bytes, .. }) => {
                        sinks[stream as usize].write_all(&bytes)
                    }
                    Some(Output::Gap { lost_bytes, cursor }) => {
                        output::warning(&format!(
                            "command {command}: {}",
                            output_lost(lost_bytes, cursor)
                        ));
                        Ok(())
                    }
                };
                if written.is_err() {
                    return streams.finish();
                }
            }
        }
        Ok(())
    }
}
