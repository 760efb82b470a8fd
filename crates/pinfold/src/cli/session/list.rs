//! `pinfold session ls`: lists sessions, or one session's commands.

use clap::Args;
use pinfold::{CommandInfo, Pinfold, Result, SessionInfo, SessionState};
use pinfold_model::ListFilter;
use pinfold_state::now_unix;
use serde::Serialize;
use serde_json::json;

use super::{despite_settings, find};
use crate::cli::output;

const COMMAND_WIDTH: usize = 60;

#[derive(Args)]
pub(in crate::cli) struct List {
    /// List this session's commands
    id: Option<String>,
    /// Include sessions that have ended and are not kept
    #[arg(short, long)]
    all: bool,
    /// List only the sessions of this task
    #[arg(long, value_name = "ID", conflicts_with = "id")]
    task_id: Option<String>,
    /// List only the sessions with this name
    #[arg(long, conflicts_with = "id")]
    name: Option<String>,
    /// List only the sessions that have this label, or with no value, any value for it
    #[arg(long, value_name = "KEY[=VALUE]", conflicts_with = "id")]
    label: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl List {
    pub(super) fn execute(self) -> Result<()> {
        let pinfold = despite_settings(Pinfold::open_default())?;
        if let Some(id) = &self.id {
            let heading = ["ID", "STATUS", "EXIT", "STARTED", "COMMAND"];
            return output::listing(
                self.json,
                heading,
                &find(&pinfold, id)?.commands()?,
                command_row,
            );
        }
        let filter = ListFilter::parse(self.name.as_deref(), &self.label)?;
        let mut sessions = pinfold.engine().sessions(None)?;
        sessions.retain(|session| self.all || session.keep || session.state != SessionState::Ended);
        sessions.retain(|session| filter.matches(session.name.as_deref(), &session.labels));
        sessions.retain(|session| self.task_id.is_none() || session.task_id == self.task_id);
        output::listing(
            self.json,
            ["ID", "NAME", "STATE", "STARTED", "LEFT", "AGENT", "IMAGE", "PROFILE", "PORTS"],
            &sessions,
            session_row,
        )
    }
}

fn session_row(session: &SessionInfo) -> [String; 9] {
    let now = now_unix();
    let ports = session.ports.iter().map(|port| format!("{}->{}", port.host, port.port));
    let (state, left) = match &session.outcome {
        Some(outcome) if session.keep => {
            (format!("kept ({})", json_name(outcome.status)), "-".to_owned())
        }
        Some(outcome) => (format!("ended ({})", json_name(outcome.status)), "-".to_owned()),
        None => (
            json_name(session.state),
            format!("{} min", session.expires_unix.saturating_sub(now) / 60),
        ),
    };
    [
        session.id.clone(),
        session.name.clone().unwrap_or("-".into()),
        state,
        output::ago(session.created_unix),
        left,
        session.agent.clone().unwrap_or("-".into()),
        session.image.rsplit_once('@').map_or(&*session.image, |(name, _)| name).to_owned(),
        session.profile.to_string(),
        Vec::from_iter(ports).join(","),
    ]
}

fn command_row(command: &CommandInfo) -> [String; 5] {
    [
        command.id.clone(),
        command.status.map_or("running".into(), json_name),
        command.exit_code.map_or("-".into(), |code| code.to_string()),
        output::ago(command.started_unix),
        command.command.join(" ").chars().take(COMMAND_WIDTH).collect(),
    ]
}

/// A status or a state as it is spelled in JSON.
fn json_name(value: impl Serialize) -> String {
    json!(value).as_str().unwrap_or_default().to_owned()
}
