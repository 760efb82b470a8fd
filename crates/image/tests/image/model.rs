//! Random layers, compared with applying their entries one by one to a single tree in memory.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use pinfold_model::code;
use proptest::prelude::*;
use tar::EntryType;

use crate::kit::overlay::view;
use crate::kit::{Layer, TestStore};

#[derive(Debug, Clone)]
enum Step {
    File(u8),
    Dir(u32),
    Symlink(String),
    Hardlink(String),
    Whiteout,
    Opaque,
}

#[derive(Clone)]
struct Node {
    /// The entry's content, written as the overlay helper in `kit` writes it.
    suffix: String,
    mode: u32,
    /// Whether the layer being applied made it.
    fresh: bool,
}

#[derive(Default)]
struct Tree(BTreeMap<PathBuf, Node>);

/// Each method returns `None` where the image must be refused.
impl Tree {
    fn apply(&mut self, path: &Path, step: &Step) -> Option<()> {
        let node = |suffix, mode| Node { suffix, mode, fresh: true };
        let parent = path.parent()?;
        let name = path.file_name()?;
        let (node, original) = match step {
            Step::File(content) => (node(format!("={content}"), 0o644), None),
            Step::Dir(mode) => (node("/".into(), *mode), None),
            Step::Symlink(target) => (node(format!("->{target}"), 0o777), None),
            Step::Hardlink(target) => {
                let target = Path::new(target);
                let folder = self.resolve(target.parent()?, &mut 0)?;
                let target = folder.join(target.file_name()?);
                self.0.get_mut(&target).filter(|node| node.suffix != "/")?.fresh = true;
                self.enter(&folder)?;
                (self.0[&target].clone(), Some(target))
            }
            Step::Whiteout | Step::Opaque => {
                if !parent.ancestors().any(|above| self.is_fresh_leaf(above)) {
                    let folder = self.enter(parent)?;
                    let hidden = if let Step::Opaque = step { folder } else { folder.join(name) };
                    self.0.retain(|path, node| node.fresh || !path.starts_with(&hidden));
                }
                return Some(());
            }
        };
        let path = self.enter(parent)?.join(name);
        if original.is_some_and(|original| original != path && original.starts_with(&path)) {
            return None;
        }
        if node.suffix != "/" {
            self.0.retain(|other, _| !other.starts_with(&path));
        }
        self.0.insert(path, node);
        Some(())
    }

    fn is_fresh_leaf(&self, path: &Path) -> bool {
        self.0.get(path).is_some_and(|node| node.fresh && node.suffix != "/")
    }

    fn enter(&mut self, path: &Path) -> Option<PathBuf> {
        let mut at = PathBuf::new();
        for name in &self.resolve(path, &mut 0)? {
            at.push(name);
            if self.is_fresh_leaf(&at) {
                return None;
            }
            let mode = self.0.get(&at).filter(|node| node.suffix == "/").map_or(0o755, |n| n.mode);
            self.0.insert(at.clone(), Node { suffix: "/".into(), mode, fresh: true });
        }
        Some(at)
    }

    fn resolve(&self, path: &Path, links: &mut u32) -> Option<PathBuf> {
        let mut at = PathBuf::new();
        for name in path.iter().filter(|name| *name != "/") {
            if name == ".." {
                at.pop();
                continue;
            }
            at.push(name);
            if let Some(target) = self.0.get(&at).and_then(|node| node.suffix.strip_prefix("->")) {
                *links = Some(*links + 1).filter(|links| *links <= 40)?;
                at = self.resolve(&at.with_file_name("").join(target), links)?;
            }
        }
        Some(at)
    }
}

fn write(layer: Layer, (path, step): &(String, Step)) -> Layer {
    let beside = |name: &str| Path::new(path).with_file_name(name).display().to_string();
    match step {
        Step::File(content) => layer.file(path, content.to_string()),
        Step::Dir(mode) => layer.entry(EntryType::Directory, path, *mode, (0, 0), b""),
        Step::Symlink(target) => layer.link(EntryType::Symlink, path, target),
        Step::Hardlink(target) => layer.link(EntryType::Link, path, target),
        Step::Whiteout => layer.file(&beside(&format!(".wh.{}", &path[path.len() - 1..])), ""),
        Step::Opaque => layer.file(&beside(".wh..wh..opq"), ""),
    }
}

fn entry() -> impl Strategy<Value = (String, Step)> {
    const PATH: &str = "[ab](/[ab]){0,2}";
    let step = prop_oneof![
        4 => any::<u8>().prop_map(Step::File),
        3 => (0o700..0o777u32).prop_map(Step::Dir),
        3 => "(/|\\.\\./)?[ab](/[ab]|/\\.\\.)?".prop_map(Step::Symlink),
        3 => PATH.prop_map(Step::Hardlink),
        3 => Just(Step::Whiteout),
        1 => Just(Step::Opaque),
    ];
    (PATH, step)
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(100))]

    #[test]
    fn stacked_layers_equal_entries_applied_in_order(
        steps in prop::collection::vec(prop::collection::vec(entry(), 0..10), 1..5),
    ) {
        let mut tree = Tree::default();
        let mut layers = Vec::new();
        let mut must_be_refused = None;
        for entries in &steps {
            tree.0.values_mut().for_each(|node| node.fresh = false);
            let mut layer = Layer::default();
            // Entries that must be refused are left out, and the last is tried on its own.
            for entry in entries {
                let before = tree.0.clone();
                let longer = write(layer.clone(), entry);
                if tree.apply(Path::new(&entry.0), &entry.1).is_some() {
                    layer = longer;
                } else {
                    tree.0 = before;
                    must_be_refused = Some([&layers[..], &[longer]].concat());
                }
            }
            layers.push(layer);
        }
        let fixture = TestStore::new();
        if let Some(layers) = must_be_refused {
            prop_assert_eq!(fixture.unpack(&layers).unwrap_err().code, code::IMAGE_INVALID);
        }
        let seen = view(&fixture.unpack(&layers).unwrap().layers).into_iter();
        let seen: BTreeMap<_, _> = seen.map(|(path, s)| (PathBuf::from(path), (s.suffix, s.mode))).collect();
        let expected = tree.0.into_iter().map(|(path, node)| (path, (node.suffix, node.mode)));
        prop_assert_eq!(seen, expected.collect());
    }
}
