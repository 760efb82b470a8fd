//! A sandbox's files, through its own tools, and so with the rights of one of its users.

use std::ffi::OsStr;
use std::io::{self, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pinfold_engine::{Files, Writing};
use pinfold_model::{Error, FileInfo, FileKind, Result, check_path, code};
use pinfold_session::AccessHold;

use crate::backend::{Backend, DelegatedSandbox, InputSource};
use crate::context::one_line;

const MAX_LISTING_BYTES: usize = 32 << 20;

/// `describe` prints each name and its link's target, each ended by a NUL; one more NUL; and a line for each.
const PRELUDE: &str = r#"set -e
describe() {
    flag=$1
    shift
    for name; do
        target=
        [ "$flag" ] || [ ! -L "$name" ] || target=$(readlink "$name")
        printf '%s\0%s\0' "$name" "$target"
    done
    printf '\0'
    [ $# = 0 ] || stat $flag -c '%f %s %u %g %Y' "$@"
}
refuse() { echo "$1" >&2; exit 1; }
parent() { mkdir -p "${1%/*}/"; }
"#;

const LIST: &str = r#"stat -L "$1/" >/dev/null
[ -r "$1" ] || refuse 'Permission denied'
cd "$1"
set --
for name in ./* ./.[!.]* ./..?*; do [ ! -e "$name" -a ! -L "$name" ] || set -- "$@" "$name"; done
describe '' "$@""#;

const READ: &str = r#"stat -L "$1" >/dev/null
[ -f "$1" ] || refuse 'it is not a regular file'
exec <"$1"
if [ "$3" ]; then tail -c +"$2" | head -c "$3"; else tail -c +"$2"; fi"#;

/// Takes the path, the size, a mode or nothing, and an offset or nothing.
///
/// An existing file is written in place, so that its other names, owner and attributes stay. What makes it longer goes
/// first, since that can be undone if the disk fills. A program that is running cannot be written, so a copy of it is.
const WRITE: &str = r#"parent "$1"
[ ! -e "$1" -o -f "$1" ] || refuse 'it is not a regular file'
draft=${1%/*}/.pinfold-$PINFOLD_COMMAND.new
[ ! -e "$1" ] || (umask 077; : >"$draft") 2>/dev/null || { draft=/tmp/${draft##*/}; (umask 077; : >"$draft"); }
trap 'rm -f "$draft" "$draft~"' EXIT
cat >"$draft"
[ "$(wc -c <"$draft")" -eq "$2" ] || refuse 'not all of it arrived'
cut_at() { dd if=/dev/null of="$1" bs=1 seek="$2" 2>/dev/null; }
if [ ! -e "$1" -a ! -L "$1" -a -z "$4" ]; then
    chmod 644 "$draft"
    mv -f "$draft" "$1"
elif (: >>"$1") 2>/dev/null || [ ! -w "$1" -o -n "$4" -o -L "$1" ] || [ "$(stat -c %h "$1")" != 1 ]; then
    : >>"$1"
    size=$(stat -Lc %s "$1") mode=$(stat -Lc %a "$1") start=${4:-0}
    if [ "$start" -le "$size" -a $((start + $2)) -gt "$size" ]; then
        tail -c +$((size - start + 1)) "$draft" >>"$1" || { cut_at "$1" "$size"; refuse 'No space left on device'; }
    fi
    dd if="$draft" of="$1" bs=65536 ${4:+seek=$4 oflag=seek_bytes} conv=notrunc
    [ -n "$4" ] || cut_at "$1" "$2"
    [ "$(stat -Lc %a "$1")" = "$mode" ] || chmod "$mode" "$1" 2>/dev/null || :
else
    cp -a "$1" "$draft~"
    cat "$draft" >"$draft~"
    mv -f "$draft~" "$1"
fi
[ -z "$3" ] || chmod "$3" "$1"
describe -L "$1""#;

const REMOVE: &str = r#"stat "$1" >/dev/null
if [ "$2" ]; then rm -rf "$1"; elif [ -d "$1" -a ! -L "$1" ]; then rmdir "$1"; else rm -f "$1"; fi"#;

pub(crate) struct ShellFiles {
    backend: Arc<dyn Backend>,
    sandbox: DelegatedSandbox,
    /// In place of the sandbox's own.
    user: Option<String>,
    /// The session is in use for as long as this lives.
    _hold: AccessHold,
}

impl ShellFiles {
    pub(crate) fn new(
        backend: Arc<dyn Backend>,
        sandbox: &DelegatedSandbox,
        user: Option<&str>,
        hold: AccessHold,
    ) -> Self {
        Self { backend, sandbox: sandbox.clone(), user: user.map(String::from), _hold: hold }
    }

    /// Absolute, so that no tool can take it for an option.
    fn absolute(&self, path: &Path) -> Result<String> {
        check_path(path)?;
        let path: PathBuf = Path::new(&self.sandbox.folder).join(path).components().collect();
        path.into_os_string()
            .into_string()
            .map_err(|_| self.backend.context().unsupported("use a name that is not UTF-8"))
    }

    fn run(
        &self,
        script: &str,
        path: &Path,
        more: &[&str],
        input: InputSource,
        to: &mut dyn Write,
    ) -> Result<()> {
        let absolute = self.absolute(path)?;
        let script = [PRELUDE, script].concat();
        let arguments = [&[&*absolute], more].concat();
        let user = self.user.as_deref();
        super::run_script(&*self.backend, &self.sandbox, user, &script, &arguments, input, to)?
            .map_err(|stderr| failure(path, &stderr))
    }

    fn change(&self, script: &str, path: &Path, more: &[&str]) -> Result<()> {
        self.run(script, path, more, None, &mut io::sink())
    }

    fn describe(
        &self,
        script: &str,
        path: &Path,
        more: &[&str],
        input: InputSource,
    ) -> Result<Vec<FileInfo>> {
        let mut listing = BoundedListing(Vec::new());
        self.run(script, path, more, input, &mut listing)?;
        parse(&listing.0).ok_or_else(|| failure(path, "the image's stat gave an odd answer"))
    }

    fn describe_one(
        &self,
        script: &str,
        path: &Path,
        more: &[&str],
        input: InputSource,
    ) -> Result<FileInfo> {
        self.describe(script, path, more, input)?.pop().ok_or_else(|| failure(path, "No such file"))
    }
}

impl Files for ShellFiles {
    fn stat(&mut self, path: &Path, follow: bool) -> Result<FileInfo> {
        self.describe_one(r#"describe "$2" "$1""#, path, &[if follow { "-L" } else { "" }], None)
    }

    fn list(&mut self, path: &Path) -> Result<Vec<FileInfo>> {
        let mut all = self.describe(LIST, path, &[], None)?;
        all.retain(|entry| entry.name.file_name().is_some());
        all.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    fn read(
        &mut self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64> {
        let start = offset.saturating_add(1).to_string();
        let mut to = CountingWriter { to, count: 0, max_bytes: length };
        let length = length.map(|length| length.to_string()).unwrap_or_default();
        self.run(READ, path, &[&start, &length], None, &mut to).map(|()| to.count)
    }

    fn write(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<FileInfo> {
        let (file, size) = buffer_in_file(from)?;
        let mode = how.mode.map(|mode| format!("{:o}", mode & 0o777)).unwrap_or_default();
        let offset = how.offset.map(|offset| offset.to_string()).unwrap_or_default();
        self.describe_one(WRITE, path, &[&size.to_string(), &mode, &offset], Some(Box::new(file)))
    }

    fn make_folder(&mut self, path: &Path) -> Result<()> {
        self.change(r#"mkdir -p "$1""#, path, &[])
    }

    fn make_link(&mut self, path: &Path, target: &Path) -> Result<()> {
        let target = target
            .to_str()
            .ok_or_else(|| self.backend.context().unsupported("use a name that is not UTF-8"))?;
        self.change(r#"parent "$1"; rm -f "$1"; ln -s -- "$2" "$1""#, path, &[target])
    }

    fn set_mode(&mut self, path: &Path, mode: u32) -> Result<()> {
        self.change(r#"chmod "$2" "$1""#, path, &[&format!("{:o}", mode & 0o777)])
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<()> {
        self.change(r#"parent "$2"; mv -fT "$1" "$2""#, from, &[&self.absolute(to)?])
    }

    fn remove(&mut self, path: &Path, recursive: bool) -> Result<()> {
        self.change(REMOVE, path, &[if recursive { "all" } else { "" }])
    }
}

/// Copies all of `from` to a nameless file, and gives its size, so that a source that fails changes nothing.
pub(crate) fn buffer_in_file(from: &mut dyn Read) -> Result<(std::fs::File, u64)> {
    let mut copy = || {
        let mut file = tempfile::tempfile()?;
        let size = io::copy(from, &mut file)?;
        file.rewind().map(|()| (file, size))
    };
    copy().map_err(|error| {
        error.downcast().unwrap_or_else(|error| Error::io("read", "the new contents", error))
    })
}

struct BoundedListing(Vec<u8>);

impl Write for BoundedListing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() > MAX_LISTING_BYTES {
            Err(io::Error::other("it has too many names"))
        } else {
            self.0.write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The image's tools are not trusted to stop at `max_bytes`.
struct CountingWriter<'a> {
    to: &'a mut dyn Write,
    count: u64,
    max_bytes: Option<u64>,
}

impl Write for CountingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.count += bytes.len() as u64;
        if self.max_bytes.is_some_and(|max_bytes| self.count > max_bytes) {
            return Err(io::Error::other("more came than was asked for"));
        }
        self.to.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}

/// Only the last part of each name is kept, so that no answer can lead a copy out of its folder.
fn parse(listing: &[u8]) -> Option<Vec<FileInfo>> {
    let (mut parts, mut names) =
        (listing.split(|byte| *byte == 0).map(OsStr::from_bytes), Vec::new());
    while let Some(name) = parts.next().filter(|name| !name.is_empty()) {
        names.push((Path::new(name).file_name().unwrap_or("/".as_ref()), parts.next()?));
    }
    let mut lines = parts.next()?.to_str()?.lines();
    let entry = |(name, target): (&OsStr, &OsStr)| {
        let [mode, size, uid, gid, time] = lines.next()?.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let mode = u32::from_str_radix(mode, 16).ok()?;
        let kind = match mode >> 12 {
            0o10 => FileKind::File,
            0o04 => FileKind::Folder,
            0o12 => FileKind::Link,
            _ => FileKind::Other,
        };
        Some(FileInfo {
            name: name.into(),
            kind,
            size_bytes: size.parse().ok()?,
            mode: mode & 0o7777,
            uid: uid.parse().ok()?,
            gid: gid.parse().ok()?,
            modified_unix: time.parse().ok()?,
            link_target: (kind == FileKind::Link).then(|| target.into()),
        })
    };
    names.into_iter().map(entry).collect()
}

/// The image's tools give nothing but their words, in the C locale, to tell one failure from another.
fn failure(path: &Path, stderr: &str) -> Error {
    let kinds: [(&[&str], _, _); 4] = [
        (&["No such file"], code::FILE_NOT_FOUND, "check the path"),
        (
            &["Permission denied", "Read-only", "not permitted"],
            code::FILE_DENIED,
            "use a path below /workspace",
        ),
        (&["No space"], code::DISK_FULL, "remove files, or start a session with more --disk"),
        (
            &["regular file", "a directory", "File exists", "not empty", "file busy"],
            code::FILE_CONFLICT,
            "use another path",
        ),
    ];
    let kind = kinds.into_iter().find(|(words, ..)| words.iter().any(|word| stderr.contains(word)));
    let (code, hint) = kind
        .map_or((code::IO, "the image needs sh, stat, head, tail and dd"), |(_, code, hint)| {
            (code, hint)
        });
    Error::new(code, format!("cannot use {}: {}", path.display(), one_line(stderr)), hint)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn no_listing_gives_a_name_with_two_parts(names in prop::collection::vec("[a./\n]{1,6}", 0..4)) {
            let (ends, lines) = (names.iter().map(|name| format!("{name}\0\0")), "81a4 1 2 3 4\n".repeat(names.len()));
            let all = super::parse(format!("{}\0{lines}", String::from_iter(ends)).as_bytes()).unwrap();
            prop_assert_eq!(all.len(), names.len());
            prop_assert!(all.iter().all(|entry| entry.name.components().count() == 1 && entry.name != *".."));
        }
    }
}
