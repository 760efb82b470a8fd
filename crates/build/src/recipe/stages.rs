//! Turns a recipe into a plan.

use std::fs;

use pinfold_config::PackageSettings;
use pinfold_image::{ImageConfig, ImageStore, change_config};
use pinfold_model::{Error, Recipe, RecipeFile, Result};
use serde_json::Map;

use super::script::Script;
use super::{bootstrap, config, packages};
use crate::plan::{Action, BaseImage, Copy, CopySource, Files, Origin, Plan, Stage, Step};

/// Also gives the actions that the recipe's script will announce. `base` is `None` for a bootstrap.
pub(super) fn plan(
    recipe: &Recipe,
    base: Option<BaseImage>,
    sources: &PackageSettings,
    store: &ImageStore,
) -> Result<(Plan, Vec<String>)> {
    let (mut stages, base_config, whole_config) = match base {
        Some(base) => {
            let (config, whole) = (base.image.config.clone(), store.whole_config(&base.image)?);
            (vec![stage("recipe", Files::Image(base), Vec::new())], config, whole)
        }
        None => (bootstrap::stages(sources)?, ImageConfig::default(), Map::new()),
    };
    let installations = packages::installations(recipe);
    let config = config::configure(base_config.clone(), recipe, &installations);

    // The lines can use the programs that have just been installed.
    let mut line_variables = recipe.env.clone();
    if let Some(path) = config::variable(&config, "PATH") {
        line_variables.insert("PATH".to_owned(), path.to_owned());
    }
    let script = Script::of_recipe(&installations, &recipe.run, line_variables);

    let steps = &mut stages.last_mut().expect("there is a stage").steps;
    if !recipe.files.is_empty() {
        let files = recipe.files.iter().map(|(path, file)| placed_file(path, file));
        steps.push(copy_to_top("write the files", None, files.collect::<Result<_>>()?));
    }
    if !script.actions.is_empty() {
        let run = script.to_run(&base_config.env, sources);
        steps.push(step("install the packages and run the lines", Action::Run(run)));
    }
    steps.push(step("apply the recipe's settings", Action::Configure));
    let config = change_config(whole_config, &base_config, &config);
    Ok((Plan { stages, config }, script.actions))
}

pub(super) fn stage(name: &str, base: Files, steps: Vec<Step>) -> Stage {
    let start = match &base {
        Files::Image(base) => base.reference.to_string(),
        Files::Host => "host".to_owned(),
        Files::Empty | Files::Stage(_) => "nothing".to_owned(),
    };
    let from = Origin { line: None, text: format!("start from {start}") };
    Stage { name: name.to_owned(), from, base, steps }
}

/// `text` completes "cannot".
pub(super) fn step(text: &str, action: Action) -> Step {
    Step { origin: Origin { line: None, text: text.to_owned() }, action }
}

pub(super) fn copy_to_top(text: &str, from: Option<Files>, sources: Vec<CopySource>) -> Step {
    let copy = Copy {
        from,
        sources,
        destination: "/".to_owned(),
        owner: None,
        mode: None,
        is_linked: false,
        keeps_parents: false,
        excludes: Vec::new(),
        unpacks: false,
    };
    step(text, Action::Copy(copy))
}

fn placed_file(path: &str, file: &RecipeFile) -> Result<CopySource> {
    let contents = match &file.from {
        Some(from) => fs::read(from).map_err(|error| Error::io("read", from, error))?,
        None => file.content.clone().unwrap_or_default().into_bytes(),
    };
    let mode = if file.executable { 0o755 } else { 0o644 };
    Ok(CopySource::Placed { path: path.to_owned(), contents, mode })
}
