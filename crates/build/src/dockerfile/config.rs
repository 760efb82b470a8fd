//! An image's OCI configuration, as a stage changes it. Fields that no instruction sets are kept as they are.

use pinfold_image::ARCHITECTURE;
use serde_json::{Map, Value};

use super::limits::ENTRY_BYTES;

#[derive(Debug, Clone)]
pub(super) struct Configuration {
    /// Everything but the `config` object, such as `os` and `history`.
    outer: Map<String, Value>,
    /// The `config` object, with `Cmd`, `User` and the rest.
    fields: Map<String, Value>,
}

impl Configuration {
    /// That of `FROM scratch`.
    pub(super) fn empty() -> Self {
        let outer = [("architecture".into(), ARCHITECTURE.into()), ("os".into(), "linux".into())];
        let fields = [("WorkingDir".into(), "/".into())];
        Self { outer: Map::from_iter(outer), fields: Map::from_iter(fields) }
    }

    pub(super) fn of_image(mut outer: Map<String, Value>) -> Self {
        match outer.remove("config") {
            Some(Value::Object(fields)) => Self { outer, fields },
            _ => Self { outer, fields: Map::new() },
        }
    }

    pub(super) fn into_json(mut self) -> Map<String, Value> {
        self.outer.insert("config".into(), self.fields.into());
        self.outer
    }

    pub(super) fn text(&self, field: &str) -> Option<&str> {
        self.fields.get(field)?.as_str().filter(|text| !text.is_empty())
    }

    pub(super) fn list(&self, field: &str) -> impl Iterator<Item = &str> {
        let items = self.fields.get(field).and_then(Value::as_array).into_iter().flatten();
        items.filter_map(Value::as_str)
    }

    /// As in Docker, a field that is empty is left out.
    pub(super) fn set(&mut self, field: &str, value: impl Into<Value>) {
        let value = value.into();
        if value == "" || value.as_array().is_some_and(Vec::is_empty) {
            self.remove(field);
        } else {
            self.fields.insert(field.into(), value);
        }
    }

    pub(super) fn remove(&mut self, field: &str) {
        self.fields.remove(field);
    }

    /// Adds to a field that is a list.
    pub(super) fn push(&mut self, field: &str, item: &str) {
        match self.fields.get_mut(field) {
            Some(Value::Array(items)) => items.push(item.into()),
            _ => self.set(field, vec![item]),
        }
    }

    /// Adds to a field that is an object.
    pub(super) fn insert(&mut self, field: &str, key: String, value: impl Into<Value>) {
        match self.fields.get_mut(field) {
            Some(Value::Object(entries)) => _ = entries.insert(key, value.into()),
            _ => self.set(field, Map::from_iter([(key, value.into())])),
        }
    }

    pub(super) fn set_author(&mut self, author: &str) {
        self.outer.insert("author".into(), author.into());
    }

    /// Roughly what a copy takes.
    pub(super) fn size_bytes(&self) -> usize {
        object_bytes(&self.outer) + object_bytes(&self.fields)
    }
}

fn object_bytes(object: &Map<String, Value>) -> usize {
    object.iter().map(|(key, value)| key.len() + value_bytes(value)).sum()
}

fn value_bytes(value: &Value) -> usize {
    let contents = match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(value_bytes).sum(),
        Value::Object(object) => object_bytes(object),
        _ => 0,
    };
    ENTRY_BYTES + contents
}
