//! Makes images from recipes, in a sandbox. A manifest's needs are a recipe too.

mod bench;
mod bootstrap;
mod catalogue;
mod contract;

use std::fs::{self, File};
use std::io::Write;

use pinfold_engine::{Engine, PackageSettings, Session};
use pinfold_image::{Fetch, Image, ImageConfig};
use pinfold_model::{Digest, Error, Exec, ImageInfo, ImageRef, Recipe, RegistryRef, Result, code};

use self::bench::{Bench, WORK};
pub use self::catalogue::CatalogueEntry;
pub(crate) use self::catalogue::well_known;
pub use self::contract::{Profile, Requirement};
use crate::Local;
use crate::command::DEFAULT_PATH;

/// No service may start during a build.
const APT: &str = r#"set -eu
printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
chmod +x /usr/sbin/policy-rc.d
apt-get -q update
apt-get -q install -- "$@"
rm /usr/sbin/policy-rc.d"#;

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

/// What a sandbox's files are to become.
pub(crate) struct Made<'a> {
    pub(crate) base: Option<&'a Image>,
    /// The folder that is the image's root.
    pub(crate) from: &'a str,
    pub(crate) config: ImageConfig,
    pub(crate) name: Option<&'a RegistryRef>,
}

/// One package manager's part of a recipe.
struct Step<'a> {
    tool: &'static str,
    script: &'static str,
    names: &'a [String],
    has_source: bool,
}

impl Local {
    /// `log` gets the output of every step. Every agent may use the image.
    pub fn build(
        &self,
        engine: &Engine,
        recipe: &Recipe,
        name: Option<&RegistryRef>,
        log: &mut dyn Write,
    ) -> Result<ImageInfo> {
        recipe.check()?;
        let sources = &engine.settings().packages;
        let steps = steps(recipe, sources);
        let unsourced = steps.iter().find(|step| !step.has_source).map(|step| step.tool);
        if let Some(tool) =
            unsourced.or((recipe.bootstrap && sources.apt.is_empty()).then_some("apt"))
        {
            let hint =
                format!("set `{tool}` under [packages] in config.toml; docs/building.md shows how");
            return Err(Error::new(
                code::BUILD_FAILED,
                format!("there is no source for {tool} packages"),
                hint,
            ));
        }
        let base = match &recipe.base {
            Some(base) => {
                self.store.acquire(&self.provide(engine, base, log)?, &Fetch::default())?
            }
            None => self.bootstrap(engine, log)?,
        };
        let built = self.bench(engine, ImageRef::Cached(base.digest), log).and_then(|mut bench| {
            follow(&mut bench, recipe, &steps)?;
            let config = configure(base.config.clone(), recipe, &steps);
            self.keep(&*bench.session, Made { base: Some(&base), from: "/", config, name })
        });
        if recipe.bootstrap {
            self.forget(base);
        }
        self.store.describe(built?, None)
    }

    /// The image that a recipe gives, built only if the same has not been built on the same base.
    pub fn build_once(
        &self,
        engine: &Engine,
        recipe: &Recipe,
        log: &mut dyn Write,
    ) -> Result<ImageRef> {
        recipe.check()?;
        let base = recipe.base.as_ref().map(|base| self.provide(engine, base, log)).transpose()?;
        if let Some(base) = base
            .clone()
            .filter(|_| *recipe == Recipe { base: recipe.base.clone(), ..Recipe::default() })
        {
            return Ok(base);
        }
        let base = base.map(|base| self.store.acquire(&base, &Fetch::default())).transpose()?;
        let sources = &engine.settings().packages;
        let key = Digest::of(format!(
            "{:?} {} {:?} {:?} {:?}",
            base.map(|base| base.digest),
            recipe.digest(),
            sources.apt,
            sources.npm,
            sources.pip
        ));
        let name: RegistryRef = format!("needs.invalid/layer:{}", &key.hex()[..32]).parse()?;
        let found = || Ok(self.store.named(&name)?.map(|image| ImageRef::Cached(image.digest)));
        if let Some(image) = found()? {
            return Ok(image);
        }
        // Others who need the same wait for this build.
        let path = self.state.folder("builds")?.join(&key.hex()[..2]);
        let turn = File::create(&path).and_then(|file| file.lock().map(|()| file));
        let _turn = turn.map_err(|error| Error::io("lock", &path, error))?;
        found()?.map_or_else(
            || Ok(ImageRef::Cached(self.build(engine, recipe, Some(&name), log)?.digest)),
            Ok,
        )
    }

    fn keep(&self, session: &dyn Session, made: Made) -> Result<Image> {
        crate::session::commit_build(self, session.id(), made)
    }

    /// For an image that was only a step towards another.
    fn forget(&self, image: Image) {
        let digest = image.digest.to_string();
        drop(image);
        let _ = self.store.remove(&digest);
    }
}

fn steps<'a>(recipe: &'a Recipe, sources: &PackageSettings) -> Vec<Step<'a>> {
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

fn follow(bench: &mut Bench, recipe: &Recipe, steps: &[Step]) -> Result<()> {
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
    for line in &recipe.run {
        bench
            .run(&format!("run {line:?}"), Exec { env: recipe.env.clone(), ..Exec::shell(line) })?;
    }
    bench.session.files()?.remove(WORK.as_ref(), true)
}

fn configure(mut config: ImageConfig, recipe: &Recipe, steps: &[Step]) -> ImageConfig {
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
    config.user = recipe.user.clone().or(config.user);
    if let Some(command) = &recipe.command {
        (config.entrypoint, config.cmd) = (Vec::new(), command.clone());
    }
    config
}
