//! Answers Docker's flags and subcommands with Pinfold's way of doing the same.

use clap::error::{ContextKind, ContextValue, ErrorKind};
use pinfold::{Error, Job, Result, code};
use pinfold_model::ImageRef;

const BIND: &str =
    "use --bind HOSTPATH:PATH[:rw] for this machine's files, or --volume NAME for a volume";

/// The flags of `docker run` whose answer is the same for a job and a session.
const FLAGS: &[(&[&str], &str)] = &[
    (&["-v", "--mount", "--volumes-from"], BIND),
    (&["--entrypoint"], "put the whole command after `--`; it replaces the image's entrypoint too"),
    (
        &["--privileged", "--cap-add", "--security-opt", "--sysctl"],
        "no sandbox has powers over the host; --profile dev gives a root that can install packages, \
         change owners and debug",
    ),
    (&["--cap-drop"], "leave it out: the default profile, strict, has no capabilities"),
    (
        &["--read-only"],
        "leave it out: the root is read-only, unless you give --writable-root or --profile dev",
    ),
    (&["-m", "--memory-swap", "--memory-reservation"], "use --memory SIZE"),
    (&["-c", "--cpu-shares", "--cpu-quota", "--cpu-period", "--cpuset-cpus"], "use --cpus CORES"),
    (
        &["--pids-limit", "--ulimit"],
        "the limits are --pids, --memory, --cpus, --disk and --timeout",
    ),
    (&["--storage-opt"], "use --disk SIZE"),
    (
        &["--tmpfs", "--shm-size"],
        "leave it out: /tmp and /dev/shm are writable, within --disk and --memory",
    ),
    (&["--device"], "use --gpus COUNT for GPUs; no other device can be passed in"),
    (&["-l", "--label-file"], "use --label KEY=VALUE"),
    (&["--init"], "leave it out: every sandbox has an init"),
    (&["--pull"], "a missing image is fetched; `pinfold image pull REF` fetches one afresh"),
    (&["--platform"], "leave it out: images are always for this machine's architecture"),
    (&["--hostname"], "leave it out: the host name is always `sandbox`; --name names the sandbox"),
    (&["--group-add"], "use --user USER[:GROUP]"),
    (
        &["--restart"],
        "nothing restarts by itself; `session start` runs a `session new --keep` again",
    ),
    (
        &["--pid", "--ipc", "--uts", "--userns", "--cgroupns"],
        "leave it out: a sandbox always has its own namespaces",
    ),
    (
        &["--net", "--link"],
        "use --network NAME to reach other sandboxes, and --allow HOST or --internet to reach out",
    ),
    (
        &["--dns", "--add-host"],
        "leave it out: the gate looks names up; --network-alias NAME names a sandbox for its peers",
    ),
    (&["-P", "--publish-all", "--expose"], "name each port, with --publish HOSTPORT:PORT"),
];

/// Those of [`FLAGS`] that `docker build` has too.
const SHARED_WITH_BUILDS: &[&str] = &[
    "--platform",
    "--shm-size",
    "--ulimit",
    "-m",
    "--memory-swap",
    "-c",
    "--cpu-shares",
    "--cpu-quota",
    "--cpu-period",
    "--cpuset-cpus",
];

/// The other flags of `docker build` that `image build` lacks.
const BUILD_FLAGS: &[(&[&str], &str)] = &[
    (&["--load"], "leave it out: the image is always put in this machine's cache"),
    (&["--push"], "build it, and then run `pinfold image push NAME REGISTRY/NAME:TAG`"),
    (&["-o", "--output"], "build it, and then run `pinfold image save NAME FILE`"),
    (
        &["--iidfile", "--metadata-file"],
        "the digest goes to standard output, and --json describes each step too",
    ),
    (&["--progress"], "leave it out: progress is always plain lines, and --quiet hides it"),
    (&["--rm", "--force-rm"], "leave it out: each step's sandbox is removed when the step ends"),
    (
        &["--cache-from", "--cache-to", "--layers"],
        "leave it out: steps are always cached, on this machine only",
    ),
    (&["--no-cache-filter"], "use --no-cache, which runs every step again"),
    (
        &["--ssh"],
        "pass a key with --secret id=ID,src=FILE, and read it with RUN --mount=type=secret,id=ID",
    ),
    (
        &["--build-context"],
        "put those files in the context, or in an image that COPY --from=IMAGE reads",
    ),
    (
        &["--provenance", "--sbom", "--attest"],
        "leave it out: --json gives the signed outcome of each RUN",
    ),
    (&["--add-host", "--dns"], "leave it out: the gate looks names up as this machine does"),
    (&["--annotation"], "use --label KEY=VALUE"),
    (
        &["--builder", "--compress", "--squash", "--isolation", "--cgroup-parent", "--format"],
        "leave it out: there is one builder, which makes an OCI image with a layer for each step",
    ),
];

/// Docker's subcommands, and the words after `pinfold` that do the same.
const SUBCOMMANDS: &[(&[&str], &str)] = &[
    (&["ps", "container", "stats", "inspect"], "session ls"),
    (&["create"], "session new"),
    (&["exec"], "session exec ID -- COMMAND"),
    (&["attach", "wait"], "session attach"),
    (&["cp"], "session cp"),
    (&["logs"], "session logs"),
    (&["start", "restart"], "session start"),
    (&["stop"], "session stop"),
    (&["kill"], "session stop --now"),
    (&["rm"], "session rm"),
    (&["pause"], "session pause"),
    (&["unpause"], "session resume"),
    (&["commit", "export"], "session snapshot"),
    (&["diff"], "session patch"),
    (&["images"], "image ls"),
    (&["pull"], "image pull"),
    (&["push"], "image push"),
    (&["build", "buildx", "builder"], "image build"),
    (&["load"], "image load"),
    (&["save"], "image save"),
    (&["rmi"], "image rm"),
    (&["info"], "doctor"),
    (&["version"], "--version"),
];

/// A better error than the parser's, if the mistake is one of Docker's habits. `words` are the first two arguments.
pub(super) fn explain(error: &clap::Error, words: [&str; 2]) -> Option<Error> {
    let mistake = |kind| match error.get(kind) {
        Some(ContextValue::String(text)) => Some(text.as_str()),
        _ => None,
    };
    let (message, hint) = match error.kind() {
        ErrorKind::UnknownArgument => {
            let flag = mistake(ContextKind::InvalidArg)?;
            (format!("there is no flag {flag} here"), flag_hint(flag, words)?.to_owned())
        }
        ErrorKind::InvalidSubcommand => {
            let name = mistake(ContextKind::InvalidSubcommand)?;
            let is_about_sessions = words[0] == name || words[0] == "session";
            let instead = look_up(SUBCOMMANDS, name).filter(|_| is_about_sessions)?;
            (format!("there is no subcommand {name} here"), format!("use `pinfold {instead}`"))
        }
        _ => return None,
    };
    Some(Error::new(code::INVALID_JOB, message, hint))
}

fn flag_hint(flag: &str, words: [&str; 2]) -> Option<&'static str> {
    match (words, flag) {
        (["run", _], "--rm") => Some("--rm is not needed: a job's sandbox is removed when it ends"),
        (["run", _], "-d" | "--detach") => {
            Some("use `pinfold session new`, which prints an id and leaves the sandbox running")
        }
        (["session", "new"], "--rm") => {
            Some("--rm is not needed: a session's files go when it stops, unless you give --keep")
        }
        (["session", "new"], "-d" | "--detach") => {
            Some("it is not needed: a session always runs in the background")
        }
        (["run", _] | ["session", "new"], _) => look_up(FLAGS, flag),
        (["image", "build"], _) if SHARED_WITH_BUILDS.contains(&flag) => look_up(FLAGS, flag),
        (["image", "build"], _) => look_up(BUILD_FLAGS, flag),
        (["session", "exec"], "--privileged") => look_up(FLAGS, flag),
        (["session", "rm"], "-f" | "--force") => {
            Some("it is not needed: `session rm` stops a session that is running")
        }
        _ => None,
    }
}

fn look_up(table: &[(&[&str], &'static str)], word: &str) -> Option<&'static str> {
    table.iter().find(|(words, _)| words.contains(&word)).map(|(_, answer)| *answer)
}

/// Docker's `--volume` takes a path on this machine, and one in the container.
pub(super) fn check_volume(text: &str) -> Result<()> {
    let has_target = text.split(':').nth(1).is_some_and(|second| second.starts_with('/'));
    if !text.starts_with(['/', '.', '~']) && !has_target {
        return Ok(());
    }
    let message =
        format!("{text:?} has a path, but a volume is a name, and is always at /mnt/volumes/NAME");
    Err(Error::new(code::INVALID_VOLUME, message, BIND))
}

/// Refuses a session whose first command is an image's name. It would start, on the wrong image, and stay running.
pub(super) fn check_first_command(job: &Job) -> Result<()> {
    let Some(word) = job.command.as_ref().and_then(|command| command.first()) else {
        return Ok(());
    };
    let is_image = word.contains([':', '@']) && word.parse::<ImageRef>().is_ok();
    if !is_image || job.image != ImageRef::Host {
        return Ok(());
    }
    let hint = format!("write --image {word}, and put any command after `--`");
    Err(Error::new(code::INVALID_JOB, format!("{word} is an image, not a command"), hint))
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::CommandLine;

    fn hint(line: &[&str]) -> Option<String> {
        let error = CommandLine::try_parse_from([&["pinfold"], line].concat()).err()?;
        explain(&error, [line[0], line[1]]).map(|error| error.hint)
    }

    /// A word that Pinfold comes to accept must leave the tables.
    #[test]
    fn each_word_in_the_tables_is_unknown_and_gets_its_answer() {
        for (flags, answer) in FLAGS {
            for flag in *flags {
                assert_eq!(hint(&["run", flag, "x"]).as_deref(), Some(*answer), "{flag}");
                assert_eq!(hint(&["session", "new", flag]).as_deref(), Some(*answer), "{flag}");
            }
        }
        for (names, instead) in SUBCOMMANDS {
            for name in *names {
                assert_eq!(hint(&[name, "x"]), Some(format!("use `pinfold {instead}`")));
            }
        }
    }

    #[cfg(local)]
    #[test]
    fn each_build_flag_in_the_tables_is_unknown_and_gets_an_answer() {
        let own = BUILD_FLAGS.iter().flat_map(|(flags, _)| *flags);
        for flag in own.chain(SHARED_WITH_BUILDS) {
            assert!(hint(&["image", "build", ".", flag, "x"]).is_some(), "{flag}");
        }
    }

    #[test]
    fn each_suggested_subcommand_exists() {
        let has_images = |instead: &&str| cfg!(local) || instead.starts_with("session l");
        for instead in SUBCOMMANDS.iter().map(|row| row.1).filter(has_images) {
            let line = ["pinfold"].into_iter().chain(instead.split(' '));
            let kind = CommandLine::try_parse_from(line).err().map(|error| error.kind());
            let is_unknown =
                matches!(kind, Some(ErrorKind::InvalidSubcommand | ErrorKind::UnknownArgument));
            assert!(!is_unknown, "{instead}");
        }
    }
}
