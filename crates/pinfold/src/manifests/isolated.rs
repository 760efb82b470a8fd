//! The `subprocess` and `sandbox` engines: a tool as a job.

use std::fs::File;
use std::io::{self, Cursor, Write};
use std::sync::{Mutex, PoisonError};

use pinfold_engine::{
    ArtifactSink, Attachment, Draft, Files, Notice, OutFolder, RunOptions, lock, new_job_id,
};
use pinfold_local::NEEDS_IMAGE;
use pinfold_manifest::{FILES_FOLDER, Manifest};
use pinfold_model::{
    Digest, ImageRef, Job, Outcome, Recipe, RegistryRef, Result, Status, WORKSPACE, code,
};
use serde_json::json;

use super::bundle::{Bundle, Tokens};
use super::{Tool, ToolCall};
use crate::Pinfold;

/// Puts each output beside its place, so that a tool that fails spoils no earlier result.
struct Outputs<'a> {
    manifest: &'a Manifest,
    workspace: OutFolder,
    tokens: &'a Tokens,
    drafts: Mutex<Vec<Draft>>,
}

impl Pinfold {
    pub(super) fn run_isolated(
        &self,
        tool: &Tool,
        call: &ToolCall,
        attachment: Attachment,
        build_log: &mut (dyn Write + Send),
    ) -> Result<Outcome> {
        let (manifest, engine, id) = (&tool.manifest, &self.engine, new_job_id());
        let workspace = call.workspace.clone().unwrap_or(".".into());
        let (mut job, tokens) = (self.tool_job(tool, call)?, Tokens::new(&id, manifest));
        let bundle = Bundle::gather(tool, &workspace, &tokens, engine.state().home())?;
        let needs = self.choose_image(tool, &bundle, &mut job, &call.options, build_log)?;
        let (log, control) = (Mutex::new(build_log), attachment.control.clone());
        let prepare = || {
            let Some((recipe, name)) = &needs else { return Ok(()) };
            let policy = engine.caller(call.options.agent.as_deref())?.rules().policy;
            let mut log = lock(&log);
            let mut builder = self.builder(&mut **log).within(policy, &control);
            builder.build_once(recipe, name, &|| (attachment.notify)(Notice::Building))
        };
        let mut input = call.input.clone();
        input.insert("_workflowFsRoot".into(), format!("{WORKSPACE}/{FILES_FOLDER}").into());
        let input = format!("{}\n", json!(input));
        let options = RunOptions { context: Some(Digest::of(&input)), ..call.options.clone() };
        let workspace = OutFolder::open(&workspace)?;
        let outputs = Outputs { manifest, workspace, tokens: &tokens, drafts: Mutex::default() };
        let notify = |notice| match notice {
            // Said by `publish`, in the manifest's own terms.
            Notice::Warning(text) if text.contains(FILES_FOLDER) => {}
            other => (attachment.notify)(other),
        };
        let staged = Attachment {
            stdin: Some(Box::new(Cursor::new(input))),
            stdout: Box::new(attachment.stdout),
            stderr: Box::new(attachment.stderr),
            prepare: Some(&prepare),
            stage: Some(&|files: &mut dyn Files| bundle.deliver(files)),
            artifacts: Some(&outputs),
            control: attachment.control,
            notify: &notify,
            terminal: None,
        };
        let mut outcome = engine.run_admitted(engine.admit(&id, &job, &options)?, staged);
        if outcome.status == Status::Completed {
            outputs.publish(&outcome, &|text| (attachment.notify)(Notice::Warning(text)));
        }
        let field = outcome.error.as_mut().and_then(|error| match error.code.as_str() {
            code::TIMED_OUT => Some((error, "timeout_ms")),
            code::OUT_OF_MEMORY => Some((error, "memory_mb")),
            _ => None,
        });
        let Some((error, field)) = field else { return Ok(outcome) };
        error.hint = format!("raise `{field}` in the runner's `limits`");
        Ok(engine.notary().sign_again(outcome))
    }

    /// A default that is above the caller's policy is lowered, as any job's is.
    fn tool_job(&self, Tool { manifest, runner, .. }: &Tool, call: &ToolCall) -> Result<Job> {
        let (rules, mut runner) =
            (self.engine.caller(call.options.agent.as_deref())?.rules(), runner.clone());
        let (caps, stated, policy) = (&mut runner.limits, manifest.caps(), rules.policy);
        if stated.timeout_ms.is_none() {
            caps.timeout_ms =
                caps.timeout_ms.min(policy.max_execution_time_secs.saturating_mul(1000));
        }
        if stated.memory_mb.is_none() {
            caps.memory_mb = caps.memory_mb.min(policy.max_memory_mb);
        }
        manifest.job(&runner, &[&call.grants, rules.secrets.unwrap_or_default()].concat())
    }

    /// Gives what must be built, and under which name, before the job can start.
    fn choose_image(
        &self,
        tool: &Tool,
        bundle: &Bundle,
        job: &mut Job,
        options: &RunOptions,
        log: &mut dyn Write,
    ) -> Result<Option<(Recipe, RegistryRef)>> {
        let Some(template) = &tool.template else { return Ok(None) };
        let recipe = template.recipe(&tool.runner.needs, bundle.lists()?);
        // Nothing is fetched for a job that policy would refuse.
        let layer = (!recipe.adds_nothing()).then(|| NEEDS_IMAGE.parse()).transpose()?;
        for image in [template.image.clone()].into_iter().chain(layer) {
            self.engine.check_policy(&Job { image, ..job.clone() }, options)?;
        }
        let mut builder = self.builder(log);
        if options.agent.is_none() {
            builder.ensure(&template.image)?;
        }
        let name = (!recipe.adds_nothing()).then(|| builder.needs_name(&recipe)).transpose()?;
        job.image = name.clone().map_or(template.image.clone(), ImageRef::Registry);
        Ok(name.map(|name| (recipe, name)))
    }
}

impl Outputs<'_> {
    fn publish(self, outcome: &Outcome, warn: &dyn Fn(String)) {
        for draft in self.drafts.into_inner().unwrap_or_else(PoisonError::into_inner) {
            draft.publish().unwrap_or_else(|error| warn(error.message));
        }
        for key in self.manifest.outputs.keys() {
            if outcome.artifacts.iter().all(|own| own.path != format!("{FILES_FOLDER}/{key}")) {
                warn(format!("the tool did not write its output {key:?}"));
            }
        }
    }
}

impl ArtifactSink for Outputs<'_> {
    fn create(&self, path: &str, _: bool) -> io::Result<File> {
        let binding = path.split_once('/').and_then(|(_, key)| self.manifest.outputs.get(key));
        let binding = binding.ok_or_else(|| io::Error::other("an output must be one file"))?;
        let (file, draft) = self.workspace.draft(&self.tokens.fill(&binding.path))?;
        lock(&self.drafts).push(draft);
        Ok(file)
    }
}
