//! `pinfold doctor`, which says what this machine can enforce, and how to fix the rest.

use clap::Args;
use pinfold::{CheckStatus, DoctorCheck, Pinfold, Result};
use pinfold_state::State;
use serde_json::json;

use super::output;

#[derive(Args)]
pub(super) struct DoctorCommand {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl DoctorCommand {
    pub(super) fn execute(self) -> Result<u8> {
        pinfold_sandbox::enter_user_scope();
        let home = State::default_home()?;
        let pinfold = Pinfold::open(&home)?;
        let checks = pinfold.local().diagnose(pinfold.engine());
        let signer = pinfold.engine().address();
        let home = home.display().to_string();
        if self.json {
            output::json(&json!({"state": home, "signer": signer, "checks": checks}))?;
        } else {
            print_table(home, signer, &checks)?;
        }
        let has_failed = checks.iter().any(|check| check.verdict == CheckStatus::Failed);
        Ok(has_failed.into())
    }
}

fn print_table(home: String, signer: String, checks: &[DoctorCheck]) -> Result<()> {
    let mut rows =
        vec![["state".into(), "ok".into(), home], ["signer".into(), "ok".into(), signer]];
    for check in checks {
        let status = format!("{:?}", check.verdict).to_lowercase();
        rows.push([check.name.clone(), status, check.detail.clone()]);
        if let Some(hint) = &check.hint {
            rows.push([String::new(), String::new(), format!("fix: {hint}")]);
        }
    }
    output::table(&rows)
}
