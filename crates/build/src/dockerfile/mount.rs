//! `RUN --mount`.

use std::collections::BTreeMap;

use pinfold_model::units::parse_size;

use super::copy::check_source_name;
use super::error::{Problem, Result};
use super::stage::{FindFiles, StageState};
use super::values::absolute_path;
use crate::plan::{CacheSharing, Mount, MountKind, Permissions, Run, SecretUse};

const OPTIONS: [&str; 14] = [
    "type", "from", "source", "target", "ro", "rw", "id", "sharing", "required", "size", "mode",
    "uid", "gid", "env",
];

#[derive(Debug, Clone, Copy, PartialEq)]
enum MountType {
    Bind,
    Cache,
    Secret,
    Tmpfs,
}

/// A mount's options, by the names in [`OPTIONS`], with their variables not yet expanded.
#[derive(Debug)]
pub(super) struct WrittenMount(BTreeMap<&'static str, String>);

/// A mount's options, expanded and checked.
struct MountOptions {
    kind: MountType,
    source: Option<String>,
    target: Option<String>,
    id: Option<String>,
    env: Option<String>,
    is_writable: bool,
    is_required: bool,
    sharing: CacheSharing,
    size_bytes: Option<u64>,
    permissions: Permissions,
}

impl WrittenMount {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let mut options = BTreeMap::new();
        for field in comma_separated(text) {
            let (name, value) = field.split_once('=').map_or((field, None), |(n, v)| (n, Some(v)));
            let name = option_name(name)?;
            let value = value.or(["ro", "rw", "required"].contains(&name).then_some("true"));
            let value = value.ok_or_else(|| {
                Problem::invalid(
                    format!("the mount's `{name}` has no value"),
                    format!("write `{name}=VALUE`"),
                )
            })?;
            if matches!(name, "ro" | "rw") {
                options.retain(|earlier, _| !matches!(*earlier, "ro" | "rw"));
            }
            options.insert(name, value.to_owned());
        }
        let mount = Self(options);
        mount.from().map(check_source_name).transpose()?;
        // What has no variables is checked now, so that a mistake is found even in a stage that is not built.
        if !text.contains(['$', '"', '\'']) {
            MountOptions::parse(&mount.0)?;
        } else if let Some(kind) =
            mount.0.get("type").filter(|kind| kind.chars().all(char::is_alphabetic))
        {
            MountType::parse(kind)?;
        }
        Ok(mount)
    }

    pub(super) fn from(&self) -> Option<&str> {
        self.0.get("from").map(String::as_str).filter(|from| !from.is_empty())
    }

    pub(super) fn add_to(
        &self,
        run: &mut Run,
        state: &StageState,
        find_files: &mut FindFiles,
    ) -> Result<()> {
        let expanded =
            self.0.iter().map(|(name, value)| Ok((*name, state.expander().word(value)?)));
        let mut options = MountOptions::parse(&expanded.collect::<Result<_>>()?)?;
        let secret_id = options.secret_id();
        let secret = || SecretUse { id: secret_id.clone(), is_required: options.is_required };
        if let Some(name) = &options.env {
            let name = if name.is_empty() { &secret_id } else { name };
            run.secret_env.push((name.clone(), secret()));
            if options.target.is_none() {
                return Ok(());
            }
        } else if options.kind == MountType::Secret {
            options.target.get_or_insert_with(|| format!("/run/secrets/{}", last_name(&secret_id)));
        }
        let target = state.absolute(options.target.as_deref().unwrap_or("."))?;
        if target == "/" {
            return Err(Problem::invalid("a mount cannot cover `/`", "give it `target=FOLDER`"));
        }
        let MountOptions { is_writable, sharing, size_bytes, permissions, .. } = options;
        let from = self.from().map(find_files).transpose()?;
        let source = absolute_path("/", options.source.as_deref().unwrap_or_default()).into();
        let kind = match options.kind {
            MountType::Bind => MountKind::Bind { from, source, is_writable },
            MountType::Cache => {
                let id = options.id.unwrap_or_else(|| target.clone());
                let seed = from.map(|files| (files, source));
                MountKind::Cache { id, sharing, is_writable, seed, permissions }
            }
            MountType::Secret => MountKind::Secret { secret: secret(), permissions },
            MountType::Tmpfs => MountKind::Tmpfs { size_bytes },
        };
        run.mounts.push(Mount { target: target.into(), kind });
        Ok(())
    }
}

/// A field that holds a comma is in double quotes.
fn comma_separated(text: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let fields = text.split(move |character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    });
    fields.map(|field| {
        field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field)
    })
}

fn option_name(written: &str) -> Result<&'static str> {
    match written.to_ascii_lowercase().as_str() {
        "src" => Ok("source"),
        "dst" | "destination" => Ok("target"),
        "readonly" => Ok("ro"),
        "readwrite" => Ok("rw"),
        name => (OPTIONS.into_iter().find(|known| *known == name))
            .ok_or_else(|| Problem::unknown("mount option", written, &OPTIONS)),
    }
}

fn last_name(path: &str) -> &str {
    path.split('/').rfind(|name| !name.is_empty()).unwrap_or_default()
}

impl MountType {
    fn parse(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().as_str() {
            "bind" => Ok(Self::Bind),
            "cache" => Ok(Self::Cache),
            "secret" => Ok(Self::Secret),
            "tmpfs" => Ok(Self::Tmpfs),
            "ssh" => Err(Problem::unsupported(
                "`--mount=type=ssh`",
                "pass a token or a key with `--mount=type=secret`",
            )),
            _ => Err(Problem::unknown("mount type", text, &["bind", "cache", "secret", "tmpfs"])),
        }
    }

    fn takes(self, option: &str) -> bool {
        match option {
            "from" => matches!(self, Self::Bind | Self::Cache),
            "source" => self != Self::Tmpfs,
            "mode" | "uid" | "gid" => matches!(self, Self::Cache | Self::Secret),
            "sharing" => self == Self::Cache,
            "required" | "env" => self == Self::Secret,
            "size" => self == Self::Tmpfs,
            _ => true,
        }
    }
}

impl MountOptions {
    fn parse(values: &BTreeMap<&'static str, String>) -> Result<Self> {
        let type_name = values.get("type").map_or("bind", String::as_str);
        let kind = MountType::parse(type_name)?;
        if let Some(name) = values.keys().find(|name| !kind.takes(name)) {
            let cause = format!("a {type_name} mount has no option `{name}`");
            return Err(Problem::invalid(cause, "remove it, or correct the mount's `type`"));
        }
        let text = |name: &str| values.get(name).filter(|value| !value.is_empty()).cloned();
        let switch = |name| read(values, name, "true or false", parse_bool);
        let id = |name| read(values, name, "a number", |text| text.parse().ok());
        let parse_mode = |text: &str| u32::from_str_radix(text, 8).ok().filter(|m| *m <= 0o7777);
        let mode = read(values, "mode", "an octal number, such as 0755", parse_mode)?;
        let is_writable = switch("rw")?.or(switch("ro")?.map(|is_read_only| !is_read_only));
        let options = Self {
            kind,
            source: text("source"),
            target: text("target"),
            id: text("id"),
            env: values.get("env").cloned(),
            is_writable: is_writable.unwrap_or(matches!(kind, MountType::Cache | MountType::Tmpfs)),
            is_required: switch("required")?.unwrap_or(false),
            sharing: read(values, "sharing", "shared, private or locked", parse_sharing)?
                .unwrap_or(CacheSharing::Shared),
            size_bytes: read(values, "size", "a size, such as 64m", |text| parse_size(text).ok())?
                .filter(|bytes| *bytes > 0),
            permissions: Permissions {
                mode: mode.unwrap_or(if kind == MountType::Secret { 0o400 } else { 0o755 }),
                owner: (id("uid")?.unwrap_or(0), id("gid")?.unwrap_or(0)),
            },
        };
        options.check().map(|()| options)
    }

    fn check(&self) -> Result<()> {
        match self.kind {
            MountType::Tmpfs if !self.is_writable => {
                Err(Problem::unsupported("a read-only tmpfs mount", "remove `ro`"))
            }
            MountType::Secret if self.id.is_some() && self.source.is_some() => {
                Err(Problem::invalid(
                    "a secret mount has both `id` and `source`",
                    "keep `id`; the secret's file is named when the build starts",
                ))
            }
            MountType::Secret if last_name(&self.secret_id()).is_empty() => {
                Err(Problem::invalid("a secret mount names no secret", "give it `id=NAME`"))
            }
            MountType::Secret if self.env.as_ref().is_some_and(|name| name.contains('=')) => {
                Err(Problem::invalid("a secret mount's `env` holds `=`", "write `env=NAME`"))
            }
            _ => Ok(()),
        }
    }

    fn secret_id(&self) -> String {
        let from_target = || last_name(self.target.as_deref().unwrap_or_default());
        self.id.as_deref().or(self.source.as_deref()).unwrap_or_else(from_target).to_owned()
    }
}

/// Parses one option, if it was given. `expected` completes "give".
fn read<T>(
    values: &BTreeMap<&'static str, String>,
    name: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>> {
    let Some(text) = values.get(name) else { return Ok(None) };
    let invalid = || {
        Problem::invalid(
            format!("the mount's `{name}={text}` is not valid"),
            format!("give {expected}"),
        )
    };
    parse(text).map(Some).ok_or_else(invalid)
}

fn parse_bool(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "t" | "1" => Some(true),
        "false" | "f" | "0" => Some(false),
        _ => None,
    }
}

fn parse_sharing(text: &str) -> Option<CacheSharing> {
    match text.to_ascii_lowercase().as_str() {
        "shared" => Some(CacheSharing::Shared),
        "private" => Some(CacheSharing::Private),
        "locked" => Some(CacheSharing::Locked),
        _ => None,
    }
}
