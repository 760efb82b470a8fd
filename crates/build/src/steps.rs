//! What a recipe does in the build sandbox, and to the image's configuration.

use std::fs;

use pinfold_config::PackageSettings;
use pinfold_image::ImageConfig;
use pinfold_local::Local;
use pinfold_model::{Error, Exec, Recipe, Result};

use crate::sandbox::BuildSandbox;

/// `policy-rc.d` keeps packages from starting their services during the build. An image that has no sources of its own
/// keeps the build's, so that apt works in its sandboxes.
const APT_SCRIPT: &str = r#"set -eu
rule=/usr/sbin/policy-rc.d
[ ! -e $rule ] || mv $rule /tmp/policy-rc.d
printf '#!/bin/sh\nexit 101\n' >$rule
chmod +x $rule
apt-get -q update
apt-get -q install -- "$@"
rm $rule
cat /etc/apt/sources.list /etc/apt/sources.list.d/* 2>/dev/null | grep -q '^[^#]' ||
    { mkdir -p /etc/apt; { cat /tmp/sources.list; echo; } >/etc/apt/sources.list; }
[ ! -e /tmp/policy-rc.d ] || mv /tmp/policy-rc.d $rule"#;

/// Node looks for modules in each folder above a program, so `/node_modules` serves them all.
const NPM_SCRIPT: &str = r#"set -eu
mkdir -p /opt/npm
cd /opt/npm
[ -e package.json ] || echo '{}' >package.json
if [ -e package-lock.json ]; then npm ci --omit=dev --no-audit --no-fund; fi
npm install --omit=dev --no-audit --no-fund -- "$@"
ln -sfn /opt/npm/node_modules /node_modules"#;

const PIP_SCRIPT: &str = r#"set -eu
[ ! -e /opt/python/requirements.txt ] || listed='-r /opt/python/requirements.txt'
python3 -m pip install --user --no-cache-dir --no-input --disable-pip-version-check --no-warn-script-location \
    ${listed:-} -- "$@""#;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PackageManager {
    Apt,
    Npm,
    Pip,
}

/// One package manager's part of a recipe.
pub(crate) struct Installation<'a> {
    pub(crate) manager: PackageManager,
    packages: &'a [String],
}

impl PackageManager {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Apt => "apt",
            Self::Npm => "npm",
            Self::Pip => "pip",
        }
    }

    pub(crate) fn has_source(self, sources: &PackageSettings) -> bool {
        match self {
            Self::Apt => !sources.apt.is_empty(),
            Self::Npm => sources.npm.is_some(),
            Self::Pip => sources.pip.is_some(),
        }
    }

    fn script(self) -> &'static str {
        match self {
            Self::Apt => APT_SCRIPT,
            Self::Npm => NPM_SCRIPT,
            Self::Pip => PIP_SCRIPT,
        }
    }

    /// The file among a recipe's `files` from which the manager takes further packages.
    fn list_file(self) -> Option<String> {
        match self {
            Self::Apt => None,
            Self::Npm => Some(format!("{}/package.json", Recipe::NPM)),
            Self::Pip => Some(format!("{}/requirements.txt", Recipe::PIP)),
        }
    }
}

/// The package managers that have something to install, in the order in which they run.
pub(crate) fn installations(recipe: &Recipe) -> Vec<Installation<'_>> {
    let mut installations = vec![
        Installation { manager: PackageManager::Apt, packages: &recipe.packages.apt },
        Installation { manager: PackageManager::Npm, packages: &recipe.packages.npm },
        Installation { manager: PackageManager::Pip, packages: &recipe.packages.pip },
    ];
    installations.retain(|Installation { manager, packages }| {
        !packages.is_empty()
            || manager.list_file().is_some_and(|path| recipe.files.contains_key(&path))
    });
    installations
}

/// Writes the recipe's files, installs its packages and runs its lines. `config` is from [`configure`].
pub(crate) fn run(
    sandbox: &mut BuildSandbox,
    recipe: &Recipe,
    installations: &[Installation],
    config: &ImageConfig,
) -> Result<()> {
    for (path, file) in &recipe.files {
        let bytes = match &file.from {
            Some(from) => fs::read(from).map_err(|error| Error::io("read", from, error))?,
            None => file.content.clone().unwrap_or_default().into_bytes(),
        };
        sandbox.write_file(path, &bytes, if file.executable { 0o755 } else { 0o644 })?;
    }
    for Installation { manager, packages } in installations {
        // The packages' names are arguments, and never part of the script. The first argument is `$0`.
        let mut exec = Exec::shell(manager.script());
        exec.command.push(manager.name().to_owned());
        exec.command.extend_from_slice(packages);
        sandbox.run(&format!("install the {} packages", manager.name()), exec)?;
    }
    // The lines can use the programs that have just been installed.
    let mut env = recipe.env.clone();
    if let Some(path) = variable(config, "PATH") {
        env.insert("PATH".to_owned(), path.to_owned());
    }
    for line in &recipe.run {
        sandbox.run(&format!("run {line:?}"), Exec { env: env.clone(), ..Exec::shell(line) })?;
    }
    sandbox.remove_cache()
}

/// Turns the base's configuration into the new image's.
pub(crate) fn configure(
    mut config: ImageConfig,
    recipe: &Recipe,
    installations: &[Installation],
) -> ImageConfig {
    for installation in installations {
        match installation.manager {
            PackageManager::Apt => {}
            PackageManager::Npm => {
                add_to_path(&mut config, &format!("{}/node_modules/.bin", Recipe::NPM))
            }
            PackageManager::Pip => {
                set_variable(&mut config, "PYTHONUSERBASE", Recipe::PIP);
                add_to_path(&mut config, &format!("{}/bin", Recipe::PIP));
            }
        }
    }
    for (name, value) in &recipe.env {
        set_variable(&mut config, name, value);
    }
    // A label with an empty value removes the base's.
    config.labels.extend(recipe.labels.clone());
    config.labels.retain(|_, value| !value.is_empty());
    config.user = recipe.user.clone().or(config.user);
    if let Some(command) = &recipe.command {
        config.entrypoint = Vec::new();
        config.cmd = command.clone();
    }
    config
}

fn add_to_path(config: &mut ImageConfig, folder: &str) {
    let mut path = variable(config, "PATH").unwrap_or(Local::default_path()).to_owned();
    if !path.split(':').any(|listed| listed == folder) {
        path = format!("{folder}:{path}");
    }
    set_variable(config, "PATH", &path);
}

/// If a variable is set twice, the later entry counts.
fn variable<'a>(config: &'a ImageConfig, name: &str) -> Option<&'a str> {
    config.env.iter().rev().find_map(|entry| entry.strip_prefix(name)?.strip_prefix('='))
}

fn set_variable(config: &mut ImageConfig, name: &str, value: &str) {
    let prefix = format!("{name}=");
    config.env.retain(|entry| !entry.starts_with(&prefix));
    config.env.push(prefix + value);
}
