//! Tests that the crate's imports run one way, as the table in `lib.rs` says.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The lowest comes first.
const LAYERS: [&str; 5] = ["policy", "state", "transport", "protocol", "gate"];

/// For each module, such as `state::slots`, the modules that it uses.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn read_imports() -> Imports {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut sources = BTreeMap::new();
    for entry in fs::read_dir(top).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        if path.is_dir() {
            for file in fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()) {
                let module = format!("{name}::{}", file.file_stem().unwrap().display());
                sources.insert(module, fs::read_to_string(&file).unwrap());
            }
        } else if !["lib", "fuzz", "layers"].contains(&name) {
            sources.insert(name.to_owned(), fs::read_to_string(&path).unwrap());
        }
    }
    let mut imports = Imports::new();
    for (module, source) in &sources {
        let used = modules_used_by(source);
        // A name that `lib.rs` exports again, or a relative path, would hide where it comes from.
        for name in &used {
            assert!(sources.contains_key(name), "{module} must name {name} by its module");
        }
        assert!(
            !source.replace("    use super::*;", "").contains("super::"),
            "{module} uses `super`"
        );
        imports.insert(module.clone(), used);
    }
    imports
}

/// Reads `crate::LAYER::FILE` and `crate::LAYER::{FILE, FILE}`.
fn modules_used_by(source: &str) -> BTreeSet<String> {
    let first_word = |text: &str| -> String {
        text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
    };
    let mut modules = BTreeSet::new();
    for path in source.split("crate::").skip(1) {
        let layer = first_word(path);
        let rest = path[layer.len()..].trim_start_matches("::");
        if let Some(list) = rest.strip_prefix('{') {
            let files = list.split('}').next().unwrap().split(',').map(first_word);
            modules.extend(
                files.filter(|file| !file.is_empty()).map(|file| format!("{layer}::{file}")),
            );
        } else {
            modules.insert(format!("{layer}::{}", first_word(rest)));
        }
    }
    modules
}

fn upward_imports(imports: &Imports) -> Vec<String> {
    let height = |module: &str| {
        let layer = module.split("::").next().unwrap();
        LAYERS
            .iter()
            .position(|name| *name == layer)
            .unwrap_or_else(|| panic!("{module} is in no layer"))
    };
    let mut upward = Vec::new();
    for (module, used) in imports {
        let own_height = height(module);
        let higher = used.iter().filter(|other| height(other) > own_height);
        upward.extend(higher.map(|other| format!("{module} uses {other}")));
    }
    upward
}

/// Takes away modules that use none of the rest, for as long as there are any. Those left are in a cycle, or use one.
fn modules_on_cycles(mut imports: Imports) -> Vec<String> {
    loop {
        let remaining: Vec<_> = imports.keys().cloned().collect();
        imports.retain(|_, used| remaining.iter().any(|module| used.contains(module)));
        if imports.len() == remaining.len() {
            return remaining;
        }
    }
}

#[test]
fn no_layer_uses_a_higher_one() {
    assert_eq!(upward_imports(&read_imports()), [""; 0]);
}

#[test]
fn no_files_form_a_cycle() {
    assert_eq!(modules_on_cycles(read_imports()), [""; 0]);
}

#[test]
fn an_import_the_wrong_way_is_found() {
    let mut imports = read_imports();
    imports.insert("policy::git".into(), modules_used_by("use crate::protocol::{dns, http};"));
    assert_eq!(
        upward_imports(&imports),
        ["policy::git uses protocol::dns", "policy::git uses protocol::http"]
    );
    assert!(modules_on_cycles(imports).contains(&"policy::git".to_owned()));
}
