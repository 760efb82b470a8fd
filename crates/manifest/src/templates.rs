//! The images that a `sandbox` runner can name, and the choice among them.

use std::collections::BTreeMap;

use pinfold_model::{Error, ImageRef, Packages, Recipe, RecipeFile, Result, code};
use serde::Deserialize;

use crate::{Language, Needs};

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
        // Each row has the id, the image, its languages, its own apt packages, and its tier.
        let all = [
            ("runner-base", "runner-base", &[Multi][..], "curl jq", Light),
            ("mcp-node-server", "node-tools", &[Node], "nodejs npm", Light),
            (
                "mcp-python-server",
                "runner-agent",
                &[Python],
                "curl git jq python3 python3-pip ripgrep",
                Light,
            ),
            (
                "runner-agent",
                "runner-agent",
                &[Python, Multi],
                "curl git jq python3 python3-pip ripgrep",
                Standard,
            ),
            ("runner-python", "runner-python", &[Python], "curl jq python3 python3-pip", Standard),
            (
                "python-tools",
                "python-tools",
                &[Python],
                "gcc make python3 python3-dev python3-pip",
                Standard,
            ),
            ("node-tools", "node-tools", &[Node], "nodejs npm", Standard),
            ("go-tools", "go-tools", &[Multi], "golang-go", Standard),
            ("secops-tools", "secops-tools", &[Multi], "python3-pip shellcheck", Heavy),
            ("runner-ml", "runner-ml", &[Python], "curl jq python3 python3-pip", Heavy),
        ];
        let template =
            |(id, image, language, native, cost_tier): (&str, &str, &[Language], &str, _)| {
                let native = ["ca-certificates", "procps", "unzip", "zip"]
                    .into_iter()
                    .chain(native.split(' '));
                let image = image.parse().expect("a well-known name is a reference");
                let template = Template {
                    image,
                    language: language.to_vec(),
                    native: native.map(String::from).collect(),
                    cost_tier,
                    cold_start_ms: 0,
                };
                (id.to_owned(), template)
            };
        Self(all.map(template).into())
    }
}

impl Template {
    fn supports(&self, language: Language) -> bool {
        let has = |language| self.language.contains(&language);
        has(language) || language == Language::Multi && has(Language::Node) && has(Language::Python)
    }

    /// The recipe that adds `needs` to this template. `files` holds the code's own package lists. A package
    /// manager that the template lacks is installed with apt.
    pub fn recipe(&self, needs: &Needs, files: BTreeMap<String, RecipeFile>) -> Recipe {
        let mut apt = needs.native.clone();
        for (language, names, folder, tool) in [
            (Language::Node, &needs.npm, Recipe::NPM, "npm"),
            (Language::Python, &needs.pip, Recipe::PIP, "python3-pip"),
        ] {
            let is_used = !names.is_empty() || files.keys().any(|path| path.starts_with(folder));
            if !self.supports(language) && (needs.language == language || is_used) {
                apt.push(tool.to_owned());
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
            let message = named.map_or("no template has that language".to_owned(), |name| {
                format!("there is no template {name:?}")
            });
            let known: Vec<_> = self.0.keys().map(String::as_str).collect();
            Error::new(
                code::TEMPLATE_NOT_FOUND,
                message,
                format!("use one of: {}", known.join(", ")),
            )
        })
    }
}
