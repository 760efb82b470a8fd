//! Lists a suite's tests from its source, so that `--check` has nothing to compile.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use syn::{Attribute, Expr, Item, Lit};

use crate::error::{Result, ToolError};

#[derive(Default)]
pub(crate) struct TestNames {
    /// Whole names, such as `server::keys::revoking_ends_streams`.
    tests: Vec<String>,
    /// The modules that call macros, which may write tests, each ending in `::`.
    modules_with_macros: BTreeSet<String>,
    /// Every identifier in those calls and in the macros' definitions.
    words_in_macros: BTreeSet<String>,
}

impl TestNames {
    /// `target` is a test target of the package, or `lib`. One that does not exist has no tests.
    pub(crate) fn read(package_folder: &Path, target: &str) -> Result<Self> {
        let roots = match target {
            "lib" => vec!["src/lib.rs".to_owned()],
            _ => vec![format!("tests/{target}.rs"), format!("tests/{target}/main.rs")],
        };
        let mut names = Self::default();
        for root in roots {
            let file = package_folder.join(root);
            names.read_file(&file, &parent_of(&file), "")?;
        }
        Ok(names)
    }

    /// Whether the test harness would find a test for this filter. For tests that a macro writes this
    /// can only tell that the filter's words are there; running the guard settles it.
    pub(crate) fn has_match(&self, filter: &str) -> bool {
        if self.tests.iter().any(|test| test.contains(filter)) {
            return true;
        }
        let is_known = |part: &str| self.words_in_macros.iter().any(|word| word.starts_with(part));
        let splits = filter.match_indices("::").map(|(index, _)| index + "::".len());
        splits.chain([0]).any(|split| {
            let (module, rest) = filter.split_at(split);
            self.modules_with_macros.iter().any(|known| known.ends_with(module))
                && rest.split("::").all(is_known)
        })
    }

    /// Reads a module's file, if there is one. Its submodules' files are in `folder`.
    fn read_file(&mut self, file: &Path, folder: &Path, module: &str) -> Result<()> {
        if !file.exists() {
            return Ok(());
        }
        let syntax = syn::parse_file(&fs_err::read_to_string(file)?)
            .map_err(|source| ToolError::Syntax { file: file.into(), source })?;
        self.read_items(&syntax.items, &parent_of(file), folder, module)
    }

    /// A `#[path]` among the items is relative to `path_base`.
    fn read_items(
        &mut self,
        items: &[Item],
        path_base: &Path,
        folder: &Path,
        module: &str,
    ) -> Result<()> {
        for item in items {
            match item {
                Item::Fn(function) if function.attrs.iter().any(is_test_attribute) => {
                    self.tests.push(format!("{module}{}", function.sig.ident));
                }
                Item::Macro(call) => {
                    self.modules_with_macros.insert(module.into());
                    self.add_words(call.mac.tokens.clone());
                }
                Item::Mod(child) => {
                    let name = child.ident.to_string();
                    let module = format!("{module}{name}::");
                    let path = child.attrs.iter().find_map(path_attribute);
                    let path = path.map(|path| path_base.join(path));
                    match (&child.content, path) {
                        (Some((_, items)), path) => {
                            let folder = path.unwrap_or_else(|| folder.join(&name));
                            self.read_items(items, &folder, &folder, &module)?;
                        }
                        (None, Some(file)) => self.read_file(&file, &parent_of(&file), &module)?,
                        (None, None) => {
                            let folder = folder.join(&name);
                            self.read_file(&folder.with_extension("rs"), &folder, &module)?;
                            self.read_file(&folder.join("mod.rs"), &folder, &module)?;
                        }
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn add_words(&mut self, tokens: TokenStream) {
        for token in tokens {
            match token {
                TokenTree::Ident(word) => {
                    self.words_in_macros.insert(word.to_string());
                }
                TokenTree::Group(group) => self.add_words(group.stream()),
                TokenTree::Punct(_) | TokenTree::Literal(_) => {}
            }
        }
    }
}

fn parent_of(file: &Path) -> PathBuf {
    file.parent().unwrap_or(file).into()
}

/// `#[test]`, or one such as `#[tokio::test]`.
fn is_test_attribute(attribute: &Attribute) -> bool {
    attribute.path().segments.last().is_some_and(|segment| segment.ident == "test")
}

fn path_attribute(attribute: &Attribute) -> Option<String> {
    let pair = attribute.meta.require_name_value().ok()?;
    match &pair.value {
        Expr::Lit(syn::ExprLit { lit: Lit::Str(path), .. }) if pair.path.is_ident("path") => {
            Some(path.value())
        }
        _ => None,
    }
}
