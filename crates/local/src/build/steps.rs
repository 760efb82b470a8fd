//! What a recipe does in the sandbox, and to the image's configuration.

use std::fs;

use pinfold_engine::PackageSettings;
use pinfold_image::ImageConfig;
use pinfold_model::{Error, Exec, Recipe, Result};

use super::bench::{Bench, WORK};
use crate::command::DEFAULT_PATH;

/// No service may start during a build.
const APT: &str = r#"set -eu
rule=/usr/sbin/policy-rc.d
[ ! -e $rule ] || mv $rule /tmp/policy-rc.d
printf '#!/bin/sh\nexit 101\n' >$rule
chmod +x $rule
apt-get -q update
apt-get -q install -- "$@"
rm $rule
[ ! -e /tmp/policy-rc.d ] || mv /tmp/policy-rc.d $rule"#;

/// Node looks for modules in each folder above a program, so `/node_modules` serves them all.
const NPM: &str = r#"set -eu
mkdir -p /opt/npm
cd /opt/npm
[ -e package.json ] || echo '{}' >package.json
if [ -e package-lock.json ]; then npm ci --omit=dev --no-audit --no-fund; fi
npm install --omit=dev --no-audit --no-fund -- "$@"
ln -sfn /opt/npm/node_modules /node_modules"#;

const PIP: &str = r#"set -eu
[ ! -e /opt/python/requirements.txt ] || listed='-r /opt/python/requirements.txt'
python3 -m pip install --user --no-cache-dir --no-input --disable-pip-version-check --no-warn-script-location \
    ${listed:-} -- "$@""#;

/// One package manager's part of a recipe.
pub(super) struct Step<'a> {
    pub(super) tool: &'static str,
    script: &'static str,
    names: &'a [String],
    pub(super) has_source: bool,
}

pub(super) fn plan<'a>(recipe: &'a Recipe, sources: &PackageSettings) -> Vec<Step<'a>> {
    let has = |folder: &str, name: &str| recipe.files.contains_key(&format!("{folder}/{name}"));
    let all = [
        ("apt", APT, &recipe.packages.apt, false, !sources.apt.is_empty()),
        ("npm", NPM, &recipe.packages.npm, has(Recipe::NPM, "package.json"), sources.npm.is_some()),
        (
            "pip",
            PIP,
            &recipe.packages.pip,
            has(Recipe::PIP, "requirements.txt"),
            sources.pip.is_some(),
        ),
    ];
    let wanted =
        all.into_iter().filter(|(_, _, names, has_list, _)| *has_list || !names.is_empty());
    wanted
        .map(|(tool, script, names, _, has_source)| Step { tool, script, names, has_source })
        .collect()
}

pub(super) fn follow(
    bench: &mut Bench,
    recipe: &Recipe,
    steps: &[Step],
    config: &ImageConfig,
) -> Result<()> {
    for (path, file) in &recipe.files {
        let bytes = match &file.from {
            Some(from) => fs::read(from).map_err(|error| Error::io("read", from, error))?,
            None => file.content.clone().unwrap_or_default().into_bytes(),
        };
        bench.put(path, &bytes, if file.executable { 0o755 } else { 0o644 })?;
    }
    for Step { tool, script, names, .. } in steps {
        // The names are arguments, and never part of the script.
        let mut exec = Exec::shell(script);
        exec.command.extend([(*tool).to_owned()].iter().chain(*names).cloned());
        bench.run(&format!("install the {tool} packages"), exec)?;
    }
    let variables = config.env.iter().filter_map(|entry| entry.split_once('='));
    let mut env = recipe.env.clone();
    env.extend(
        variables
            .filter(|(name, _)| *name == "PATH")
            .map(|(name, value)| (name.into(), value.into())),
    );
    for line in &recipe.run {
        bench.run(&format!("run {line:?}"), Exec { env: env.clone(), ..Exec::shell(line) })?;
    }
    bench.session.files()?.remove(WORK.as_ref(), true)
}

pub(super) fn configure(mut config: ImageConfig, recipe: &Recipe, steps: &[Step]) -> ImageConfig {
    let mut set = |name: &str, value: &dyn Fn(Option<&str>) -> String| {
        let start = format!("{name}=");
        let value = value(config.env.iter().rev().find_map(|entry| entry.strip_prefix(&start)));
        config.env.retain(|entry| !entry.starts_with(&start));
        config.env.push(start + &value);
    };
    for step in steps {
        let programs = match step.tool {
            "npm" => format!("{}/node_modules/.bin", Recipe::NPM),
            "pip" => {
                set("PYTHONUSERBASE", &|_| Recipe::PIP.to_owned());
                format!("{}/bin", Recipe::PIP)
            }
            _ => continue,
        };
        set("PATH", &|old| match old.unwrap_or(DEFAULT_PATH) {
            old if old.split(':').any(|folder| folder == programs) => old.to_owned(),
            old => format!("{programs}:{old}"),
        });
    }
    recipe.env.iter().for_each(|(name, value)| set(name, &|_| value.clone()));
    config.labels.extend(recipe.labels.clone());
    config.labels.retain(|_, value| !value.is_empty());
    config.user = recipe.user.clone().or(config.user);
    if let Some(command) = &recipe.command {
        (config.entrypoint, config.cmd) = (Vec::new(), command.clone());
    }
    config
}
