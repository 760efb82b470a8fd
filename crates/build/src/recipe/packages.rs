//! How each package manager installs a recipe's packages.

use pinfold_config::PackageSettings;
use pinfold_model::Recipe;

use super::error::RecipeError;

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
    { mkdir -p /etc/apt; { cat /.pinfold-build/sources.list; echo; } >/etc/apt/sources.list; }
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
pub(super) enum PackageManager {
    Apt,
    Npm,
    Pip,
}

/// One package manager's part of a recipe.
pub(super) struct Installation<'a> {
    pub(super) manager: PackageManager,
    packages: &'a [String],
}

impl Installation<'_> {
    /// The packages' names are arguments, and never part of the script. The first argument is `$0`.
    pub(super) fn command(&self) -> Vec<&str> {
        let mut command = vec!["/bin/sh", "-c", self.manager.script(), self.manager.name()];
        command.extend(self.packages.iter().map(String::as_str));
        command
    }
}

impl PackageManager {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Apt => "apt",
            Self::Npm => "npm",
            Self::Pip => "pip",
        }
    }

    fn has_source(self, sources: &PackageSettings) -> bool {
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
pub(super) fn installations(recipe: &Recipe) -> Vec<Installation<'_>> {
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

/// Refuses a recipe that needs a package manager for which there is no source.
pub(super) fn check_sources(recipe: &Recipe, sources: &PackageSettings) -> Result<(), RecipeError> {
    let managers = installations(recipe).into_iter().map(|installation| installation.manager);
    let mut managers = managers.chain(recipe.bootstrap.then_some(PackageManager::Apt));
    let lacking = managers.find(|manager| !manager.has_source(sources));
    lacking.map_or(Ok(()), |manager| Err(RecipeError::NoSource(manager.name())))
}
