//! Decides which of a job's variables an approver sees the values of.
//!
//! People pass keys in variables, so most values are hidden. But a variable can also hold the code
//! that the job runs, as in `eval "$SCRIPT"` or `LD_PRELOAD`, and the approver must see that.

use std::collections::{BTreeMap, BTreeSet};

/// Variables from which a shell, an interpreter or a common tool takes code, or where to find it.
const CODE_VARIABLES: [&str; 45] = [
    "BASHOPTS",
    "BASH_ENV",
    "BROWSER",
    "CC",
    "CLASSPATH",
    "CXX",
    "EDITOR",
    "ENV",
    "GCONV_PATH",
    "GIT_ASKPASS",
    "GIT_EDITOR",
    "GIT_EXEC_PATH",
    "GIT_EXTERNAL_DIFF",
    "GIT_PAGER",
    "GIT_PROXY_COMMAND",
    "GIT_SSH",
    "GIT_SSH_COMMAND",
    "GOFLAGS",
    "HOME",
    "JAVA_TOOL_OPTIONS",
    "JDK_JAVA_OPTIONS",
    "LESSOPEN",
    "MAKEFILES",
    "MAKEFLAGS",
    "NODE_OPTIONS",
    "NODE_PATH",
    "NPM_CONFIG_NODE_OPTIONS",
    "NPM_CONFIG_SCRIPT_SHELL",
    "PAGER",
    "PATH",
    "PROMPT_COMMAND",
    "PS0",
    "PS1",
    "PS2",
    "PS4",
    "RUBYLIB",
    "RUBYOPT",
    "RUSTC_WRAPPER",
    "SHELL",
    "SHELLOPTS",
    "SSH_ASKPASS",
    "TAR_OPTIONS",
    "VISUAL",
    "ZDOTDIR",
    "_JAVA_OPTIONS",
];
const CODE_VARIABLE_PREFIXES: [&str; 6] = ["DYLD_", "GIT_CONFIG", "LD_", "LUA_", "PERL", "PYTHON"];

/// The names of the variables that make a program run code, and of those that `texts` mention.
/// A value that is shown counts as such a text too, since a script can evaluate another.
pub(super) fn names_to_show<'a>(
    env: &'a BTreeMap<String, String>,
    mut texts: Vec<&'a [u8]>,
) -> BTreeSet<&'a str> {
    let mut shown = BTreeSet::new();
    for (name, value) in env {
        // A name that is not one word, such as Bash's `BASH_FUNC_ls%%`, would never be found in a text.
        // guard: approver-sees-variables-that-run-code
        if runs_code(name) || !name.bytes().all(is_word_byte) {
            shown.insert(name.as_str());
            texts.push(value.as_bytes());
        }
    }
    // Any whole word counts as a mention, which covers `$X`, `${X}`, `printenv X` and `environ["X"]`.
    while let Some(text) = texts.pop() {
        for word in text.split(|byte| !is_word_byte(*byte)).flat_map(str::from_utf8) {
            if let Some((name, value)) = env.get_key_value(word)
                && shown.insert(name)
            {
                texts.push(value.as_bytes());
            }
        }
    }
    shown
}

/// Case is ignored, as npm ignores it.
fn runs_code(name: &str) -> bool {
    let name = name.to_ascii_uppercase();
    CODE_VARIABLES.contains(&name.as_str())
        || CODE_VARIABLE_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_is_shown_if_it_is_mentioned_or_runs_code() {
        for (variables, text, expected) in [
            ("X=1 XY=2 Y=3", "eval \"${X}\"", &["X"][..]),
            ("KEY=1", "echo $KEYS $MY_KEY", &[]),
            ("A=$B B=$A$C C=1 D=2", "environ['A']", &["A", "B", "C"]),
            ("BASH_ENV=$(eval$X) X=1 KEY=2", "true", &["BASH_ENV", "X"]),
            ("LD_PRELOAD=a PYTHONSTARTUP=b", "", &["LD_PRELOAD", "PYTHONSTARTUP"]),
            (
                "BASH_FUNC_ls%%=a npm_config_script_shell=b",
                "",
                &["BASH_FUNC_ls%%", "npm_config_script_shell"],
            ),
        ] {
            let pairs = variables.split(' ').filter_map(|pair| pair.split_once('='));
            let env = pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
            assert_eq!(Vec::from_iter(names_to_show(&env, vec![text.as_bytes()])), expected);
        }
    }
}
