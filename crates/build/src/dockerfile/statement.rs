//! Cuts a Dockerfile into statements: directives and comments go, continued lines are joined, and heredocs are gathered.

use std::iter::Zip;
use std::ops::RangeFrom;
use std::str::Lines;

use pinfold_model::RegistryRef;

use super::error::{AtLine, LineError, Problem, Result};
use super::flags::Flags;
use super::words::{hide_logins, hide_queries, json_list, split_at_space, unquote, words};

pub(super) const DEFAULT_ESCAPE: char = '\\';

/// One instruction's text.
#[derive(Debug)]
pub(super) struct Statement {
    pub(super) line: u32,
    /// All of it but the heredocs.
    text: String,
    /// In capitals.
    pub(super) keyword: String,
    pub(super) flags: Flags,
    /// What follows the flags.
    pub(super) arguments: String,
    pub(super) heredocs: Vec<Heredoc>,
}

#[derive(Debug)]
pub(super) struct Heredoc {
    /// The word that ends it.
    pub(super) name: String,
    /// With a quoted name, variables in it are left alone.
    pub(super) is_quoted: bool,
    /// `<<-`
    strips_tabs: bool,
    /// Its lines as they were written, each with its line end.
    written: String,
}

/// The statements of a file, in order.
pub(super) struct Statements<'a> {
    lines: Zip<RangeFrom<u32>, Lines<'a>>,
    escape: char,
}

impl<'a> Statements<'a> {
    /// Reads the directives at the top of a file.
    pub(super) fn of_file(text: &'a str) -> Result<Self, LineError> {
        let mut escape = DEFAULT_ESCAPE;
        let mut seen = Vec::new();
        // Docker looks for `syntax` below a shebang too, but not for `escape`.
        let has_shebang = text.starts_with("#!");
        for (line, text) in (1..).zip(text.lines()).skip(usize::from(has_shebang)) {
            let Some((name, value)) = directive(text) else { break };
            if seen.contains(&name) {
                let cause = format!("there is a second `{name}` directive");
                return Err(Problem::invalid(cause, "keep only one")).at(line);
            }
            seen.push(name);
            match name {
                "syntax" => check_frontend(value).at(line)?,
                "escape" if !has_shebang => escape = escape_character(value).at(line)?,
                _ => {}
            }
        }
        Ok(Self::new(text, escape))
    }

    pub(super) fn new(text: &'a str, escape: char) -> Self {
        Self { lines: (1..).zip(text.lines()), escape }
    }

    pub(super) fn escape(&self) -> char {
        self.escape
    }

    /// Comments and empty lines are skipped even between continued lines.
    fn next_joined_line(&mut self) -> Option<(u32, String)> {
        let mut first_line = None;
        let mut joined = String::new();
        for (number, line) in self.lines.by_ref() {
            if line.trim_start().starts_with('#') || line.trim_start().is_empty() {
                continue;
            }
            first_line.get_or_insert(number);
            let continued = line.trim_end_matches([' ', '\t']).strip_suffix(self.escape);
            let continued = continued.filter(|start| !start.ends_with(self.escape));
            joined += continued.unwrap_or(line);
            if continued.is_none() {
                break;
            }
        }
        Some((first_line?, joined.trim().to_owned())).filter(|(_, text)| !text.is_empty())
    }

    fn read_statement(&mut self, line: u32, text: String) -> Result<Statement> {
        let mut statement = Statement::split(line, text, self.escape);
        statement.heredocs = match statement.keyword.as_str() {
            "ONBUILD" => {
                Statement::split(line, statement.arguments.clone(), self.escape).opens()?
            }
            _ => statement.opens()?,
        };
        for heredoc in &mut statement.heredocs {
            self.read_heredoc(heredoc)?;
        }
        Ok(statement)
    }

    fn read_heredoc(&mut self, heredoc: &mut Heredoc) -> Result<()> {
        for (_, line) in self.lines.by_ref() {
            if heredoc.strip_tabs(line) == heredoc.name {
                return Ok(());
            }
            heredoc.written.extend([line, "\n"]);
        }
        let name = &heredoc.name;
        Err(Problem::invalid(
            format!("the heredoc `{name}` has no end"),
            "end it with a line that holds only its name, with no spaces around it",
        ))
    }
}

impl Iterator for Statements<'_> {
    type Item = Result<Statement, LineError>;

    fn next(&mut self) -> Option<Self::Item> {
        let (line, text) = self.next_joined_line()?;
        Some(self.read_statement(line, text).at(line))
    }
}

/// The name and value of a line such as `# escape=\`. Any other name makes it an ordinary comment.
fn directive(line: &str) -> Option<(&'static str, &str)> {
    let (name, value) = line.trim_start().strip_prefix('#')?.split_once('=')?;
    let mut known = ["syntax", "escape", "check"].into_iter();
    let name = known.find(|known| known.eq_ignore_ascii_case(name.trim()))?;
    Some((name, value.trim())).filter(|(_, value)| !value.is_empty())
}

fn check_frontend(value: &str) -> Result<()> {
    let is_docker = split_at_space(value).0.parse::<RegistryRef>().is_ok_and(|image| {
        ["docker/dockerfile", "docker/dockerfile-upstream"].contains(&image.repository.as_str())
    });
    if is_docker {
        return Ok(());
    }
    let cure = "use `# syntax=docker/dockerfile:1`, or remove the line";
    Err(Problem::unsupported(format!("the frontend `{value}`"), cure))
}

fn escape_character(value: &str) -> Result<char> {
    match value {
        "\\" => Ok('\\'),
        "`" => Ok('`'),
        _ => Err(Problem::invalid(
            format!("`{value}` cannot be the escape character"),
            "use a backslash or a backtick",
        )),
    }
}

impl Statement {
    fn split(line: u32, text: String, escape: char) -> Self {
        let (keyword, rest) = split_at_space(&text);
        let (flags, arguments) = Flags::split_off(rest, escape);
        let (keyword, arguments) = (keyword.to_ascii_uppercase(), arguments.to_owned());
        Self { line, text, keyword, flags, arguments, heredocs: Vec::new() }
    }

    /// The heredocs that follow this statement, still empty.
    fn opens(&self) -> Result<Vec<Heredoc>> {
        let takes_heredocs = ["RUN", "COPY", "ADD"].contains(&self.keyword.as_str());
        if !takes_heredocs || json_list(&self.arguments)?.is_some() {
            return Ok(Vec::new());
        }
        let tokens = tokens(&self.arguments, DEFAULT_ESCAPE).into_iter();
        let heredocs = tokens.filter_map(|token| match token {
            Token::Heredoc(heredoc) => Some(heredoc),
            Token::Word(_) => None,
        });
        Ok(heredocs.collect())
    }

    /// The statement on one line, with the start of its first heredoc, and without the login of any URL.
    pub(super) fn summary(&self) -> String {
        let mut text = self.text.clone();
        if let Some(heredoc) = self.heredocs.first().filter(|_| self.keyword == "RUN") {
            let written = heredoc.written.trim();
            text += &match written.split_once('\n') {
                Some((first_line, _)) => format!(" ({first_line} ...)"),
                None => format!(" ({written})"),
            };
        }
        let words = text.split(|c: char| c.is_whitespace() || c.is_control());
        let text =
            hide_logins(&words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" "));
        if self.keyword == "ADD" { hide_queries(&text) } else { text }
    }

    /// The arguments, followed by each heredoc and its closing line.
    pub(super) fn arguments_with_heredocs(&self) -> String {
        let mut text = self.arguments.clone();
        for heredoc in &self.heredocs {
            text.extend(["\n", &heredoc.written, &heredoc.name]);
        }
        text
    }
}

impl Heredoc {
    pub(super) fn contents(&self) -> String {
        self.written.split_inclusive('\n').map(|line| self.strip_tabs(line)).collect()
    }

    fn strip_tabs<'a>(&self, line: &'a str) -> &'a str {
        if self.strips_tabs { line.trim_start_matches('\t') } else { line }
    }
}

pub(super) enum Token<'a> {
    /// With its quotes and escapes still in it.
    Word(&'a str),
    /// The opening of a heredoc, such as `<<EOF`, `3<<-"EOF"` or `<< EOF`.
    Heredoc(Heredoc),
}

/// Splits the arguments of `RUN`, `COPY` or `ADD`.
pub(super) fn tokens(arguments: &str, escape: char) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    let mut words = words(arguments, escape).peekable();
    // In `$((1 << 4))` the operator is a shift.
    let mut is_in_arithmetic = false;
    while let Some(word) = words.next() {
        let operand = word.trim_start_matches(|c: char| c.is_ascii_digit()).strip_prefix("<<");
        let heredoc = operand.filter(|_| !is_in_arithmetic).and_then(|operand| {
            let strips_tabs = operand.starts_with('-');
            let name = match &operand[usize::from(strips_tabs)..] {
                "" => words.next_if(|next| !next.contains('<'))?,
                name => Some(name).filter(|name| !name.contains('<'))?,
            };
            let is_quoted = name.contains(['"', '\'']);
            let name = Some(unquote(name, DEFAULT_ESCAPE)).filter(|name| !name.is_empty())?;
            Some(Heredoc { name, is_quoted, strips_tabs, written: String::new() })
        });
        tokens.push(heredoc.map_or(Token::Word(word), Token::Heredoc));
        is_in_arithmetic = match word.rsplit_once("$((") {
            Some((_, inside)) => !inside.contains("))"),
            None => is_in_arithmetic && !word.contains("))"),
        };
    }
    tokens
}
