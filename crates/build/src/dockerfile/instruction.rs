//! The instructions, with their form checked and their variables not yet expanded.

use serde_json::Value;

use super::copy::CopyInstruction;
use super::error::{Problem, Result};
use super::healthcheck;
use super::run::RunInstruction;
use super::statement::{Statement, Statements};
use super::words::{json_list, split_at_space, words};

/// Progress repeats the name with every step.
const MAX_STAGE_NAME_BYTES: usize = 255;

const KEYWORDS: [&str; 18] = [
    "ADD",
    "ARG",
    "CMD",
    "COPY",
    "ENTRYPOINT",
    "ENV",
    "EXPOSE",
    "FROM",
    "HEALTHCHECK",
    "LABEL",
    "MAINTAINER",
    "ONBUILD",
    "RUN",
    "SHELL",
    "STOPSIGNAL",
    "USER",
    "VOLUME",
    "WORKDIR",
];

#[derive(Debug)]
pub(super) struct FromInstruction {
    pub(super) base: String,
    /// In lower case.
    pub(super) name: Option<String>,
    pub(super) platform: Option<String>,
}

/// Any instruction but `FROM`.
#[derive(Debug)]
pub(super) enum Instruction {
    Arg(Vec<ArgDeclaration>),
    Cmd(Command),
    /// `COPY` or `ADD`.
    Copy(CopyInstruction),
    Entrypoint(Command),
    Env(Vec<(String, String)>),
    Expose(Vec<String>),
    /// As an image's configuration holds it.
    Healthcheck(Value),
    Label(Vec<(String, String)>),
    Maintainer(String),
    /// The trigger's text.
    OnBuild(String),
    Run(RunInstruction),
    Shell(Vec<String>),
    StopSignal(String),
    User(String),
    Volume(Vec<String>),
    Workdir(String),
}

#[derive(Debug)]
pub(super) struct ArgDeclaration {
    pub(super) name: String,
    pub(super) default: Option<String>,
}

#[derive(Debug)]
pub(super) enum Command {
    /// The JSON form: a program and its arguments.
    Exec(Vec<String>),
    /// A line for the stage's shell.
    Shell(String),
}

impl Command {
    pub(super) fn parse(text: &str) -> Result<Self> {
        Ok(json_list(text)?.map_or_else(|| Self::Shell(text.to_owned()), Self::Exec))
    }
}

impl FromInstruction {
    pub(super) fn parse(statement: Statement) -> Result<Self> {
        statement.flags.allow_only("FROM", &["--platform"])?;
        let (base, name) = match statement.arguments.split_whitespace().collect::<Vec<_>>()[..] {
            [base] => (base, None),
            [base, word, name] if word.eq_ignore_ascii_case("as") => {
                (base, Some(stage_name(name)?))
            }
            _ => {
                let cure = "write `FROM IMAGE [AS NAME]`, and put a comment on a line of its own";
                return Err(Problem::invalid("FROM takes an image and an optional name", cure));
            }
        };
        Ok(Self { base: base.to_owned(), name, platform: statement.flags.value("--platform")? })
    }
}

fn stage_name(name: &str) -> Result<String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(is_allowed)
        && name.len() <= MAX_STAGE_NAME_BYTES
    {
        return Ok(name.to_ascii_lowercase());
    }
    let cure = format!(
        "start with a letter, and use up to {MAX_STAGE_NAME_BYTES} letters, digits or . _ -"
    );
    Err(Problem::invalid(format!("`{name}` cannot be a stage's name"), cure))
}

impl Instruction {
    pub(super) fn parse(statement: Statement, escape: char) -> Result<Self> {
        match statement.keyword.as_str() {
            "RUN" => RunInstruction::parse(statement).map(Self::Run),
            "COPY" | "ADD" => CopyInstruction::parse(statement, escape).map(Self::Copy),
            "HEALTHCHECK" => healthcheck::parse(&statement).map(Self::Healthcheck),
            _ => Self::parse_without_flags(&statement, escape),
        }
    }

    fn parse_without_flags(statement: &Statement, escape: char) -> Result<Self> {
        let (keyword, arguments) = (statement.keyword.as_str(), statement.arguments.as_str());
        if !KEYWORDS.contains(&keyword) {
            return Err(unknown_instruction(keyword));
        }
        statement.flags.allow_only(keyword, &[])?;
        let owned_words = || words(arguments, escape).map(str::to_owned).collect();
        Ok(match keyword {
            "CMD" => Self::Cmd(Command::parse(arguments)?),
            "ENTRYPOINT" => Self::Entrypoint(Command::parse(arguments)?),
            _ if arguments.is_empty() => return Err(no_arguments(keyword)),
            "ARG" => Self::Arg(words(arguments, escape).map(declaration).collect::<Result<_>>()?),
            "ENV" => Self::Env(assignments(keyword, arguments, escape)?),
            "EXPOSE" => Self::Expose(owned_words()),
            "LABEL" => Self::Label(assignments(keyword, arguments, escape)?),
            "MAINTAINER" => Self::Maintainer(arguments.to_owned()),
            "ONBUILD" => {
                let trigger = statement.arguments_with_heredocs();
                Self::parse_trigger(&trigger, escape)?;
                Self::OnBuild(trigger)
            }
            "SHELL" => match json_list(arguments)? {
                Some(shell) if !shell.is_empty() => Self::Shell(shell),
                _ => {
                    let cure = r#"write a JSON list, such as SHELL ["/bin/bash", "-c"]"#;
                    return Err(Problem::invalid("SHELL takes a program and its arguments", cure));
                }
            },
            "STOPSIGNAL" => Self::StopSignal(arguments.to_owned()),
            "USER" => Self::User(arguments.to_owned()),
            "VOLUME" => match json_list(arguments)?.unwrap_or_else(owned_words) {
                paths if paths.is_empty() => return Err(no_arguments(keyword)),
                paths => Self::Volume(paths),
            },
            "WORKDIR" => Self::Workdir(arguments.to_owned()),
            _ => return Err(unknown_instruction(keyword)),
        })
    }

    /// Parses what followed `ONBUILD`, and gives it with its summary.
    pub(super) fn parse_trigger(text: &str, escape: char) -> Result<(Self, String)> {
        let mut statements = Statements::new(text, escape);
        let first = statements.next().transpose().map_err(|error| error.problem)?;
        let (Some(statement), None) = (first, statements.next()) else {
            let cure = "write `ONBUILD INSTRUCTION` once for each";
            return Err(Problem::invalid("ONBUILD takes exactly one instruction", cure));
        };
        if let keyword @ ("FROM" | "MAINTAINER" | "ONBUILD") = statement.keyword.as_str() {
            return Err(Problem::invalid(format!("{keyword} cannot follow ONBUILD"), "remove it"));
        }
        let summary = statement.summary();
        Ok((Self::parse(statement, escape)?, summary))
    }

    /// The stages and images that it reads from, as they were written.
    pub(super) fn sources(&self) -> Vec<&str> {
        match self {
            Self::Copy(copy) => copy.from.as_deref().into_iter().collect(),
            Self::Run(run) => run.sources().collect(),
            _ => Vec::new(),
        }
    }
}

fn unknown_instruction(keyword: &str) -> Problem {
    let problem = Problem::unknown("instruction", keyword, &KEYWORDS);
    if keyword.chars().all(|c| c.is_ascii_alphabetic()) {
        return problem;
    }
    let cure = "if this line continues the one above, end that one with a backslash";
    Problem::invalid(problem.to_string(), cure)
}

fn no_arguments(keyword: &str) -> Problem {
    Problem::invalid(format!("{keyword} has no arguments"), "give it one, or remove the line")
}

fn declaration(word: &str) -> Result<ArgDeclaration> {
    let (name, default) =
        word.split_once('=').map_or((word, None), |(name, value)| (name, Some(value)));
    if name.is_empty() {
        return Err(Problem::invalid(
            "ARG has an empty name",
            "write NAME or NAME=VALUE, with no space around `=`",
        ));
    }
    Ok(ArgDeclaration { name: name.to_owned(), default: default.map(str::to_owned) })
}

/// Reads `NAME=VALUE ...`, or the older `NAME VALUE`.
fn assignments(keyword: &str, arguments: &str, escape: char) -> Result<Vec<(String, String)>> {
    let invalid = |position: usize| {
        // The word is not quoted, since it may be part of a password.
        let cause = format!("word {position} of {keyword} is not of the form NAME=VALUE");
        Problem::invalid(cause, "put a value that has spaces in quotes, and no space around `=`")
    };
    if words(arguments, escape).next().is_some_and(|first| !first.contains('=')) {
        return match split_at_space(arguments) {
            (_, "") => Err(invalid(1)),
            (name, value) => Ok(vec![(name.to_owned(), value.to_owned())]),
        };
    }
    let assignment = |(position, word): (usize, &str)| match word.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err(invalid(position)),
    };
    (1..).zip(words(arguments, escape)).map(assignment).collect()
}
