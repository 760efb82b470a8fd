//! `pinfold doctor`

use clap::Args;
use pinfold::{Pinfold, Result, Verdict};
use pinfold_engine::State;
use serde_json::json;

use super::output;

#[derive(Args)]
pub(super) struct Doctor {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Doctor {
    pub(super) fn execute(self) -> Result<u8> {
        pinfold_sandbox::enter_user_scope();
        let home = State::default_home()?;
        let pinfold = Pinfold::open(&home)?;
        let (checks, signer) =
            (pinfold.local().diagnose(pinfold.engine()), pinfold.engine().address());
        let home = home.display().to_string();
        if self.json {
            output::json(&json!({"state": home, "signer": signer, "checks": checks}))?;
        } else {
            let mut rows =
                vec![["state".into(), "ok".into(), home], ["signer".into(), "ok".into(), signer]];
            for check in &checks {
                let verdict = format!("{:?}", check.verdict).to_lowercase();
                rows.push([check.name.clone(), verdict, check.detail.clone()]);
                rows.extend(
                    check
                        .hint
                        .iter()
                        .map(|hint| [String::new(), String::new(), format!("fix: {hint}")]),
                );
            }
            output::table(&rows)?;
        }
        Ok(checks.iter().any(|check| check.verdict == Verdict::Failed).into())
    }
}
