//! Loads and runs a tool's manifest. Its needs are installed, its code and inputs are copied into a sandbox,
//! and its outputs are copied back.

mod bundle;
mod in_process;
mod isolated;
mod outputs;
mod permissions;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use pinfold_engine::{Attachment, RunOptions};
use pinfold_manifest::{LinkedFile, Manifest, RunnerEngine, RunnerHandle, Template, Templates};
use pinfold_model::{EgressRule, Error, Job, Outcome, Result, SecretRef, code, document};
use serde_json::Value;

use self::bundle::read_inside;
pub(crate) use self::in_process::Functions;
use crate::Pinfold;

/// A manifest, with its runner resolved for the origin that it came from.
#[derive(Debug, Clone)]
pub struct Tool {
    pub manifest: Manifest,
    pub runner: RunnerHandle,
    template: Option<Template>,
    folder: PathBuf,
}

/// One use of a [`Tool`].
#[derive(Debug, Clone, Default)]
pub struct ToolCall {
    /// The JSON object that the tool reads on standard input.
    pub input: serde_json::Map<String, Value>,
    /// The folder in which the tool may read and replace files. A tool that names files is refused without it.
    pub workspace: Option<PathBuf>,
    /// The hosts that the tool may ask for, besides those of `grants` and the policy's `allowed_hosts`.
    pub allow: Vec<EgressRule>,
    /// The secrets that the tool may use, besides its agent's.
    pub grants: Vec<SecretRef>,
    pub options: RunOptions,
}

impl Pinfold {
    /// The built-in templates, with any in the state folder's `templates.toml` added or replacing them.
    pub fn templates(&self) -> Result<Templates> {
        let mut templates = Templates::default();
        let path = self.engine.state().home().join("templates.toml");
        match fs::read(&path) {
            Ok(bytes) => {
                templates.0.append(&mut document::parse(&path, &bytes, code::INVALID_CONFIG)?)
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(Error::io("read", &path, error)),
        }
        Ok(templates)
    }

    /// Reads a manifest and resolves its runner. Only the origins `vendor` and `host` are trusted.
    #[tracing::instrument(level = "debug", skip_all, fields(path = %path.display()))]
    pub fn load_manifest(&self, path: &Path, origin: &str) -> Result<Tool> {
        let folder = path.parent().filter(|folder| *folder != "").unwrap_or(".".as_ref());
        let state = self.engine.state().home();
        let open = |link: LinkedFile| match link {
            LinkedFile::OptionalFile(file) if !folder.join(file).exists() => Ok(Vec::new()),
            LinkedFile::File(file) | LinkedFile::OptionalFile(file) => {
                read_inside(folder, file.as_ref(), Some(state))
            }
            LinkedFile::Ref(name) => read_named_runner(&state.join("runners"), name),
        };
        let mut manifest = Manifest::parse(path, &bundle::read_document(path)?, &open)?;
        let mut templates = self.templates()?;
        let runner = templates.define_runner(manifest.runner.clone())?.resolve_for_origin(origin);
        let template = runner.image.as_ref().and_then(|id| templates.0.remove(id));
        let asks_for_an_image =
            manifest.runner.image.is_some() || runner.needs.packages() != Default::default();
        if template.is_none() && asks_for_an_image {
            let warning = "only the sandbox engine uses `image` and installs `needs`";
            manifest.warnings.push(warning.to_owned());
        }
        Ok(Tool { manifest, runner, template, folder: folder.to_owned() })
    }

    /// Blocks until the tool has ended. `build_log` gets the output of installing its needs.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn run_tool(
        &self,
        tool: &Tool,
        call: &ToolCall,
        attachment: Attachment,
        build_log: &mut (dyn Write + Send),
    ) -> Outcome {
        let result = match tool.runner.engine {
            RunnerEngine::InProcess => self.call_function(tool, call, attachment),
            _ => self.run_isolated(tool, call, attachment, build_log),
        };
        result.unwrap_or_else(|error| self.engine.refuse(&Job::default(), &call.options, error))
    }
}

/// Reads the `runner` block that the operator has stored in `folder` under `name`.
fn read_named_runner(folder: &Path, name: &str) -> Result<Vec<u8>> {
    for extension in ["md", "yaml", "json"] {
        let file = format!("{name}.{extension}");
        if folder.join(&file).exists() {
            return read_inside(folder, file.as_ref(), None);
        }
    }
    let hint = format!("the operator can write runners/{name}.yaml in the state folder");
    Err(Error::new(code::INVALID_MANIFEST, format!("there is no runner {name:?}"), hint))
}
