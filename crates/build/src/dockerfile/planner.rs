//! Picks the stages that the result needs, fetches their images, and plans each in turn.
//!
//! A stage may refer only to stages above it. So one pass from the result upwards finds all that are needed, one pass
//! downwards plans them, and there can be no cycle.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use pinfold_engine::BuildChoices;
use pinfold_image::ARCHITECTURE;

use super::config::Configuration;
use super::error::{AtLine, LineError, Problem, Result};
use super::instruction::Instruction;
use super::limits::{Budget, Limit};
use super::stage::{Shared, StageState};
use super::values::{check_platform, image_reference};
use super::variables::{Scope, Variables, is_proxy_arg};
use super::{Dockerfile, Fetch, Written};
use crate::plan::{Files, Plan, Stage, Step};

/// Parsing a trigger makes several copies of its text, and a string of each word.
const PARSED_BYTES_PER_BYTE: usize = 32;

pub(super) struct Planner<'a, 'f> {
    file: &'a Dockerfile,
    choices: &'a BuildChoices,
    fetch: &'a mut Fetch<'f>,
    warn: &'a dyn Fn(String),
    /// By reference.
    images: HashMap<String, Rc<FetchedImage>>,
    /// The file's own instructions, and the triggers found so far.
    instruction_count: usize,
}

/// An image, or `scratch`.
struct FetchedImage {
    files: Files,
    config: Configuration,
}

enum Base {
    Image(Rc<FetchedImage>),
    /// By its number in the file.
    Stage(usize),
}

struct NeededStage {
    base: Base,
    /// The base's `ONBUILD` instructions, which run first.
    triggers: Vec<Written<Instruction>>,
}

/// The stages that are planned so far, by their numbers in the file, each with its index in the plan.
type PlannedStages<'a> = BTreeMap<usize, (usize, StageState<'a>)>;

impl<'a, 'f> Planner<'a, 'f> {
    pub(super) fn new(
        file: &'a Dockerfile,
        choices: &'a BuildChoices,
        fetch: &'a mut Fetch<'f>,
        warn: &'a dyn Fn(String),
    ) -> Self {
        let instruction_count = file.stages.iter().map(|stage| 1 + stage.instructions.len()).sum();
        Self { file, choices, fetch, warn, images: HashMap::new(), instruction_count }
    }

    /// `target` is the result's number in the file.
    pub(super) fn plan(mut self, target: usize) -> Result<Plan, LineError> {
        let shared = Shared {
            escape: self.file.escape,
            budget: &Budget::default(),
            build_args: &self.choices.build_args,
            global_args: &self.predefined_args(target),
        };
        let global_scope = self.global_scope(shared)?;
        let shared = Shared { global_args: &global_scope.args, ..shared };
        let needed = self.find_needed_stages(target, shared, &global_scope)?;
        self.warn_of_unused_args(&needed, shared);

        let mut stages = Vec::new();
        let mut planned = PlannedStages::new();
        for (number, needed) in &needed {
            let (stage, state) = self.plan_stage(*number, needed, shared, &planned)?;
            planned.insert(*number, (stages.len(), state));
            stages.push(stage);
        }
        let (_, result) = planned.remove(&target).expect("the target is a needed stage");
        let mut config = result.into_config();
        for (name, value) in &self.choices.labels {
            config.insert("Labels", name.clone(), value.as_str());
        }
        let config = config.into_json();
        let json_bytes = serde_json::to_vec(&config).map_or(usize::MAX, |json| json.len());
        Limit::ConfigBytes.check(json_bytes).at(self.file.stages[target].from.line)?;
        Ok(Plan { stages, config })
    }

    fn predefined_args(&self, target: usize) -> Variables {
        let mut args = Variables::default();
        let mut define = |name: &str, value: &str| {
            let given = self.choices.build_args.get(name);
            args.set(name, given.map_or(value, String::as_str).to_owned());
        };
        for side in ["BUILD", "TARGET"] {
            define(&format!("{side}PLATFORM"), &format!("linux/{ARCHITECTURE}"));
            define(&format!("{side}OS"), "linux");
            define(&format!("{side}OSVERSION"), "");
            define(&format!("{side}ARCH"), ARCHITECTURE);
            define(&format!("{side}VARIANT"), "");
        }
        define("TARGETSTAGE", self.file.stages[target].name().unwrap_or("default"));
        args
    }

    /// The variables that `FROM` can use.
    fn global_scope(&self, shared: Shared) -> Result<Scope, LineError> {
        let mut scope = Scope { args: shared.global_args.clone(), ..Scope::default() };
        for written in &self.file.global_args {
            for arg in &written.instruction {
                if let Some(value) = shared.arg_value(arg, &scope).at(written.line)? {
                    scope.args.set(&arg.name, value);
                }
            }
        }
        Ok(scope)
    }

    fn find_needed_stages(
        &mut self,
        target: usize,
        shared: Shared,
        global_scope: &Scope,
    ) -> Result<BTreeMap<usize, NeededStage>, LineError> {
        let mut needed = BTreeMap::new();
        let mut pending = BTreeSet::from([target]);
        while let Some(number) = pending.pop_last() {
            let stage = &self.file.stages[number];
            if let Some(written) = &stage.unsupported {
                return Err(Problem::Unsupported(written.instruction.clone())).at(written.line);
            }
            let line = stage.from.line;
            let base = self.find_base(number, shared, global_scope).at(line)?;
            let triggers = self.parse_triggers(&base, line, shared).at(line)?;
            if let Base::Stage(parent) = base {
                pending.insert(parent);
            }
            for written in triggers.iter().chain(&stage.instructions) {
                for source in written.instruction.sources() {
                    pending.extend(self.find_source_stage(source, number).at(written.line)?);
                }
            }
            needed.insert(number, NeededStage { base, triggers });
        }
        Ok(needed)
    }

    fn find_base(&mut self, number: usize, shared: Shared, global_scope: &Scope) -> Result<Base> {
        let from = &self.file.stages[number].from.instruction;
        let expander = shared.expander(global_scope);
        if let Some(platform) = &from.platform {
            check_platform(&expander.word(platform)?)?;
        }
        let name = expander.word(&from.base)?;
        if name.is_empty() {
            let cure = "declare its ARG above the first FROM, with a default or a `--build-arg`";
            return Err(Problem::invalid(format!("`{}` expands to nothing", from.base), cure));
        }
        match self.file.find_stage(&name, number) {
            Some(parent) => Ok(Base::Stage(parent)),
            None => self.fetch_image(&name).map(Base::Image),
        }
    }

    /// The stage that stage `reader` means by `from=NAME`, or `None` if it means an image.
    fn find_source_stage(&self, name: &str, reader: usize) -> Result<Option<usize>> {
        let count = self.file.stages.len();
        let number = name.parse().ok().or_else(|| self.file.find_stage(name, reader));
        let (cause, cure) = match number.or_else(|| self.file.find_stage(name, count)) {
            Some(number) if number >= count => ("does not exist", "stages are numbered from 0"),
            Some(number) if number > reader => ("is defined later", "move it above this stage"),
            Some(number) if number == reader => ("reads from itself", "name an earlier stage"),
            found => return Ok(found),
        };
        Err(Problem::invalid(format!("the stage `{name}` {cause}"), cure))
    }

    fn fetch_image(&mut self, name: &str) -> Result<Rc<FetchedImage>> {
        if name == "scratch" {
            let scratch = FetchedImage { files: Files::Empty, config: Configuration::empty() };
            return Ok(Rc::new(scratch));
        }
        let reference = image_reference(name)?;
        let key = reference.to_string();
        if let Some(known) = self.images.get(&key) {
            return Ok(known.clone());
        }
        let (image, config) = (self.fetch)(&reference)?;
        let config = Configuration::of_image(config);
        let image = Rc::new(FetchedImage { files: Files::Image(image), config });
        self.images.insert(key, image.clone());
        Ok(image)
    }

    fn parse_triggers(
        &mut self,
        base: &Base,
        line: u32,
        shared: Shared,
    ) -> Result<Vec<Written<Instruction>>> {
        let texts: Vec<&str> = match base {
            Base::Image(image) => image.config.list("OnBuild").collect(),
            Base::Stage(parent) => {
                let instructions = self.file.stages[*parent].instructions.iter();
                let triggers = instructions.filter_map(|written| match &written.instruction {
                    Instruction::OnBuild(text) => Some(text.as_str()),
                    _ => None,
                });
                triggers.collect()
            }
        };
        self.instruction_count += texts.len();
        Limit::Instructions.check(self.instruction_count)?;
        let parse = |text: &str| {
            shared.budget.spend(text.len() * PARSED_BYTES_PER_BYTE)?;
            let parsed = Instruction::parse_trigger(text, shared.escape);
            let (instruction, text) = parsed.map_err(|problem| problem.in_trigger(text))?;
            Ok(Written { line, text, instruction })
        };
        texts.into_iter().map(parse).collect()
    }

    fn warn_of_unused_args(&self, needed: &BTreeMap<usize, NeededStage>, shared: Shared) {
        let mut unused: BTreeSet<_> = self.choices.build_args.keys().map(String::as_str).collect();
        unused.retain(|name| shared.global_args.get(name).is_none() && !is_proxy_arg(name));
        for (number, stage) in needed {
            for written in stage.triggers.iter().chain(&self.file.stages[*number].instructions) {
                let Instruction::Arg(args) = &written.instruction else { continue };
                for arg in args {
                    unused.remove(arg.name.as_str());
                }
            }
        }
        for name in unused {
            (self.warn)(format!(
                "the build argument {name} is not used: no ARG in this build declares it"
            ));
        }
    }

    fn plan_stage<'s>(
        &mut self,
        number: usize,
        needed: &NeededStage,
        shared: Shared<'s>,
        planned: &PlannedStages<'s>,
    ) -> Result<(Stage, StageState<'s>), LineError> {
        let (file, warn) = (self.file, self.warn);
        let stage = &file.stages[number];
        let (base, state) = match &needed.base {
            Base::Image(image) => (image.files.clone(), StageState::new(shared, &image.config)),
            Base::Stage(parent) => (Files::Stage(planned[parent].0), planned[parent].1.inherit()),
        };
        let mut state = state.at(stage.from.line)?;
        let mut find_files = |name: &str| match self.find_source_stage(name, number)? {
            Some(source) => Ok(Files::Stage(planned[&source].0)),
            None => Ok(self.fetch_image(name)?.files.clone()),
        };
        let mut steps = Vec::new();
        for written in needed.triggers.iter().chain(&stage.instructions) {
            let warn = |warning| warn(format!("{}:{}: {warning}", file.name, written.line));
            let mut action = state.apply(&written.instruction, &mut find_files, &warn);
            if steps.len() < needed.triggers.len() {
                action = action.map_err(|problem| problem.in_trigger(&written.text));
            }
            steps.push(Step { origin: written.origin(), action: action.at(written.line)? });
        }
        let name = stage.name().map_or_else(|| number.to_string(), str::to_owned);
        Ok((Stage { name, from: stage.from.origin(), base, steps }, state))
    }
}
