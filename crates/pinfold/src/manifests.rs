//! Runs a tool's manifest: its bundle and files go in, its needs are installed, and its files come out.

mod bundle;
mod in_process;

use std::fs::{self, File};
use std::io::{self, Cursor, Write};
use std::path::{Path, PathBuf};

use pinfold_engine::{ArtifactSink, Attachment, Files, Notice, OutFolder, RunOptions, new_job_id};
use pinfold_local::NEEDS_IMAGE;
use pinfold_manifest::{
    FILES_FOLDER, Link, Manifest, RunnerEngine, RunnerHandle, Template, Templates,
};
use pinfold_model::{Digest, Error, Job, Outcome, Result, SecretRef, WORKSPACE, code, document};
use serde_json::{Value, json};

use self::bundle::{Bundle, Tokens, read_inside};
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
    /// What the paths of its files are from. By default, the current folder.
    pub workspace: Option<PathBuf>,
    /// The secrets that it may use, besides its agent's.
    pub grants: Vec<SecretRef>,
    pub options: RunOptions,
}

/// Puts each output where the manifest says.
struct Outputs<'a> {
    manifest: &'a Manifest,
    workspace: OutFolder,
    tokens: &'a Tokens,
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
            Link::File(file) => read_inside(folder, file.as_ref()),
            Link::Ref(name) => {
                let mut files =
                    ["md", "yaml", "json"].map(|ending| format!("{name}.{ending}")).into_iter();
                let file = files.find(|file| runners.join(file).exists()).ok_or_else(|| {
                    let hint =
                        format!("the operator can write runners/{name}.yaml in the state folder");
                    Error::new(code::INVALID_MANIFEST, format!("there is no runner {name:?}"), hint)
                })?;
                read_inside(&runners, file.as_ref())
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
        build_log: &mut dyn Write,
    ) -> Outcome {
        let ran = match tool.runner.engine {
            RunnerEngine::InProcess => self.call_function(tool, call, attachment),
            _ => self.run_isolated(tool, call, attachment, build_log),
        };
        ran.unwrap_or_else(|error| self.engine.refuse(&Job::default(), &call.options, error))
    }

    fn run_isolated(
        &self,
        tool: &Tool,
        call: &ToolCall,
        attachment: Attachment,
        build_log: &mut dyn Write,
    ) -> Result<Outcome> {
        let (Tool { manifest, runner, .. }, engine, id) = (tool, &self.engine, new_job_id());
        let own = engine.caller(call.options.agent.as_deref())?.rules().secrets.unwrap_or_default();
        let mut job = manifest.job(runner, &[&call.grants[..], own].concat())?;
        let (workspace, tokens) =
            (call.workspace.clone().unwrap_or(".".into()), Tokens::new(&id, manifest));
        let bundle = Bundle::gather(tool, &workspace, &tokens, engine.state().home())?;
        if let Some(template) = &tool.template {
            let recipe = bundle.add_lists(template.recipe(&runner.needs))?;
            // Nothing is built for a job that would be refused.
            let layer = (!recipe.adds_nothing()).then(|| NEEDS_IMAGE.parse()).transpose()?;
            for image in [template.image.clone()].into_iter().chain(layer) {
                engine.check_policy(&Job { image, ..job.clone() }, &call.options)?;
            }
            job.image = self.builder(build_log).build_once(&recipe)?;
        }
        let mut input = call.input.clone();
        input.insert("_workflowFsRoot".into(), format!("{WORKSPACE}/{FILES_FOLDER}").into());
        let input = format!("{}\n", json!(input));
        let options = RunOptions { context: Some(Digest::of(&input)), ..call.options.clone() };
        let outputs =
            Outputs { manifest, workspace: OutFolder::open(&workspace)?, tokens: &tokens };
        let notify = |notice| match notice {
            // Said below, in the manifest's own terms.
            Notice::Warning(text) if text.contains(FILES_FOLDER) => {}
            other => (attachment.notify)(other),
        };
        let staged = Attachment {
            stdin: Some(Box::new(Cursor::new(input))),
            stdout: Box::new(attachment.stdout),
            stderr: Box::new(attachment.stderr),
            stage: Some(&|files: &mut dyn Files| bundle.deliver(files)),
            artifacts: Some(&outputs),
            control: attachment.control,
            notify: &notify,
            terminal: None,
        };
        let outcome = engine.run_admitted(engine.admit(&id, &job, &options)?, staged);
        let came = |key: &&String| {
            outcome.artifacts.iter().any(|own| own.path == format!("{FILES_FOLDER}/{key}"))
        };
        for key in manifest.outputs.keys().filter(|key| outcome.exit_code.is_some() && !came(key)) {
            (attachment.notify)(Notice::Warning(format!(
                "the tool did not write its output {key:?}"
            )));
        }
        Ok(outcome)
    }
}

impl ArtifactSink for Outputs<'_> {
    fn create(&self, path: &str, _: bool) -> io::Result<File> {
        let binding = path.split_once('/').and_then(|(_, key)| self.manifest.outputs.get(key));
        let binding = binding.ok_or_else(|| io::Error::other("an output must be one file"))?;
        self.workspace.create(&self.tokens.fill(&binding.path), false)
    }
}
