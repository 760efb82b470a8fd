//! An image's whole configuration, including all that Pinfold does not use: ports, volumes, history and the rest.
//!
//! It is edited as plain JSON, so that fields which no specification names survive too.

use chrono::{DateTime, SecondsFormat};
use pinfold_model::{Digest, Result};
use serde_json::{Map, Value, json};

use crate::manifest::{self, ARCHITECTURE};
use crate::{HistoryEntry, ImageConfig};

pub(crate) struct ConfigDocument(Map<String, Value>);

impl ConfigDocument {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        manifest::parse("its configuration", text.as_bytes()).map(Self)
    }

    /// For an image of which nothing more is known.
    pub(crate) fn of(config: &ImageConfig) -> Self {
        Self(Map::from_iter([("config".to_owned(), run_fields(config).into())]))
    }

    /// For a build that has added `steps` to the history in `fields`, and ends with `layers` layers. Every time in
    /// it comes from those, and none from the clock.
    pub(crate) fn built(fields: Map<String, Value>, layers: usize, steps: &[HistoryEntry]) -> Self {
        let mut document = Self(fields);
        let base_created = document.0.get("created").and_then(Value::as_str);
        let mut created = base_created.map_or_else(|| timestamp(0), str::to_owned);
        let new_layers = steps.iter().filter(|step| step.has_layer).count();
        let mut history = document.history_for(layers.saturating_sub(new_layers), &created);
        for step in steps {
            created = step.created_unix.map_or(created, timestamp);
            let mut entry = json!({"created": created, "created_by": step.created_by});
            if !step.has_layer {
                entry["empty_layer"] = true.into();
            }
            history.push(entry);
        }
        document.0.insert("history".to_owned(), history.into());
        document.0.insert("created".to_owned(), created.into());
        document.0.entry("config").or_insert(json!({}));
        // The layers have no digests until they are packed.
        document.0.insert("rootfs".to_owned(), json!({"type": "layers", "diff_ids": []}));
        document
    }

    /// Rewrites the fields in which `new` differs from `old`, which the document has now.
    pub(crate) fn change(&mut self, old: &ImageConfig, new: &ImageConfig) {
        let old_fields = run_fields(old);
        for (name, value) in run_fields(new) {
            if old_fields.get(&name) != Some(&value) {
                let fields = self.0.entry("config").or_insert(Value::Null);
                if !fields.is_object() {
                    *fields = old_fields.clone().into();
                }
                fields[name] = value;
            }
        }
    }

    /// Records a new layer on top of `base_layers` others, made at `unix_time`.
    pub(crate) fn add_layer(&mut self, base_layers: usize, created_by: &str, unix_time: u64) {
        let created = timestamp(unix_time);
        let mut history = self.history_for(base_layers, &created);
        history.push(json!({"created": created, "created_by": created_by}));
        self.0.insert("history".to_owned(), history.into());
        self.0.insert("created".to_owned(), created.into());
    }

    /// The document for an image with these layers. Its exact bytes determine the digest of a saved or pushed image.
    pub(crate) fn with_layers(mut self, diff_ids: &[Digest]) -> String {
        if !self.history().is_empty() {
            let created = self.0.get("created").and_then(Value::as_str);
            let history =
                self.history_for(diff_ids.len(), created.unwrap_or("1970-01-01T00:00:00Z"));
            self.0.insert("history".to_owned(), history.into());
        }
        // Other tools need both, and hand-made images often have neither.
        for (name, value) in [("architecture", ARCHITECTURE), ("os", "linux")] {
            if self.0.get(name).and_then(Value::as_str).is_none_or(str::is_empty) {
                self.0.insert(name.to_owned(), value.into());
            }
        }
        self.0.insert("rootfs".to_owned(), json!({"type": "layers", "diff_ids": diff_ids}));
        self.into_text()
    }

    pub(crate) fn has_health_check(&self) -> bool {
        self.0.get("config").is_some_and(|config| config["Healthcheck"].is_object())
    }

    pub(crate) fn into_text(self) -> String {
        Value::Object(self.0).to_string()
    }

    pub(crate) fn into_fields(self) -> Map<String, Value> {
        self.0
    }

    fn history(&self) -> &[Value] {
        self.0.get("history").and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }

    /// The history, with exactly `layers` entries that stand for a layer. The layers that an image can lose are its
    /// lowest, when a higher one hides them. A layer that had no entry gets a blank one.
    fn history_for(&self, layers: usize, created: &str) -> Vec<Value> {
        let has_layer = |entry: &Value| entry["empty_layer"] != true;
        let mut history: Vec<Value> =
            self.history().iter().filter(|entry| entry.is_object()).cloned().collect();
        let listed = history.iter().filter(|entry| has_layer(entry)).count();
        let with_layers = history.iter_mut().filter(|entry| has_layer(entry));
        for entry in with_layers.take(listed.saturating_sub(layers)) {
            entry["empty_layer"] = true.into();
        }
        history.extend((listed..layers).map(|_| json!({"created": created})));
        history
    }
}

fn timestamp(unix_time: u64) -> String {
    let time = DateTime::from_timestamp(unix_time as i64, 0).unwrap_or_default();
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// Rewrites the fields of a whole configuration in which `new` differs from `old`, which it has now.
pub fn change_config(
    whole: Map<String, Value>,
    old: &ImageConfig,
    new: &ImageConfig,
) -> Map<String, Value> {
    let mut document = ConfigDocument(whole);
    document.change(old, new);
    document.0
}

fn run_fields(config: &ImageConfig) -> Map<String, Value> {
    let fields = [
        ("User", json!(config.user.as_deref().unwrap_or_default())),
        ("Env", json!(config.env)),
        ("Entrypoint", json!(config.entrypoint)),
        ("Cmd", json!(config.cmd)),
        ("WorkingDir", json!(config.working_dir.as_deref().unwrap_or_default())),
        ("Labels", json!(config.labels)),
    ];
    fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn history_keeps_its_entries_and_matches_the_layers(
            is_empty in prop::collection::vec(any::<Option<bool>>(), 0..6),
            base_layers in 0..6usize,
        ) {
            let entries = is_empty.iter().enumerate().map(|(n, empty)| json!({"n": n, "empty_layer": empty}));
            let text = json!({"history": entries.collect::<Vec<_>>()}).to_string();
            let mut document = ConfigDocument::parse(&text).unwrap();
            document.add_layer(base_layers, "last", 86_400);
            let saved = document.with_layers(&vec![Digest::of(""); base_layers + 1]);
            let saved = ConfigDocument::parse(&saved).unwrap();
            let history = saved.history();
            let with_layers = history.iter().filter(|entry| entry["empty_layer"] != true);
            prop_assert_eq!(with_layers.count(), base_layers + 1);
            prop_assert!((0..is_empty.len()).all(|n| history[n]["n"] == n));
            let last = json!({"created": "1970-01-02T00:00:00Z", "created_by": "last"});
            prop_assert_eq!(history.last(), Some(&last));
        }
    }
}
