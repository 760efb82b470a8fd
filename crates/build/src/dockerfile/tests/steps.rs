use std::path::Path;

use serde_json::json;

use super::*;
use crate::plan::{CopySource, Files, MountKind};

const CHECKSUM: &str = "sha256:e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// The target and the kind of the one mount that these options make, with `/work` as the working folder.
#[track_caller]
fn mount(options: &str) -> Value {
    let run = run(&format!("WORKDIR /work\nARG N=7\nRUN --mount={options} a"));
    let [mount] = &run.mounts[..] else { panic!("{:?}", run.mounts) };
    json!([mount.target, mount.kind])
}

fn inline_files(instructions: &str) -> Vec<(String, String)> {
    let files = copy(instructions).sources.into_iter().map(|source| match source {
        CopySource::Inline { name, contents, mode: 0o644 } => {
            (name, String::from_utf8(contents).unwrap())
        }
        other => panic!("{other:?}"),
    });
    files.collect()
}

#[test]
fn run_has_the_current_user_folder_and_network() {
    let run =
        run("WORKDIR /a/\nWORKDIR b/../c\nUSER me:us\nRUN --network=none --security=sandbox a");
    assert_eq!(
        (&*run.working_dir, run.user.as_deref(), run.is_offline),
        ("/a/c", Some("me:us"), true)
    );
}

#[test]
fn workdir_makes_its_folder_for_the_current_user() {
    let action = last_action(plan("FROM scratch\nUSER me\nWORKDIR \"../a b\""));
    let Action::MakeFolder { path, user } = action else { panic!("{action:?}") };
    assert_eq!((&*path, user.as_deref()), (Path::new("/a b"), Some("me")));
}

#[test]
fn a_heredoc_with_a_shebang_is_mounted_and_run() {
    for (name, path) in [("EOF", "/dev/pipes/EOF"), ("../a b", "/dev/pipes/script")] {
        let run = run(&format!("RUN <<-'{name}'\n\t#!/bin/awk\n\t$1\n{name}"));
        assert_eq!(run.arguments, ["/bin/sh", "-c", path]);
        assert_eq!(run.mounts[0].target, Path::new(path));
        let kind = &run.mounts[0].kind;
        assert!(
            matches!(kind, MountKind::File { contents, mode: 0o755 } if contents == b"#!/bin/awk\n$1\n")
        );
    }
}

#[test]
fn a_mount_is_by_default_the_context_read_only() {
    assert_eq!(
        mount("target=."),
        json!(["/work", {"Bind": {"source": "/", "is_writable": false}}])
    );
    let kind = json!({"Bind": {"source": "/7", "is_writable": true}});
    assert_eq!(mount("type=bind,src=../$N,dst=\"a b\",ro,readwrite"), json!(["/work/a b", kind]));
}

#[test]
fn a_cache_mount_is_named_by_its_target_unless_it_has_an_id() {
    let cache = |id, sharing, is_writable, mode, owner| {
        let permissions = json!({"mode": mode, "owner": owner});
        json!(["/c", {"Cache": {"id": id, "sharing": sharing, "is_writable": is_writable, "permissions": permissions}}])
    };
    assert_eq!(mount("type=cache,target=/c/"), cache("/c", "Shared", true, 0o755, [0, 0]));
    let options = "target=/c,id=x$N,sharing=locked,ro=true,mode=0700,uid=$N,gid=8,type=cache";
    assert_eq!(mount(options), cache("x7", "Locked", false, 0o700, [7, 8]));
}

#[test]
fn a_cache_mount_may_start_with_a_stages_files() {
    let run = run("FROM scratch\nRUN --mount=type=cache,from=0,source=s,target=/c a");
    let kind = &run.mounts[0].kind;
    assert!(
        matches!(kind, MountKind::Cache { seed: Some((Files::Stage(0), path)), .. } if path == Path::new("/s"))
    );
}

#[test]
fn a_tmpfs_may_have_a_size() {
    assert_eq!(mount("type=tmpfs,dst=/t"), json!(["/t", {"Tmpfs": {"size_bytes": null}}]));
    assert_eq!(mount("type=tmpfs,dst=/t,size=2k"), json!(["/t", {"Tmpfs": {"size_bytes": 2048}}]));
}

#[test]
fn a_secrets_id_and_target_default_to_each_other() {
    let secret = |is_required, mode| {
        let permissions = json!({"mode": mode, "owner": [0, 0]});
        json!({"Secret": {"secret": {"id": "key", "is_required": is_required}, "permissions": permissions}})
    };
    assert_eq!(mount("type=secret,id=key"), json!(["/run/secrets/key", secret(false, 0o400)]));
    assert_eq!(
        mount("type=secret,dst=/a/key,required,mode=444"),
        json!(["/a/key", secret(true, 0o444)])
    );
}

#[test]
fn a_secret_in_a_variable_is_a_file_too_only_if_it_has_a_target() {
    let run = run("RUN --mount=type=secret,id=a,env=A --mount=type=secret,id=b,env=B,target=/b c");
    let variables: Vec<_> =
        run.secret_env.iter().map(|(name, secret)| (&**name, &*secret.id)).collect();
    assert_eq!(variables, [("A", "a"), ("B", "b")]);
    assert_eq!(run.mounts.iter().map(|mount| &mount.target).collect::<Vec<_>>(), ["/b"]);
}

#[test]
fn an_outer_mount_comes_first_and_the_last_on_a_target_wins() {
    let run = run("RUN --mount=dst=/a/b --mount=dst=/a --mount=type=tmpfs,dst=/a c");
    assert_eq!(run.mounts.iter().map(|mount| &mount.target).collect::<Vec<_>>(), ["/a", "/a/b"]);
    assert!(matches!(run.mounts[0].kind, MountKind::Tmpfs { .. }));
}

#[test]
fn a_wrong_mount_is_refused() {
    let cases = [
        ("RUN --mount=type=cache a", "cannot cover `/`"),
        ("RUN --mount=target=/a/.. a", "cannot cover `/`"),
        ("RUN --mount=target a", "has no value"),
        ("RUN --mount=target=/a,mode=700 a", "a bind mount has no option `mode`"),
        ("RUN --mount=type=cache,target=/a,mode=999 a", "octal"),
        ("RUN --mount=type=cache,target=/a,uid=$UID a", "`uid=` is not valid"),
        ("RUN --mount=type=cache,target=/a,sharing=no a", "shared, private or locked"),
        ("RUN --mount=type=tmpfs,target=/a,size=big a", "a size"),
        ("RUN --mount=type=secret,env=A a", "names no secret"),
        ("RUN --mount=type=secret,id=a,src=b a", "both `id` and `source`"),
    ];
    assert_refused(code::INVALID_DOCKERFILE, &cases);
}

#[test]
fn a_destination_is_absolute_and_ends_in_a_slash_if_it_is_a_folder() {
    let cases = [
        ("b", "/w/b"),
        ("b/", "/w/b/"),
        (".", "/w/"),
        ("/b/.", "/b/"),
        ("../..", "/"),
        ("$NONE", "/w/"),
    ];
    for (written, expected) in cases {
        assert_eq!(copy(&format!("WORKDIR /w\nCOPY a {written}")).destination, expected);
    }
}

#[test]
fn copy_expands_its_paths_owner_and_mode() {
    let text = "ARG N=7\nCOPY --chown=$N:$N --chmod=${N}00 --parents --exclude=*.a --exclude='b c' \
                [\"x $N\", \"y/./*\", \"/$N/\"]";
    let expected = json!({
        "sources": [{"Pattern": "x 7"}, {"Pattern": "y/./*"}], "destination": "/7/", "owner": "7:7", "mode": "700",
        "is_linked": false, "keeps_parents": true, "excludes": ["*.a", "b c"], "unpacks": false,
    });
    assert_eq!(json!(copy(text)), expected);
}

#[test]
fn link_gives_way_to_chmod() {
    let is_linked = |flags| copy(&format!("COPY {flags} a b")).is_linked;
    assert_eq!(
        ["--link", "--link=false", "--link --chmod=755"].map(is_linked),
        [true, false, false]
    );
}

#[test]
fn add_unpacks_local_archives_and_not_downloads_unless_it_is_told() {
    for (flag, expected) in
        [("", (true, false)), ("--unpack", (true, true)), ("--unpack=false", (false, false))]
    {
        let add = copy(&format!("ADD {flag} --checksum={CHECKSUM} https://x.test/a.git.tar /"));
        let [CopySource::Url { unpacks, checksum: Some(checksum), .. }] = add.sources[..] else {
            panic!("{add:?}");
        };
        assert_eq!(((add.unpacks, unpacks), &*checksum.to_string()), (expected, CHECKSUM));
    }
}

#[test]
fn a_copied_heredoc_is_expanded_unless_its_name_is_quoted() {
    let files = inline_files("ARG N=7\nCOPY <<a <<-\"b\" /\n\t'$N' \"\\$N\"\na\n\t$N\\\n\tb");
    assert_eq!(files, [("a".into(), "\t'7' \"$N\"\n".into()), ("b".into(), "$N\\\n".into())]);
}

#[test]
fn a_wrong_copy_is_refused() {
    let cases = [
        ("COPY http://x.test/a /", "use ADD"),
        ("COPY --chmod=999 a b", "999"),
        ("COPY a <<E\nE", "cannot be the destination"),
        ("COPY <<../a /\n../a", "cannot be the name"),
        ("ADD --checksum=abc http://x.test/a /", "not a checksum"),
        (&format!("ADD --checksum={CHECKSUM} a /"), "exactly one source"),
    ];
    assert_refused(code::INVALID_DOCKERFILE, &cases);
}

#[test]
fn a_git_source_is_refused_when_it_comes_from_a_variable() {
    assert_refused(code::UNSUPPORTED, &[("ADD ${REPO:-git://x.test/a} /", "Git repository")]);
}
