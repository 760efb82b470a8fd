//! Parses a manifest. Its fields can be written in several forms, which are all reduced to one here.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::path::Path;

use pinfold_model::Result;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, MapAccess, SeqAccess};
use serde::{Deserialize, Deserializer};

use crate::code::{CodeSource, ManifestLocation, RawCode};
use crate::front_matter::read;
use crate::legacy::LegacyRuntime;
use crate::tool::RunSpec;
use crate::{
    DeclaredCaps, DeclaredNeeds, FileBinding, RunnerDefinition, RunnerEngine, SecretSource, invalid,
};

const MAX_LINKS: usize = 8;

/// The parts of a manifest that Pinfold uses. Its other fields, such as its schemas, are for other programs.
#[derive(Debug, Clone)]
pub struct Manifest {
    pub runner: RunnerDefinition,
    pub(crate) run: Option<RunSpec>,
    /// A later source replaces an earlier one's files. Without any, the code is the manifest's folder.
    pub code: Vec<CodeSource>,
    pub inputs: BTreeMap<String, FileBinding>,
    pub outputs: BTreeMap<String, FileBinding>,
    pub secrets: BTreeMap<String, SecretSource>,
    /// `None` if there is no `network` block, so that a code workspace's can take its place.
    pub(crate) egress: Option<Vec<String>>,
    pub id: Option<String>,
    pub warnings: Vec<String>,
}

/// A file that a manifest refers to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkedFile<'a> {
    /// A `runner` block that the operator has given a name.
    Ref(&'a str),
    /// A path relative to the manifest's folder.
    File(&'a str),
    /// As `File`, but a file that does not exist reads as empty.
    OptionalFile(&'a str),
}

/// A manifest's fields as they are written, before links and short forms are resolved.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct RawManifest {
    runner: Option<RawRunnerBlock>,
    runtime: Option<LegacyRuntime>,
    // A RUNNER.md has the block's fields at its top.
    engine: Option<RunnerEngine>,
    image: Option<String>,
    needs: Option<DeclaredNeeds>,
    limits: Option<DeclaredCaps>,
    id: Option<String>,
    name: Option<String>,
    run: Option<ShortOrFull<RunSpec>>,
    code: Option<ShortOrFull<RawCode>>,
    #[serde(rename = "inputsFiles")]
    pub(crate) inputs: Option<BTreeMap<String, FileBinding>>,
    #[serde(rename = "outputsFiles")]
    pub(crate) outputs: Option<BTreeMap<String, FileBinding>>,
    pub(crate) secrets: Option<BTreeMap<String, SecretSource>>,
    pub(crate) network: Option<RawNetwork>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RawRunnerBlock {
    engine: Option<RunnerEngine>,
    image: Option<String>,
    needs: Option<DeclaredNeeds>,
    limits: Option<DeclaredCaps>,
    inline: Option<RunnerDefinition>,
    #[serde(rename = "ref")]
    reference: Option<String>,
    file: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RawNetwork {
    egress: Vec<String>,
}

/// A field with a short form. serde's `untagged` would lose the line and the field of a mistake.
pub(crate) enum ShortOrFull<T> {
    Text(String),
    List(Vec<String>),
    Table(T),
}

impl Manifest {
    /// Parses the manifest file `name`. `open` reads the other files that it refers to.
    pub fn parse(
        name: &Path,
        bytes: &[u8],
        open: &dyn Fn(LinkedFile) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let location = ManifestLocation { open, folder: None, workspaces_read: &Cell::new(0) };
        let mut manifest = Self::read(name, bytes, location)?;
        if let Some(language) = manifest.run.as_ref().and_then(RunSpec::language) {
            manifest.runner.needs.get_or_insert_default().language.get_or_insert(language);
        }
        manifest.check()?;
        Ok(manifest)
    }

    /// Reads the tool's own manifest or a code workspace's, without validating it.
    pub(crate) fn read(name: &Path, bytes: &[u8], location: ManifestLocation) -> Result<Self> {
        let mut raw: RawManifest = read(name, bytes)?;
        let mut warnings = Vec::new();
        let runner = match (raw.take_runner_block()?, raw.runtime.take()) {
            (Some(_), Some(_)) => {
                return Err(invalid(
                    "the manifest has both `runner` and `runtime`",
                    "remove `runtime`",
                ));
            }
            (None, Some(runtime)) => {
                warnings.push("`runtime` is deprecated; it was read as `runner`, `secrets`, files and `network`".to_owned());
                runtime.convert(&mut raw)
            }
            (block, None) => block.unwrap_or_default().resolve(location, MAX_LINKS)?,
        };
        let run = raw.run.map(|run| match run {
            ShortOrFull::Text(text) => RunSpec::from_text(text),
            ShortOrFull::List(words) => RunSpec::Exec(words),
            ShortOrFull::Table(run) => run,
        });
        let mut manifest = Self {
            runner,
            run,
            code: Vec::new(),
            inputs: raw.inputs.unwrap_or_default(),
            outputs: raw.outputs.unwrap_or_default(),
            secrets: raw.secrets.unwrap_or_default(),
            egress: raw.network.map(|network| network.egress),
            id: raw.id.or(raw.name),
            warnings,
        };
        if let Some(code) = raw.code {
            location.add_code(code, &mut manifest)?;
        }
        Ok(manifest)
    }
}

impl RawManifest {
    /// Takes the runner block, whether it is under `runner` or at the top level.
    fn take_runner_block(&mut self) -> Result<Option<RawRunnerBlock>> {
        let top_level = RawRunnerBlock {
            engine: self.engine.take(),
            image: self.image.take(),
            needs: self.needs.take(),
            limits: self.limits.take(),
            ..RawRunnerBlock::default()
        };
        if !top_level.has_fields() {
            return Ok(self.runner.take());
        }
        if self.runner.is_some() {
            let message = "`engine`, `image`, `needs` or `limits` is beside `runner`";
            return Err(invalid(message, "indent it under `runner`"));
        }
        Ok(Some(top_level))
    }
}

impl RawRunnerBlock {
    fn has_fields(&self) -> bool {
        self.engine.is_some()
            || self.image.is_some()
            || self.needs.is_some()
            || self.limits.is_some()
    }

    /// Follows `ref` and `file` links, at most `links_left` of them, to a block that has the fields.
    fn resolve(self, location: ManifestLocation, links_left: usize) -> Result<RunnerDefinition> {
        let forms = [
            self.has_fields(),
            self.inline.is_some(),
            self.reference.is_some(),
            self.file.is_some(),
        ];
        if forms.into_iter().filter(|used| *used).count() > 1 {
            return Err(invalid(
                "`runner` is written in two forms",
                "give its fields, or one of `inline`, `ref` and `file`",
            ));
        }
        let Self { engine, image, needs, limits, inline, reference, file } = self;
        let Some(name) = reference.as_deref().or(file.as_deref()) else {
            return Ok(inline.unwrap_or(RunnerDefinition { engine, image, needs, limits }));
        };
        let path = location.resolve(name)?;
        // A CODE.md names the file beside it with `ref`.
        let is_file = file.is_some() || name.starts_with("./");
        let link = if is_file { LinkedFile::File(&path) } else { LinkedFile::Ref(name) };
        let links_left = links_left.checked_sub(1).ok_or_else(|| {
            invalid("the runner's files name one another in a loop", "write the block in one")
        })?;
        let mut linked: RawManifest = read(name.as_ref(), &(location.open)(link)?)?;
        let Some(block) = linked.take_runner_block()? else {
            return Err(invalid(
                format!("{name} holds no runner"),
                "give it `engine`, or a `runner` block",
            ));
        };
        block.resolve(location, links_left)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for ShortOrFull<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ShortOrFullVisitor(PhantomData))
    }
}

struct ShortOrFullVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> de::Visitor<'de> for ShortOrFullVisitor<T> {
    type Value = ShortOrFull<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a list or a table")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<ShortOrFull<T>, E> {
        Ok(ShortOrFull::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<ShortOrFull<T>, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(ShortOrFull::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<ShortOrFull<T>, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(ShortOrFull::Table)
    }
}
