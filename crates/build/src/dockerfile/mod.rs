//! Reads a Dockerfile, and plans its build. Nothing here does any I/O.
//!
//! `statement` cuts the text into statements, and `instruction` checks the form of each. `planner` picks the stages
//! that the result needs, and `stage` follows the instructions of each, expanding variables as it goes.

mod config;
mod copy;
mod error;
mod expand;
mod flags;
mod healthcheck;
mod instruction;
mod limits;
mod mount;
mod pattern;
mod planner;
mod run;
mod stage;
mod statement;
#[cfg(test)]
mod tests;
mod values;
mod variables;
mod words;

use std::path::Path;

use pinfold_engine::BuildChoices;
use pinfold_model::{ImageRef, Result, code, document};
use serde_json::{Map, Value};

use self::error::{AtLine, LineError, Problem, Unsupported};
use self::instruction::{ArgDeclaration, FromInstruction, Instruction};
use self::limits::Limit;
use self::planner::Planner;
use self::statement::Statements;
use crate::plan::{BaseImage, Origin, Plan};

/// Fetches an image, and gives it with its whole OCI configuration.
pub(crate) type Fetch<'a> = dyn FnMut(&ImageRef) -> Result<(BaseImage, Map<String, Value>)> + 'a;

/// A Dockerfile whose instructions and flags have been checked, in every stage.
#[derive(Debug)]
pub(crate) struct Dockerfile {
    name: String,
    escape: char,
    /// The `ARG` instructions above the first `FROM`.
    global_args: Vec<Written<Vec<ArgDeclaration>>>,
    /// There is at least one.
    stages: Vec<WrittenStage>,
}

#[derive(Debug)]
struct WrittenStage {
    from: Written<FromInstruction>,
    instructions: Vec<Written<Instruction>>,
    /// Its first instruction that Docker would accept and Pinfold cannot follow. It fails a build that needs the stage.
    unsupported: Option<Written<Unsupported>>,
}

/// An instruction, with its place in the file.
#[derive(Debug)]
struct Written<T> {
    line: u32,
    /// For progress and the image's history.
    text: String,
    instruction: T,
}

impl<T> Written<T> {
    fn origin(&self) -> Origin {
        Origin { line: Some(self.line), text: self.text.clone() }
    }
}

impl Dockerfile {
    /// `name` is what errors call the file.
    #[tracing::instrument(name = "parse_dockerfile", level = "debug", skip_all)]
    pub(crate) fn parse(name: &str, bytes: &[u8]) -> Result<Self> {
        Limit::FileBytes.check(bytes.len()).map_err(|problem| problem.in_file(name))?;
        let text = document::decode(Path::new(name), bytes, code::INVALID_DOCKERFILE)?;
        let dockerfile = Self::parse_text(name, &text).map_err(|error| error.in_file(name))?;
        if dockerfile.stages.is_empty() {
            let problem = Problem::invalid("there is no FROM", "start the file with `FROM IMAGE`");
            return Err(problem.in_file(name));
        }
        Ok(dockerfile)
    }

    fn parse_text(name: &str, text: &str) -> Result<Self, LineError> {
        let statements = Statements::of_file(text)?;
        let escape = statements.escape();
        let mut global_args = Vec::new();
        let mut stages: Vec<WrittenStage> = Vec::new();
        for (index, statement) in statements.enumerate() {
            let statement = statement?;
            let (line, text) = (statement.line, statement.summary());
            Limit::Instructions.check(index + 1).at(line)?;
            if statement.keyword == "FROM" {
                Limit::Stages.check(stages.len() + 1).at(line)?;
                let instruction = FromInstruction::parse(statement).at(line)?;
                let from = Written { line, text, instruction };
                stages.push(WrittenStage { from, instructions: Vec::new(), unsupported: None });
                continue;
            }
            match (Instruction::parse(statement, escape), stages.last_mut()) {
                (Err(Problem::Unsupported(instruction)), Some(stage)) => {
                    stage.unsupported.get_or_insert(Written { line, text, instruction });
                }
                (Err(problem), _) => return Err(problem).at(line),
                (Ok(instruction), Some(stage)) => {
                    stage.instructions.push(Written { line, text, instruction });
                }
                (Ok(Instruction::Arg(instruction)), None) => {
                    global_args.push(Written { line, text, instruction });
                }
                (Ok(_), None) => {
                    let cause = "only ARG may come before the first FROM";
                    return Err(Problem::invalid(cause, "put `FROM IMAGE` above it")).at(line);
                }
            }
        }
        Ok(Self { name: name.to_owned(), escape, global_args, stages })
    }

    /// `fetch` is called once for each image that a needed stage names.
    #[tracing::instrument(name = "plan_dockerfile", level = "debug", skip_all)]
    pub(crate) fn plan(
        &self,
        choices: &BuildChoices,
        fetch: &mut Fetch,
        warn: &dyn Fn(String),
    ) -> Result<Plan> {
        let target = self.find_target(choices.target.as_deref());
        let target = target.map_err(|problem| problem.in_file(&self.name))?;
        let planner = Planner::new(self, choices, fetch, warn);
        planner.plan(target).map_err(|error| error.in_file(&self.name))
    }

    fn find_target(&self, target: Option<&str>) -> Result<usize, Problem> {
        let count = self.stages.len();
        let Some(target) = target.filter(|target| !target.is_empty()) else {
            return Ok(count - 1);
        };
        let by_number = target.parse().ok().filter(|number| *number < count);
        by_number.or_else(|| self.find_stage(target, count)).ok_or_else(|| {
            let names: Vec<_> = self.stages.iter().filter_map(WrittenStage::name).collect();
            if names.is_empty() {
                let cause = format!("unknown target stage `{target}`");
                return Problem::invalid(cause, "name a stage with `FROM IMAGE AS NAME`");
            }
            Problem::unknown("target stage", target, &names)
        })
    }

    /// The last of the first `count` stages that has this name.
    fn find_stage(&self, name: &str, count: usize) -> Option<usize> {
        let has_name = |stage: &WrittenStage| {
            stage.name().is_some_and(|known| known.eq_ignore_ascii_case(name))
        };
        self.stages[..count].iter().rposition(has_name)
    }
}

impl WrittenStage {
    fn name(&self) -> Option<&str> {
        self.from.instruction.name.as_deref()
    }
}
