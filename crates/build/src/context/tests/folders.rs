use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use pinfold_config::BuildSettings;
use pinfold_engine::{Control, DockerfileSource};
use pinfold_model::{Result, code};
use rustix::fs::{CWD, Mode, XattrFlags, mkfifoat, setxattr};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};
use tempfile::TempDir;

use super::{given, limits, refusal};
use crate::context::{Context, DockerfileText};
use crate::tree::FileTree;

/// A context, with a file named `secret` beside it.
pub(super) struct Fixture {
    root: TempDir,
    state_folder: PathBuf,
    limits: BuildSettings,
}

impl Fixture {
    /// `words` are as in a listing. A comma in a file's text is a line's end.
    pub(super) fn new(words: &str) -> Self {
        let root = tempfile::tempdir().unwrap();
        let state_folder = root.path().join("state");
        fs::create_dir(&state_folder).unwrap();
        fs::create_dir(root.path().join("context")).unwrap();
        fs::write(root.path().join("secret"), "secret").unwrap();
        let fixture = Self { root, state_folder, limits: BuildSettings::default() };
        words.split_whitespace().for_each(|word| fixture.add(word));
        fixture
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join("context").join(name)
    }

    fn add(&self, word: &str) {
        let place = |name| {
            fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
            self.path(name)
        };
        if let Some((name, text)) = word.split_once('=') {
            fs::write(place(name), text.replace(',', "\n")).unwrap();
        } else if let Some((name, target)) = word.split_once("->") {
            symlink(target, place(name)).unwrap();
        } else if let Some(name) = word.strip_suffix('|') {
            mkfifoat(CWD, place(name), Mode::RUSR | Mode::WUSR).unwrap();
        } else if word.ends_with('/') {
            fs::create_dir_all(self.path(word)).unwrap();
        } else {
            fs::write(place(word), "").unwrap();
        }
    }

    fn open(&self, dockerfile: DockerfileSource) -> Result<(Context, DockerfileText)> {
        let control = Control::default();
        Context::from_folder(&self.path(""), dockerfile, &self.state_folder, &self.limits, &control)
    }

    pub(super) fn context(&self) -> Context {
        self.open(given()).unwrap().0
    }

    fn dockerfile(&self, path: Option<&str>) -> Result<String> {
        let (_, text) = self.open(DockerfileSource::InContext(path.map(PathBuf::from)))?;
        Ok(format!("{}={}", text.name, String::from_utf8(text.bytes).unwrap()))
    }
}

#[test]
fn entries_have_their_modes_links_and_attributes_and_belong_to_root() {
    let fixture = Fixture::new("d/run=x plain");
    fs::set_permissions(fixture.path("d/run"), Permissions::from_mode(0o4750)).unwrap();
    fs::hard_link(fixture.path("d/run"), fixture.path("same")).unwrap();
    setxattr(fixture.path("d/run"), "user.note", b"kept", XattrFlags::empty()).unwrap();
    setxattr(fixture.path("d"), "user.overlay.opaque", b"y", XattrFlags::empty()).unwrap();
    let context = fixture.context();
    let run = context.entry("d/run");
    assert_eq!((run.mode, run.owner), (0o4750, (0, 0)));
    assert_eq!(run.xattrs, [(b"user.note".to_vec(), b"kept".to_vec())]);
    assert_eq!(context.entry("d").xattrs, []);
    assert!(run.hard_link.is_some() && run.hard_link == context.entry("same").hard_link);
    assert_eq!(context.entry("plain").hard_link, None);
}

#[test]
fn a_socket_is_left_out_and_a_fifo_is_never_opened() {
    let fixture = Fixture::new("a=1 pipe|");
    let _socket = UnixListener::bind(fixture.path("socket")).unwrap();
    let context = fixture.context();
    assert_eq!(context.listing(), "a=1 pipe|");
    refusal(context.open(&context.entry("pipe")), code::BUILD_FAILED);
}

#[test]
fn links_and_dots_resolve_with_the_context_as_the_root() {
    let fixture = Fixture::new("a=1 d/up->../../.. d/absolute->/a d/out->../../secret");
    let secret = fixture.root.path().join("secret");
    symlink(&secret, fixture.path("host")).unwrap();
    let context = fixture.context();
    for path in ["../../a", "/a", "d/up/a", "d/absolute", "d/up/d/../a", "none/../a"] {
        assert_eq!(context.entry(path).path, Path::new("a"), "{path}");
    }
    for path in ["../secret", "d/out", "d/up/secret", "host", secret.to_str().unwrap(), "a/b"] {
        assert!(context.lacks(path), "{path}");
    }
}

#[test]
fn a_loop_of_links_is_an_error() {
    let context = Fixture::new("a->b b->a").context();
    refusal(context.resolve(Path::new("a"), true), code::BUILD_FAILED);
}

#[test]
fn a_folder_swapped_for_a_link_is_not_followed() {
    let fixture = Fixture::new("d/f=1");
    let context = fixture.context();
    // The link leads to the very same file, so only the refusal to follow it can fail the read.
    fs::rename(fixture.path("d"), fixture.path("../moved")).unwrap();
    fixture.add("d->../moved");
    refusal(context.text(&context.entry("d/f")), code::BUILD_FAILED);
}

#[test]
fn a_folder_swapped_for_the_state_folder_is_not_read() {
    let fixture = Fixture::new("d/key=decoy! ../state/key=secret");
    let context = fixture.context();
    fs::rename(fixture.path("d"), fixture.path("../moved")).unwrap();
    fs::rename(&fixture.state_folder, fixture.path("d")).unwrap();
    refusal(context.text(&context.entry("d/key")), code::BUILD_FAILED);
}

#[test]
fn a_file_swapped_for_a_link_is_not_followed() {
    let fixture = Fixture::new("f=1");
    let context = fixture.context();
    fs::remove_file(fixture.path("f")).unwrap();
    fixture.add("f->../secret");
    refusal(context.text(&context.entry("f")), code::BUILD_FAILED);
}

#[test]
fn a_file_swapped_for_a_fifo_does_not_hang_the_build() {
    let fixture = Fixture::new("f");
    let context = fixture.context();
    fs::remove_file(fixture.path("f")).unwrap();
    fixture.add("f|");
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(context.text(&context.entry("f"))));
    refusal(receiver.recv_timeout(Duration::from_secs(20)).unwrap(), code::BUILD_FAILED);
}

#[test]
fn a_file_that_is_edited_before_its_step_is_read_whole() {
    let fixture = Fixture::new("rewritten=1 replaced=2");
    let context = fixture.context();
    fixture.add("rewritten=longer");
    fixture.add("new=other");
    fs::rename(fixture.path("new"), fixture.path("replaced")).unwrap();
    assert_eq!(context.listing(), "replaced=other rewritten=longer");
}

#[test]
fn a_file_that_grows_during_its_step_is_read_as_it_was() {
    let fixture = Fixture::new("log=start");
    let context = fixture.context();
    let log = context.entry("log");
    File::options().append(true).open(fixture.path("log")).unwrap().write_all(b"more").unwrap();
    assert_eq!(context.text(&log).unwrap(), "start");
}

#[test]
fn a_file_that_is_removed_fails_only_a_step_that_reads_it() {
    let fixture = Fixture::new("gone=1 kept=2");
    let context = fixture.context();
    fs::remove_file(fixture.path("gone")).unwrap();
    let entries = context.children(&context.entry("/")).unwrap();
    refusal(context.text(&entries[0]), code::BUILD_FAILED);
    assert_eq!(context.text(&entries[1]).unwrap(), "2");
}

#[test]
fn what_cannot_be_read_fails_only_a_step_that_uses_it() {
    let fixture = Fixture::new("closed/f hidden=1 open=2");
    let set_mode =
        |name, mode| fs::set_permissions(fixture.path(name), Permissions::from_mode(mode));
    set_mode("closed", 0).and(set_mode("hidden", 0)).unwrap();
    let as_ordinary_user = || {
        let mut sets = capabilities(None).unwrap();
        sets.effective = CapabilitySet::empty();
        set_capabilities(None, sets).unwrap();
        let context = fixture.context();
        assert_eq!(context.text(&context.entry("open")).unwrap(), "2");
        refusal(context.text(&context.entry("hidden")), code::IO);
        refusal(context.resolve(Path::new("closed/f"), true), code::IO);
        let error = refusal(context.children(&context.entry("closed")), code::IO);
        assert!(error.message.contains("closed") && error.hint.contains(".dockerignore"));
    };
    // Capabilities belong to a thread.
    thread::scope(|scope| drop(scope.spawn(as_ordinary_user)));
    set_mode("closed", 0o755).unwrap();
}

#[test]
fn a_folder_that_is_too_deep_fails_only_a_step_that_uses_it() {
    let context = Fixture::new(&"d/".repeat(300)).context();
    assert_eq!(context.children(&context.entry("d/".repeat(255))).unwrap().len(), 1);
    refusal(context.children(&context.entry("d/".repeat(256))), code::IO);
}

fn home_with_state(words: &str) -> Fixture {
    let fixture = Fixture::new(&format!(".local/pinfold/key=secret {words}"));
    Fixture { state_folder: fixture.path(".local/pinfold"), ..fixture }
}

#[test]
fn the_state_folder_is_left_out() {
    let context = home_with_state("link->.local/pinfold").context();
    assert_eq!(context.listing(), ".local/ link->.local/pinfold");
    assert!(context.lacks("link/key"));
}

#[test]
fn a_dockerfile_is_not_read_from_the_state_folder() {
    let fixture = home_with_state("Dockerfile->.local/pinfold/key");
    refusal(fixture.dockerfile(None), code::INVALID_DOCKERFILE);
}

#[test]
fn a_context_inside_the_state_folder_is_refused() {
    let mut fixture = Fixture::new("key");
    for state_folder in [fixture.path(""), fixture.path("..")] {
        fixture.state_folder = state_folder;
        refusal(fixture.open(given()), code::INVALID_PATH);
    }
}

#[test]
fn the_dockerfile_has_several_default_names() {
    let fixture = Fixture::new("");
    refusal(fixture.dockerfile(None), code::INVALID_DOCKERFILE);
    for word in ["Containerfile=1", "dockerfile=2", "Dockerfile=3"] {
        fixture.add(word);
        assert_eq!(fixture.dockerfile(None).unwrap(), word);
    }
}

#[test]
fn a_dockerfile_is_read_through_links_inside_the_context_even_if_it_is_ignored() {
    let fixture = Fixture::new("Dockerfile->/d/link d/link->../../real real=1 .dockerignore=*");
    assert_eq!(fixture.dockerfile(None).unwrap(), "Dockerfile=1");
    assert_eq!(fixture.context().listing(), "");
}

#[test]
fn a_dockerfile_outside_the_context_is_not_read() {
    let fixture = Fixture::new("Dockerfile->../secret up->..");
    for path in [None, Some("../secret"), Some("up/secret"), fixture.path("../secret").to_str()] {
        refusal(fixture.dockerfile(path), code::INVALID_DOCKERFILE);
    }
}

#[test]
fn a_dockerfile_that_is_no_regular_file_is_refused() {
    for word in ["Dockerfile|", "Dockerfile/"] {
        refusal(Fixture::new(word).dockerfile(None), code::INVALID_DOCKERFILE);
    }
}

#[test]
fn an_ignore_file_that_cannot_be_reached_is_refused() {
    for word in [".dockerignore->../secret", ".dockerignore|", ".dockerignore/"] {
        refusal(Fixture::new(word).open(given()), code::INVALID_DOCKERFILE);
    }
}

#[test]
fn only_the_most_specific_ignore_file_applies() {
    let fixture = Fixture::new("a b c sub/app");
    for (word, ignored) in
        [(".containerignore=a", "a"), (".dockerignore=b", "b"), ("sub/app.dockerignore=c", "c")]
    {
        fixture.add(word);
        let (context, _) =
            fixture.open(DockerfileSource::InContext(Some("sub/app".into()))).unwrap();
        assert_eq!(
            Vec::from_iter(["a", "b", "c"].into_iter().filter(|name| context.lacks(name))),
            [ignored]
        );
    }
}

#[test]
fn an_empty_ignore_file_beside_a_given_dockerfile_overrides_the_contexts() {
    let ignore_file = Some(Vec::new());
    let source = DockerfileSource::Given { name: "app".into(), bytes: Vec::new(), ignore_file };
    assert!(!Fixture::new("a .dockerignore=a").open(source).unwrap().0.lacks("a"));
}

#[test]
fn an_excluded_folder_stays_only_as_the_way_to_an_exception() {
    let fixture = Fixture::new(".dockerignore=*,!**/keep d/e/keep d/e/f d/empty/ other/f");
    assert_eq!(fixture.context().listing(), "d/ d/e/ d/e/keep");
}

#[test]
fn a_link_does_not_reach_an_ignored_file() {
    assert!(Fixture::new(".dockerignore=.env .env=secret link->.env").context().lacks("link"));
}

#[test]
fn a_folder_past_the_size_limit_is_refused() {
    let fixture = Fixture { limits: limits(10, 100), ..Fixture::new("a=12345 d/b=12345") };
    assert_eq!(fixture.context().listing(), "a=12345 d/ d/b=12345");
    fixture.add("c=1");
    assert!(
        refusal(fixture.open(given()), code::CONTEXT_TOO_LARGE).hint.contains("max_context_size")
    );
}

#[test]
fn a_folder_past_the_limit_on_files_is_refused() {
    let fixture = Fixture { limits: limits(100, 3), ..Fixture::new("a d/b") };
    assert_eq!(fixture.context().listing(), "a d/ d/b");
    fixture.add("c->a");
    assert!(
        refusal(fixture.open(given()), code::CONTEXT_TOO_LARGE).hint.contains("max_context_files")
    );
}

#[test]
fn ignored_files_count_towards_no_limit() {
    let fixture = Fixture::new(".dockerignore=*,!**/a a=1 b=large d/e/f=large");
    assert_eq!(Fixture { limits: limits(1, 1), ..fixture }.context().listing(), "a=1");
}

#[test]
fn a_file_cannot_grow_past_the_size_limit() {
    let fixture = Fixture { limits: limits(5, 100), ..Fixture::new("a=1") };
    let context = fixture.context();
    fixture.add("a=12345");
    assert_eq!([context.listing(), context.listing()], ["a=12345"; 2]);
    fixture.add("a=123456");
    refusal(context.resolve(Path::new("a"), true), code::CONTEXT_TOO_LARGE);
}
