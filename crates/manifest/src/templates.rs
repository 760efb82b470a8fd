//! The images that a `sandbox` runner can name, and the choice among them.

use std::collections::BTreeMap;

use pinfold_model::{Error, ImageRef, Packages, Recipe, RecipeFile, Result, code};
use serde::Deserialize;

use crate::{Language, Needs};

/// The apt packages that every built-in template has.
const COMMON_PACKAGES: [&str; 4] = ["ca-certificates", "procps", "unzip", "zip"];

/// An image for the `sandbox` engine, and what it has installed.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Template {
    pub image: ImageRef,
    /// The languages that the image has. One with both `node` and `python` serves `multi` too.
    pub language: Vec<Language>,
    /// The apt packages that the image has already.
    #[serde(default)]
    pub native: Vec<String>,
    #[serde(default)]
    pub cost_tier: CostTier,
    #[serde(default)]
    pub cold_start_ms: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CostTier {
    Light,
    #[default]
    Standard,
    Heavy,
}

/// Templates, keyed by id. The default is Pinfold's built-in set.
#[derive(Debug, Clone)]
pub struct Templates(pub BTreeMap<String, Template>);

impl Default for Templates {
    fn default() -> Self {
        use CostTier::{Heavy, Light, Standard};
        use Language::{Multi, Node, Python};
        let agent_packages = "curl git jq python3 python3-pip ripgrep";
        let python_packages = "curl jq python3 python3-pip";
        let compiler_packages = "gcc make python3 python3-dev python3-pip";
        let mut templates = BTreeMap::new();
        let mut add = |id: &str, image, languages: &[Language], packages, cost_tier| {
            templates
                .insert(id.to_owned(), Template::built_in(image, languages, packages, cost_tier));
        };
        add("runner-base", "runner-base", &[Multi], "curl jq", Light);
        add("mcp-node-server", "node-tools", &[Node], "nodejs npm", Light);
        add("mcp-python-server", "runner-agent", &[Python], agent_packages, Light);
        add("runner-agent", "runner-agent", &[Python, Multi], agent_packages, Standard);
        add("runner-python", "runner-python", &[Python], python_packages, Standard);
        add("python-tools", "python-tools", &[Python], compiler_packages, Standard);
        add("node-tools", "node-tools", &[Node], "nodejs npm", Standard);
        add("go-tools", "go-tools", &[Multi], "golang-go", Standard);
        add("secops-tools", "secops-tools", &[Multi], "python3-pip shellcheck", Heavy);
        add("runner-ml", "runner-ml", &[Python], python_packages, Heavy);
        Self(templates)
    }
}

impl Template {
    /// `packages` lists, with spaces between them, the image's apt packages besides the common ones.
    fn built_in(image: &str, languages: &[Language], packages: &str, cost_tier: CostTier) -> Self {
        let native = COMMON_PACKAGES.into_iter().chain(packages.split(' '));
        Self {
            image: image.parse().expect("a well-known name is a reference"),
            language: languages.to_vec(),
            native: native.map(String::from).collect(),
            cost_tier,
            cold_start_ms: 0,
        }
    }

    fn supports(&self, language: Language) -> bool {
        let has = |language| self.language.contains(&language);
        let has_both = has(Language::Node) && has(Language::Python);
        has(language) || (language == Language::Multi && has_both)
    }

    /// The recipe that adds `needs` to this template. `files` holds the code's own package lists. A package
    /// manager that the template lacks is installed with apt.
    pub fn recipe(&self, needs: &Needs, files: BTreeMap<String, RecipeFile>) -> Recipe {
        let mut apt = needs.native.clone();
        for (language, names, folder, package_manager) in [
            (Language::Node, &needs.npm, Recipe::NPM, "npm"),
            (Language::Python, &needs.pip, Recipe::PIP, "python3-pip"),
        ] {
            let is_used = !names.is_empty() || files.keys().any(|path| path.starts_with(folder));
            if !self.supports(language) && (needs.language == language || is_used) {
                apt.push(package_manager.to_owned());
            }
        }
        apt.retain(|name| !self.native.contains(name));
        Recipe {
            base: Some(self.image.clone()),
            packages: Packages { apt, ..needs.packages() },
            files,
            ..Recipe::default()
        }
    }
}

impl Templates {
    /// Picks the named template, or else one with the language. Those that have every native package come
    /// first, then the lightest, then the quickest to start, then the first by id.
    pub(crate) fn choose(&self, named: Option<&str>, needs: &Needs) -> Result<String> {
        let lacks_a_package =
            |template: &Template| needs.native.iter().any(|name| !template.native.contains(name));
        let is_candidate = |(id, template): &(&String, &Template)| {
            named.map_or(template.supports(needs.language), |name| name == *id)
        };
        let best = self.0.iter().filter(is_candidate).min_by_key(|(id, template)| {
            (lacks_a_package(template), template.cost_tier, template.cold_start_ms, *id)
        });
        best.map(|(id, _)| id.clone()).ok_or_else(|| {
            let message = match named {
                Some(name) => format!("there is no template {name:?}"),
                None => "no template has that language".to_owned(),
            };
            let known: Vec<_> = self.0.keys().map(String::as_str).collect();
            Error::new(
                code::TEMPLATE_NOT_FOUND,
                message,
                format!("use one of: {}", known.join(", ")),
            )
        })
    }
}
