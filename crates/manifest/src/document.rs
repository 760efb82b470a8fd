//! A manifest's fields, in each of the forms that they may have.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::path::Path;

use pinfold_model::Result;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, MapAccess, SeqAccess};
use serde::{Deserialize, Deserializer};

use crate::code::{Code, Location, Source};
use crate::legacy::Runtime;
use crate::text::read;
use crate::tool::Run;
use crate::{
    DeclaredCaps, DeclaredNeeds, FileBinding, RunnerDefinition, RunnerEngine, Secret, invalid,
};

const MAX_LINKS: usize = 8;

/// Its other fields, such as its name and its schemas, are for other programs.
#[derive(Debug, Clone)]
pub struct Manifest {
    pub runner: RunnerDefinition,
    pub(crate) run: Option<Run>,
    /// Later ones replace earlier ones' files. Without any, the code is the manifest's folder.
    pub code: Vec<Source>,
    pub inputs: BTreeMap<String, FileBinding>,
    pub outputs: BTreeMap<String, FileBinding>,
    pub secrets: BTreeMap<String, Secret>,
    /// `None` if there is no `network` block, so that a code workspace's can take its place.
    pub(crate) egress: Option<Vec<String>>,
    pub id: Option<String>,
    pub warnings: Vec<String>,
}

/// A file that a manifest refers to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link<'a> {
    /// A `runner` block that the operator has given a name.
    Ref(&'a str),
    /// From the manifest's folder.
    File(&'a str),
    /// The same, but one that does not exist reads as empty.
    OptionalFile(&'a str),
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Written {
    runner: Option<Block>,
    runtime: Option<Runtime>,
    // A RUNNER.md has the block's fields at its top.
    engine: Option<RunnerEngine>,
    image: Option<String>,
    needs: Option<DeclaredNeeds>,
    limits: Option<DeclaredCaps>,
    id: Option<String>,
    name: Option<String>,
    run: Option<Either<Run>>,
    code: Option<Either<Code>>,
    #[serde(rename = "inputsFiles")]
    pub(crate) inputs: Option<BTreeMap<String, FileBinding>>,
    #[serde(rename = "outputsFiles")]
    pub(crate) outputs: Option<BTreeMap<String, FileBinding>>,
    pub(crate) secrets: Option<BTreeMap<String, Secret>>,
    pub(crate) network: Option<Network>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Block {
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
pub(crate) struct Network {
    egress: Vec<String>,
}

/// A field with a short form. serde's `untagged` would lose the place of a mistake.
pub(crate) enum Either<T> {
    Text(String),
    List(Vec<String>),
    Table(T),
}

impl Manifest {
    /// `open` gives the contents of the files that it refers to.
    pub fn parse(
        name: &Path,
        bytes: &[u8],
        open: &dyn Fn(Link) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let location = Location { open, folder: None, workspaces_read: &Cell::new(0) };
        let mut manifest = Self::read(name, bytes, location)?;
        if let Some(language) = manifest.run.as_ref().and_then(Run::language) {
            manifest.runner.needs.get_or_insert_default().language.get_or_insert(language);
        }
        manifest.check().map(|()| manifest)
    }

    pub(crate) fn read(name: &Path, bytes: &[u8], location: Location) -> Result<Self> {
        let (mut written, mut warnings) = (read::<Written>(name, bytes)?, Vec::new());
        let runner = match (written.block()?, written.runtime.take()) {
            (Some(_), Some(_)) => {
                return Err(invalid(
                    "the manifest has both `runner` and `runtime`",
                    "remove `runtime`",
                ));
            }
            (None, Some(runtime)) => {
                warnings.push("`runtime` is deprecated; it was read as `runner`, `secrets`, files and `network`".to_owned());
                runtime.convert(&mut written)
            }
            (block, None) => block.unwrap_or_default().follow(location, MAX_LINKS)?,
        };
        let run = written.run.map(|run| match run {
            Either::Text(text) => Run::of_text(text),
            Either::List(words) => Run::Exec(words),
            Either::Table(run) => run,
        });
        let mut manifest = Self {
            runner,
            run,
            code: Vec::new(),
            inputs: written.inputs.unwrap_or_default(),
            outputs: written.outputs.unwrap_or_default(),
            secrets: written.secrets.unwrap_or_default(),
            egress: written.network.map(|network| network.egress),
            id: written.id.or(written.name),
            warnings,
        };
        written.code.map_or(Ok(()), |code| location.add_code(code, &mut manifest))?;
        Ok(manifest)
    }
}

impl Written {
    fn block(&mut self) -> Result<Option<Block>> {
        let (engine, image, needs, limits) =
            (self.engine.take(), self.image.take(), self.needs.take(), self.limits.take());
        let bare = Block { engine, image, needs, limits, ..Block::default() };
        match (self.runner.take(), bare.has_fields()) {
            (Some(_), true) => Err(invalid(
                "`engine`, `image`, `needs` or `limits` is beside `runner`",
                "indent it under `runner`",
            )),
            (block, is_bare) => Ok(block.or(is_bare.then_some(bare))),
        }
    }
}

impl Block {
    fn has_fields(&self) -> bool {
        self.engine.is_some()
            || self.image.is_some()
            || self.needs.is_some()
            || self.limits.is_some()
    }

    fn follow(self, location: Location, links_left: usize) -> Result<RunnerDefinition> {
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
        let link = if is_file { Link::File(&path) } else { Link::Ref(name) };
        let links_left = links_left.checked_sub(1).ok_or_else(|| {
            invalid("the runner's files name one another in a loop", "write the block in one")
        })?;
        let block = read::<Written>(name.as_ref(), &(location.open)(link)?)?.block()?;
        block
            .ok_or_else(|| {
                invalid(format!("{name} holds no runner"), "give it `engine`, or a `runner` block")
            })?
            .follow(location, links_left)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Either<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(EitherVisitor(PhantomData))
    }
}

struct EitherVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> de::Visitor<'de> for EitherVisitor<T> {
    type Value = Either<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a list or a table")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Either<T>, E> {
        Ok(Either::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Either<T>, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(Either::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Either<T>, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(Either::Table)
    }
}
