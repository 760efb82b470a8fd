//! Runs a tool's manifest: its bundle and files go in, its needs are installed, and its files come out.

mod bundle;
mod in_process;
mod isolated;
mod outputs;
mod permissions;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use pinfold_engine::{Attachment, RunOptions};
use pinfold_manifest::{Link, Manifest, RunnerEngine, RunnerHandle, Template, Templates};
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
    /// The tool reads it on standard input, as JSON.
    pub input: serde_json::Map<String, Value>,
    /// The folder in which it may read and replace files. A tool that has any is refused without one.
    pub workspace: Option<PathBuf>,
    /// The hosts that it may ask for, besides those of `grants` and the policy's `allowed_hosts`.
    pub allow: Vec<EgressRule>,
    /// The secrets that it may use, besides its agent's.
    pub grants: Vec<SecretRef>,
    pub options: RunOptions,
}

impl Pinfold {
    /// Pinfold's own, with those of `templates.toml` in the state folder laid over them.
    pub fn templates(&self) -> Result<Templates> {
        let (mut templates, path) =
            (Templates::default(), self.engine.state().home().join("templates.toml"));
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            read => {
                let bytes = read.map_err(|error| Error::io("read", &path, error))?;
                templates.0.append(&mut document::parse(&path, &bytes, code::INVALID_CONFIG)?);
            }
        }
        Ok(templates)
    }

    /// Only the origins `vendor` and `host` are trusted.
    pub fn load_manifest(&self, path: &Path, origin: &str) -> Result<Tool> {
        let folder = path.parent().filter(|folder| *folder != "").unwrap_or(".".as_ref());
        let runners = self.engine.state().home().join("runners");
        let open = |link: Link| match link {
            Link::OptionalFile(file) if !folder.join(file).exists() => Ok(Vec::new()),
            Link::File(file) | Link::OptionalFile(file) => {
                read_inside(folder, file.as_ref(), Some(self.engine.state().home()))
            }
            Link::Ref(name) => {
                let mut files =
                    ["md", "yaml", "json"].map(|ending| format!("{name}.{ending}")).into_iter();
                let file = files.find(|file| runners.join(file).exists()).ok_or_else(|| {
                    let hint =
                        format!("the operator can write runners/{name}.yaml in the state folder");
                    Error::new(code::INVALID_MANIFEST, format!("there is no runner {name:?}"), hint)
                })?;
                read_inside(&runners, file.as_ref(), None)
            }
        };
        let mut manifest = Manifest::parse(path, &bundle::read_document(path)?, &open)?;
        let mut templates = self.templates()?;
        let runner = templates.define_runner(manifest.runner.clone())?.resolve_for_origin(origin);
        let template = runner.image.as_ref().and_then(|id| templates.0.remove(id));
        let is_unused =
            manifest.runner.image.is_some() || runner.needs.packages() != Default::default();
        if template.is_none() && is_unused {
            let warning = "only the sandbox engine uses `image` and installs `needs`";
            manifest.warnings.push(warning.to_owned());
        }
        if runner.downgraded {
            manifest.warnings.push(format!(
                "in-process is not for the origin {origin:?}, so it is a subprocess"
            ));
        }
        Ok(Tool { manifest, runner, template, folder: folder.to_owned() })
    }

    /// Blocks until the tool has ended. `build_log` gets the output of installing its needs.
    pub fn run_tool(
        &self,
        tool: &Tool,
        call: &ToolCall,
        attachment: Attachment,
        build_log: &mut (dyn Write + Send),
    ) -> Outcome {
        let ran = match tool.runner.engine {
            RunnerEngine::InProcess => self.call_function(tool, call, attachment),
            _ => self.run_isolated(tool, call, attachment, build_log),
        };
        ran.unwrap_or_else(|error| self.engine.refuse(&Job::default(), &call.options, error))
    }
}
