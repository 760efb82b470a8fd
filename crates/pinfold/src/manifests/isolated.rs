//! The `subprocess` and `sandbox` engines, which run a tool as a job.

use std::io::{self, Cursor, Write};

use parking_lot::Mutex;
use pinfold_build::NeedsImage;
use pinfold_engine::{
    ArtifactSink, Attachment, BuildEvent, BuildObserver, Files, Notice, RunOptions,
};
use pinfold_manifest::{FILES_FOLDER, Manifest, TSX};
use pinfold_model::{
    Digest, Error, ImageRef, Job, Outcome, RegistryRef, Result, Status, WORKSPACE, code,
};
use pinfold_state::new_id;
use serde_json::json;

use super::bundle::{Bundle, PathTokens};
use super::outputs::OutputFiles;
use super::{Tool, ToolCall};
use crate::Pinfold;

/// Where `npm install` leaves tsx in a tool's own folder.
const BUNDLED_TSX: &str = "node_modules/.bin/tsx";

impl Pinfold {
    pub(super) fn run_isolated(
        &self,
        tool: &Tool,
        call: &ToolCall,
        attachment: Attachment,
        build_log: &mut (dyn Write + Send),
    ) -> Result<Outcome> {
        let manifest = &tool.manifest;
        let engine = &self.engine;
        let workspace = call.workspace.as_deref();
        let state = engine.state().home();
        let id = new_id();
        let tokens = PathTokens::new(&id, manifest);
        let mut job = self.tool_job(tool, call)?;
        let caller = engine.caller(call.options.agent.as_deref())?;
        tool.check_permissions(&job, call, caller)?;
        let bundle = Bundle::gather(tool, workspace, &tokens, state)?;
        let outputs = workspace.map(|folder| OutputFiles::open(manifest, folder, &tokens, state));
        let outputs = outputs.transpose()?;
        let program = job.command.as_mut().and_then(|command| command.first_mut());
        if let Some(program) =
            program.filter(|program| *program == TSX && bundle.contains(BUNDLED_TSX))
        {
            *program = format!("./{BUNDLED_TSX}");
        }
        let log = Mutex::new(build_log);
        let control = attachment.control.clone();
        let report = |event: BuildEvent| match event {
            BuildEvent::Notice(notice) => (attachment.notify)(notice),
            // A build goes on even if nobody reads its log.
            other => drop(write_to_log(&mut **log.lock(), &other)),
        };
        let observer = BuildObserver { report: &report, control: &control };
        let needs = self.choose_image(tool, &bundle, &mut job, &call.options, observer)?;

        let prepare = || {
            let Some(needs) = &needs else { return Ok(()) };
            let builder = self.recipe_builder(observer).within(caller);
            builder.provide_needs(needs, &|| (attachment.notify)(Notice::Building))
        };
        let mut input = call.input.clone();
        input.insert("_workflowFsRoot".into(), format!("{WORKSPACE}/{FILES_FOLDER}").into());
        let input = format!("{}\n", json!(input));
        let options = RunOptions { context: Some(Digest::of(&input)), ..call.options.clone() };
        let notify = |notice| match notice {
            // `OutputFiles::publish` warns of a missing output itself, in the manifest's own terms.
            Notice::NoArtifactMatches { .. } => {}
            other => (attachment.notify)(other),
        };
        let staged = Attachment {
            stdin: Some(Box::new(Cursor::new(input))),
            stdout: Box::new(attachment.stdout),
            stderr: Box::new(attachment.stderr),
            prepare: Some(&prepare),
            stage: Some(&|files: &mut dyn Files| bundle.copy_into(files)),
            artifacts: outputs.as_ref().map(|outputs| outputs as &dyn ArtifactSink),
            control: attachment.control,
            notify: &notify,
            terminal: None,
        };
        let mut outcome = engine.run_admitted(engine.admit(&id, &job, &options)?, staged);
        let warn = |text| (attachment.notify)(Notice::Warning(text));
        if let Some(outputs) = outputs.filter(|_| outcome.status == Status::Completed)
            && let Err(error) = outputs.publish(&outcome, &warn)
        {
            outcome.status = Status::Failed;
            outcome.error = Some(error);
        } else if let Some(error) = &mut outcome.error
            && let Some(hint) = manifest_hint(manifest, error)
        {
            error.hint = hint.into();
        } else {
            return Ok(outcome);
        }
        Ok(engine.signer().sign_again(outcome))
    }

    /// The tool's job. A default limit that is above the caller's policy is lowered, as any job's is.
    fn tool_job(&self, Tool { manifest, runner, .. }: &Tool, call: &ToolCall) -> Result<Job> {
        let rules = self.engine.caller(call.options.agent.as_deref())?.rules();
        let policy = rules.policy;
        let stated = manifest.caps();
        let mut runner = runner.clone();
        let caps = &mut runner.limits;
        if stated.timeout_ms.is_none() {
            caps.timeout_ms =
                caps.timeout_ms.min(policy.max_execution_time_secs.saturating_mul(1000));
        }
        if stated.memory_mb.is_none() {
            caps.memory_mb = caps.memory_mb.min(policy.max_memory_mb);
        }
        if stated.ephemeral_storage_mb.is_none() {
            caps.ephemeral_storage_mb = caps.ephemeral_storage_mb.min(policy.max_disk_mb);
        }
        manifest.job(&runner, &[&call.grants, rules.secrets.unwrap_or_default()].concat())
    }

    /// Sets the job's image. Returns the image with the tool's needs, if one must be built before the job starts.
    #[tracing::instrument(level = "debug", skip_all)]
    fn choose_image(
        &self,
        tool: &Tool,
        bundle: &Bundle,
        job: &mut Job,
        options: &RunOptions,
        observer: BuildObserver,
    ) -> Result<Option<NeedsImage>> {
        let Some(template) = &tool.template else { return Ok(None) };
        let recipe = template.recipe(&tool.runner.needs, bundle.package_lists()?);
        // Nothing is fetched for a job that policy would refuse.
        let layer = (!recipe.adds_nothing()).then(|| RegistryRef::NEEDS.parse()).transpose()?;
        for image in [template.image.clone()].into_iter().chain(layer) {
            self.engine.check_policy(&Job { image, ..job.clone() }, options)?;
        }
        let builder = self.recipe_builder(observer);
        if options.agent.is_none() {
            builder.ensure(&template.image)?;
        }
        if recipe.adds_nothing() {
            job.image = template.image.clone();
            return Ok(None);
        }
        let needs = builder.plan_needs(&template.image, recipe, options)?;
        job.image = ImageRef::Registry(needs.name.clone());
        Ok(Some(needs))
    }
}

fn write_to_log(log: &mut dyn Write, event: &BuildEvent) -> io::Result<()> {
    match event {
        BuildEvent::Started(step) => writeln!(log, "==> {}", step.text),
        BuildEvent::Output(_, bytes) => log.write_all(bytes),
        _ => Ok(()),
    }
}

/// The cure in the manifest's own terms, where a job's hint would name a flag.
fn manifest_hint(manifest: &Manifest, error: &Error) -> Option<&'static str> {
    match error.code.as_str() {
        code::TIMED_OUT => Some("raise `timeout_ms` in the runner's `limits`"),
        code::OUT_OF_MEMORY => Some("raise `memory_mb` in the runner's `limits`"),
        code::COMMAND_NOT_FOUND if manifest.runs_typescript() => Some(
            "TypeScript needs tsx: use `engine: sandbox` with `needs: {npm: [tsx]}`, \
             or run `npm install tsx` in the tool's folder",
        ),
        _ => None,
    }
}
