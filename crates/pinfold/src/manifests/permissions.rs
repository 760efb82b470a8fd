//! Checks what a manifest asks of this machine. A manifest is untrusted, so it gets only what its caller allows.

use std::collections::BTreeMap;
use std::env;
use std::path::Path;

use pinfold_engine::Caller;
use pinfold_manifest::{CodeSource, FileBinding};
use pinfold_model::{EgressRule, Error, Job, Result, code};
use serde_json::{Value, json};

use super::{Tool, ToolCall};

impl Tool {
    /// The resolved runner as JSON, with the code, files, hosts, secrets and variables that the manifest
    /// asks for beside it.
    pub fn describe(&self) -> Value {
        let manifest = &self.manifest;
        let files = |bindings: &BTreeMap<String, FileBinding>| -> Value {
            bindings.iter().map(|(key, file)| (key.as_str(), json!({"path": file.path}))).collect()
        };
        let (stored, plain): (Vec<_>, Vec<_>) =
            manifest.secrets.iter().partition(|(_, secret)| secret.value.is_none());
        let stored = stored.into_iter().map(|(variable, secret)| match &secret.vault {
            Some(name) => (variable.as_str(), json!({"vault": name})),
            None => (variable.as_str(), json!({"oauth": secret.oauth})),
        });
        let mut described = json!(self.runner);
        described["code"] = self.local_code().into();
        described["inputsFiles"] = files(&manifest.inputs);
        described["outputsFiles"] = files(&manifest.outputs);
        described["network"] = json!({"egress": manifest.hosts()});
        described["secrets"] = stored.collect();
        described["variables"] = plain.into_iter().map(|(name, _)| name.as_str()).collect();
        described
    }

    /// Refuses the files and the hosts that neither the call nor the caller's policy names.
    pub(super) fn check_permissions(
        &self,
        job: &Job,
        call: &ToolCall,
        caller: Caller,
    ) -> Result<()> {
        let mut files = self.manifest.inputs.values().chain(self.manifest.outputs.values());
        // guard: manifest-files-need-a-workspace
        let lacks_workspace = call.workspace.is_none();
        if lacks_workspace && let Some(file) = files.next() {
            let more = match files.count() {
                0 => String::new(),
                count => format!(" and {count} more"),
            };
            return Err(denied(
                format!(
                    "the manifest asks for the file {:?}{more}, and has no workspace",
                    file.path
                ),
                "see them with `pinfold manifest resolve`, then name their folder with --workspace DIR",
            ));
        }
        self.check_code_folder(call)?;
        // A policy that allows any host is not consent to the hosts of an untrusted manifest.
        // guard: manifest-host-needs-consent
        let policy_lists_hosts = caller.rules().policy.allowed_hosts.is_some();
        let is_named = |host: &EgressRule| {
            call.allow.iter().any(|allowed| allowed.covers(host))
                || call.grants.iter().any(|grant| grant.destination == *host)
                || (policy_lists_hosts && caller.may_name(host))
        };
        match job.network.egress_rules.iter().find(|host| !is_named(host)) {
            Some(host) => Err(denied(
                format!("the manifest asks to reach {host}, which its caller has not allowed"),
                &format!("add --allow {host}, or list it in the policy's `allowed_hosts`"),
            )),
            None => Ok(()),
        }
    }

    /// The files beside a manifest count as its code. In a home folder, that would hand the tool a person's
    /// keys and documents, so the caller must name the folder.
    fn check_code_folder(&self, call: &ToolCall) -> Result<()> {
        let folder =
            self.folder.canonicalize().map_err(|error| Error::io("find", &self.folder, error))?;
        let workspace = call.workspace.as_ref().and_then(|path| path.canonicalize().ok());
        let is_named = workspace.is_some_and(|workspace| folder.starts_with(workspace));
        // guard: manifest-takes-no-home-folder
        if is_named || self.local_code().is_empty() || !is_or_contains_a_home(&folder) {
            return Ok(());
        }
        Err(denied(
            format!("the manifest would take its code from the home folder {}", folder.display()),
            "move the tool to a folder of its own, or name this one with --workspace",
        ))
    }

    /// The paths, from the manifest's folder, that are copied into the sandbox.
    fn local_code(&self) -> Vec<&str> {
        if self.manifest.code.is_empty() {
            return vec!["."];
        }
        let paths = self.manifest.code.iter().filter_map(|source| match source {
            CodeSource::Local { path, .. } => Some(path.as_str()),
            CodeSource::Inline { .. } => None,
        });
        paths.collect()
    }
}

/// Under sudo `$HOME` is root's, so the folders in `/home` count as well.
fn is_or_contains_a_home(folder: &Path) -> bool {
    let home = env::home_dir().and_then(|home| home.canonicalize().ok());
    home.is_some_and(|home| home.starts_with(folder))
        || folder.ancestors().take(2).any(|above| above == Path::new("/home"))
}

fn denied(message: String, hint: &str) -> Error {
    Error::new(code::POLICY_DENIED, message, hint)
}
