//! What an approver reads: all that a request would run and reach, as `name: value` lines.
//!
//! The requester writes most of this text, so none of it may pass for another line or drive a terminal.

use std::fmt::{Display, Write};

use pinfold_model::units::{MIB, format_millis, format_size};
use pinfold_model::{Job, Network, Profile, Resources};
use serde_json::{Value, json};

use super::variables::names_to_show;
use crate::{Admission, Leniency, SessionSpec};

/// What the job will read on standard input.
#[derive(Clone, Copy)]
pub(super) enum JobInput<'a> {
    None,
    Bytes(&'a [u8]),
    Terminal,
}

#[derive(Default)]
struct Description(String);

/// The text may hold keys, so it is never logged, and the ledger drops it once the request is decided.
pub(super) fn describe(admission: &Admission, input: JobInput, has_files: bool) -> String {
    let SessionSpec { job, options, .. } = &admission.spec;
    let limits = admission.limits;
    let mut lines = Description::default();
    lines.add("image", [&job.image]);
    if job.profile == Profile::Dev {
        lines.add("profile", ["dev, with a writable root filesystem and a root user"]);
        lines.add("user", [job.user.as_deref().map_or("the image's".to_owned(), quote)]);
    }
    for script in &job.commands {
        lines.add("command", [quote_all(&["sh", "-c", script])]);
    }
    let command = job.command.as_ref().or(options.first_command.as_ref());
    lines.add("command", command.map(|words| quote_all(words)));
    if admission.is_session {
        let users = if job.profile == Profile::Dev { " as any user," } else { "" };
        lines.add("later commands", [format!("any,{users} for as long as the session lives")]);
        // guard: approver-sees-that-files-are-kept
        lines.add("keep", admission.spec.keep.then_some("its files stay until it is removed"));
    } else if command.is_none() && job.commands.is_empty() {
        lines.add("command", ["the image's own"]);
    }
    lines.add("files", has_files.then_some("copied in by the caller"));
    let mut code: Vec<_> =
        job.commands.iter().chain(command.into_iter().flatten()).map(String::as_bytes).collect();
    if let JobInput::Bytes(bytes) = input {
        code.push(bytes);
    }
    lines.add_variables(job, code);
    lines.add(
        "limits",
        [
            format!("{} CPUs", limits.cpu_millicores as f64 / 1000.0),
            format!("{} of memory", format_size(limits.memory_mib * MIB)),
            format!("{} of disk", format_size(limits.scratch_disk_mib * MIB)),
            format!("{} processes", limits.pids),
            format!("{} GPUs", limits.gpus),
            format_millis(limits.max_duration_ms),
        ],
    );
    lines.add("best_effort", (options.leniency == Leniency::All).then_some(true));
    lines.add("provider", [admission.provider_id()]);
    lines.add("runtime", options.other_runtime().map(quote));
    lines.add("hosts", job.egress_rules());
    lines.add("internet", job.network.internet.then_some("any public address"));
    lines.add("except", &job.network.deny);
    lines.add("shared network", &job.network.name);
    lines.add("ports opened on the host", &job.network.publish);
    lines.add("allow_private", &options.allow_private);
    lines.add("inference", &options.inference);
    lines.add("secrets", job.secrets.values());
    lines.add("registry login", options.credentials.iter().map(|login| quote(&login.username)));
    for volume in &job.volume_attachments {
        lines.add("volume", [json!(volume)]);
    }
    lines.add("binds", job.binds.iter().map(|bind| quote(&bind.to_string())));
    // guard: approver-sees-every-field
    lines.add_other_fields(job);
    lines.add_input(input);
    lines.0
}

impl Description {
    /// Adds nothing if there are no values.
    fn add(&mut self, name: &str, values: impl IntoIterator<Item: Display>) {
        let values: Vec<_> = values.into_iter().map(|value| value.to_string()).collect();
        if !values.is_empty() {
            self.0 += &format!("\n{name}: ");
            self.add_text(&values.join(", "));
        }
    }

    /// Each line after the first is marked as part of the same value.
    fn add_text(&mut self, text: &str) {
        for character in text.chars() {
            match character {
                '\n' => self.0 += "\n  | ",
                '\'' | '"' | '\\' | '\t' => self.0.push(character),
                // This escapes control characters, and those that hide or reorder text.
                _ => drop(write!(self.0, "{}", character.escape_debug())),
            }
        }
    }

    /// Lists every variable by name and size, and adds the values that the job's `code` may run.
    fn add_variables<'a>(&mut self, job: &'a Job, code: Vec<&'a [u8]>) {
        let sizes =
            job.env.iter().map(|(name, value)| format!("{} ({} bytes)", quote(name), value.len()));
        self.add("env", sizes);
        // guard: approver-sees-variables-that-are-used
        for name in names_to_show(&job.env, code) {
            self.add("variable", [format!("{}={}", quote(name), quote(&job.env[name]))]);
        }
    }

    /// Adds whatever else the job sets, so that a field which is added to jobs is never hidden.
    fn add_other_fields(&mut self, job: &Job) {
        let rest = Job {
            profile: Profile::default(),
            user: job.user.clone().filter(|_| job.profile != Profile::Dev),
            command: None,
            commands: Vec::new(),
            env: Default::default(),
            secrets: Default::default(),
            volume_attachments: Vec::new(),
            binds: Vec::new(),
            resources: Resources {
                max_cpu_ms: job.resources.max_cpu_ms,
                gpu: job.resources.gpu.clone(),
                ..Resources::default()
            },
            network: Network {
                egress_rules: Vec::new(),
                internet: false,
                deny: Vec::new(),
                name: None,
                publish: Vec::new(),
                ..job.network.clone()
            },
            ..job.clone()
        };
        let Value::Object(mut fields) = json!(rest) else { return };
        fields.remove("image");
        for (name, value) in &fields {
            self.add(name, [value]);
        }
    }

    fn add_input(&mut self, input: JobInput) {
        match input {
            JobInput::None => {}
            JobInput::Terminal => self.add("stdin", ["whatever is typed at its terminal"]),
            JobInput::Bytes(bytes) => {
                self.add("stdin", [format!("{} bytes\n", bytes.len())]);
                for chunk in bytes.strip_suffix(b"\n").unwrap_or(bytes).utf8_chunks() {
                    self.add_text(chunk.valid());
                    self.0 += &chunk.invalid().escape_ascii().to_string();
                }
            }
        }
    }
}

fn quote_all(words: &[impl AsRef<str>]) -> String {
    words.iter().map(|word| quote(word.as_ref())).collect::<Vec<_>>().join(" ")
}

/// Quotes a word as a shell would need it.
fn quote(word: &str) -> String {
    shell_words::quote(word).into_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn no_text_starts_a_line_of_its_own_or_drives_a_terminal(
            text in "[a: \\n\\r\\x1b\\x08\\u{202e}\\u{2028}']{1,30}",
            bytes: Vec<u8>,
        ) {
            let mut lines = Description::default();
            lines.add("command", [quote(&text)]);
            lines.add_input(JobInput::Bytes(&[text.as_bytes(), &bytes].concat()));
            let first_lines = lines.0.split('\n').filter(|line| !line.starts_with("  | "));
            let names: Vec<_> = first_lines.filter_map(|line| line.split(':').next()).collect();
            prop_assert_eq!(names, ["", "command", "stdin"]);
            let hides_text = |c: char| c.is_control() && !"\n\t".contains(c) || "\u{202e}\u{2028}".contains(c);
            prop_assert!(!lines.0.contains(hides_text));
        }
    }
}
