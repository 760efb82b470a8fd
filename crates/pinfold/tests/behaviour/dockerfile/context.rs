//! A build's context is untrusted, whether it is a folder or an archive.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Output;

use tar::EntryType;

use super::{rig, rootless_rig};
use crate::rig::{Ran, Rig, with_input};

const COPY_ALL: &str = "FROM scratch\nCOPY . /\n";

fn link(rig: &Rig, name: &str, target: impl AsRef<Path>) {
    fs::create_dir_all(rig.path(name).parent().unwrap()).unwrap();
    symlink(target, rig.path(name)).unwrap();
}

/// Builds an archive of files that nobody may read, by their modes.
fn build_archive(rig: &Rig, files: &[(&str, &str)]) -> Output {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, text) in files {
        let mut header = tar::Header::new_ustar();
        // `set_path` refuses the names that these tests need.
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_size(text.len() as u64);
        header.set_mode(0);
        header.set_cksum();
        archive.append(&header, text.as_bytes()).unwrap();
    }
    with_input(&mut rig.pinfold("image build - --tag uploaded"), &archive.into_inner().unwrap())
}

#[test]
fn dockerignore_leaves_files_out_and_its_exceptions_bring_some_back() {
    let rig = rig();
    let rules = "\u{feff}# Build output\r\n/target\r\n**/*.log\r\n!target/app\r\n.*\r\nDockerfile";
    rig.write_context(&[
        (".dockerignore", rules),
        (".env", ""),
        ("src/a.c", ""),
        ("src/a.log", ""),
    ]);
    rig.write_context(&[("target/app", ""), ("target/junk", "")]);
    assert_eq!(
        rig.build("", COPY_ALL).top_layer_paths(),
        ["src", "src/a.c", "target", "target/app"]
    );
}

#[test]
fn a_bad_pattern_is_refused_with_its_line() {
    let rig = rig();
    rig.write_context(&[(".dockerignore", "a\n[b\n")]);
    assert!(
        rig.try_build("", COPY_ALL).error("invalid-dockerfile").contains(".dockerignore, line 2")
    );
}

#[test]
fn a_link_out_of_the_context_is_resolved_inside_it() {
    let rig = rig();
    rig.write("data", "outside");
    rig.write_context(&[("data", "inside")]);
    link(&rig, "context/relative", "../data");
    link(&rig, "context/absolute", rig.path("data"));
    let built = rig.build("", "FROM busybox\nCOPY relative /a\nCOPY ../data /b\n");
    assert_eq!(built.sh("cat /a /b"), "insideinside");
    rig.try_build("", "FROM busybox\nCOPY absolute /a\n").error("file-not-found");
}

#[test]
fn a_dockerfile_in_the_context_cannot_link_out_of_it() {
    let rig = rig();
    rig.write("outside", COPY_ALL);
    link(&rig, "context/Dockerfile", "../outside");
    for flags in ["", "-f context/Dockerfile"] {
        rig.pinfold(&format!("image build context {flags}")).error("invalid-dockerfile");
    }
    rig.pinfold("image build context -f context/../outside").ok();
}

#[test]
fn the_ignore_file_beside_a_dockerfile_cannot_link_out_of_the_context() {
    let rig = rig();
    rig.write("outside", "[private");
    link(&rig, "context/Dockerfile.dockerignore", "../outside");
    let text = rig.try_build("-f context/Dockerfile", COPY_ALL).error("invalid-dockerfile");
    assert!(!text.contains("private"), "{text}");
}

#[test]
fn a_fifo_is_copied_without_being_read_and_a_socket_is_left_out() {
    let rig = rig();
    rig.write_context(&[(".dockerignore", ".*\nDockerfile")]);
    rig.host("mkfifo").arg("context/pipe").ok();
    let _socket = UnixListener::bind(rig.path("context/socket")).unwrap();
    let layer = rig.build("", COPY_ALL).layers().remove(0);
    let entries = layer.iter().filter(|entry| !entry.path.is_empty());
    let kinds: Vec<_> = entries.map(|entry| (entry.path.as_str(), entry.kind)).collect();
    assert_eq!(kinds, [("pipe", EntryType::Fifo)]);
}

#[test]
fn the_state_folder_is_not_copied_from_a_context_that_holds_it() {
    let rig = rig();
    rig.write("Dockerfile", "FROM busybox\nCOPY . /all/\n");
    rig.write(".dockerignore", "*\n!home\n!Dockerfile\n");
    rig.pinfold("image build . --tag all").ok();
    assert_eq!(rig.sh("--image all", "ls -A /all").ok(), "Dockerfile\n");
}

#[test]
fn without_root_what_cannot_be_read_fails_only_a_step_that_copies_it() {
    let rig = rootless_rig();
    rig.write_context(&[("open", "text"), ("database/data", "")]);
    fs::set_permissions(rig.path("context/database"), Permissions::from_mode(0o700)).unwrap();
    assert_eq!(rig.build("", "FROM scratch\nCOPY open /\n").top_layer_paths(), ["open"]);
    let text = rig.try_build("", COPY_ALL).error("io");
    assert!(text.contains("database") && text.contains(".dockerignore"), "{text}");
}

#[test]
fn a_context_past_the_default_size_is_refused_until_the_file_is_ignored() {
    let rig = rig();
    rig.write_context(&[("disk.img", "")]);
    File::create(rig.path("context/disk.img")).unwrap().set_len(5 << 30).unwrap();
    let text = rig.try_build("", COPY_ALL).error("context-too-large");
    assert!(text.contains("disk.img") && text.contains("max_context_size"), "{text}");
    rig.write_context(&[(".dockerignore", "*.img")]);
    rig.build("", COPY_ALL);
}

#[test]
fn the_settings_limit_a_contexts_files() {
    let rig = rig();
    rig.write("home/config.toml", "[builds]\nmax_context_files = 2\nmax_context_size = '1M'\n");
    rig.write_context(&[("a", ""), ("b", "")]);
    assert!(rig.try_build("", COPY_ALL).error("context-too-large").contains("more than 2 files"));
}

#[test]
fn an_archives_modes_do_not_stop_a_build_with_or_without_root() {
    for rig in [rig(), rootless_rig()] {
        let dockerfile = "FROM busybox\nCOPY d /d\n";
        build_archive(&rig, &[("Dockerfile", dockerfile), ("d/f", "text")]).ok();
        let script = "stat -c '%a %u' /d/f; cat /d/f";
        assert_eq!(rig.sh("--profile dev --image uploaded", script).ok(), "0 0\ntext");
    }
}

#[test]
fn an_archive_that_climbs_out_is_refused_and_leaves_nothing() {
    let rig = rig();
    build_archive(&rig, &[("Dockerfile", COPY_ALL), ("../escaped", "")]).error("invalid-request");
    assert_eq!(fs::read_dir(rig.path("home/images/tmp")).unwrap().count(), 0);
}

#[test]
fn a_stage_shows_the_merged_files_of_its_layers_with_their_true_owners() {
    let dockerfile = "FROM busybox AS source\n\
        RUN mkdir -p /d/emptied && cd /d && touch gone emptied/old && echo 1 > changed\n\
        RUN cd /d && rm -r gone emptied && mkdir emptied && echo 2 > changed && ln -s changed link\n\
        RUN cd /d && chown -h 7:8 link changed && chmod 4010 changed && ln changed same\n\
        FROM busybox\nCOPY --from=source /d /d\n";
    for rig in [rig(), rootless_rig()] {
        let script = "cd /d; cat link; ls emptied; stat -c '%n %a %u:%g' *; stat -c %h same";
        assert_eq!(
            rig.build("", dockerfile).sh(script),
            "2\nchanged 4010 7:8\nemptied 755 0:0\nlink 777 7:8\nsame 4010 7:8\n2\n"
        );
    }
}

#[test]
fn a_copy_of_many_files_still_finds_what_the_image_has_under_their_names() {
    let rig = rig();
    for number in 0..100 {
        rig.write_context(&[(&format!("many/{number:03}"), "")]);
    }
    rig.write_context(&[("many/last/new", "")]);
    let dockerfile = "FROM busybox\nRUN mkdir /d && touch /d/last\nCOPY many /d\n";
    assert!(rig.try_build("", dockerfile).error("file-conflict").contains("/d/last"));
}
