//! These tests plan from `scratch`. What needs a real base image is in the behaviour tests.

mod configuration;
mod expansion;
mod limits;
mod stages;
mod steps;
mod syntax;

use std::cell::RefCell;

use pinfold_engine::BuildChoices;
use pinfold_model::{Error, ImageRef, Result, code};
use serde_json::Value;

use super::Dockerfile;
use crate::plan::{Action, Copy, Plan, Run};

/// No image can be fetched, and the error says which was asked for.
fn plan_and_warnings(text: &[u8], choices: &BuildChoices) -> Result<(Plan, Vec<String>)> {
    let warnings = RefCell::new(Vec::new());
    let mut fetch =
        |image: &ImageRef| Err(Error::new(code::IMAGE_NOT_FOUND, image.to_string(), "pull it"));
    let dockerfile = Dockerfile::parse("Dockerfile", text)?;
    let plan = dockerfile.plan(choices, &mut fetch, &|text| warnings.borrow_mut().push(text))?;
    Ok((plan, warnings.into_inner()))
}

fn try_plan(text: &str, choices: &BuildChoices) -> Result<Plan> {
    plan_and_warnings(text.as_bytes(), choices).map(|(plan, _)| plan)
}

#[track_caller]
fn plan(text: &str) -> Plan {
    try_plan(text, &BuildChoices::default()).unwrap()
}

fn with_args(args: &[(&str, &str)]) -> BuildChoices {
    let build_args = args.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    BuildChoices { build_args: build_args.collect(), ..BuildChoices::default() }
}

/// A Dockerfile in which `instructions` start on line 2.
fn from_scratch(instructions: &str) -> String {
    format!("FROM scratch\n{instructions}")
}

/// The `config` object that the instructions leave.
#[track_caller]
fn config(instructions: &str) -> Value {
    plan(&from_scratch(instructions)).config["config"].take()
}

fn last_action(mut plan: Plan) -> Action {
    plan.stages.pop().unwrap().steps.pop().unwrap().action
}

#[track_caller]
fn last_run(plan: Plan) -> Run {
    match last_action(plan) {
        Action::Run(run) => run,
        other => panic!("{other:?}"),
    }
}

#[track_caller]
fn run(instructions: &str) -> Run {
    last_run(plan(&from_scratch(instructions)))
}

#[track_caller]
fn copy(instructions: &str) -> Copy {
    match last_action(plan(&from_scratch(instructions))) {
        Action::Copy(copy) => copy,
        other => panic!("{other:?}"),
    }
}

/// Checks the error's code, and gives its message and hint.
#[track_caller]
fn refusal(text: &str, code: &str) -> String {
    let error = try_plan(text, &BuildChoices::default()).map(drop).unwrap_err();
    assert_eq!(error.code, code, "{error}");
    format!("{error}; {}", error.hint)
}

/// Checks that each instruction is refused with its line, and with these words in the message or the hint.
#[track_caller]
fn assert_refused(code: &str, cases: &[(&str, &str)]) {
    for (instruction, expected) in cases {
        let text = refusal(&from_scratch(instruction), code);
        assert!(
            text.starts_with("Dockerfile:2: ") && text.contains(expected),
            "{instruction}: {text}"
        );
    }
}
