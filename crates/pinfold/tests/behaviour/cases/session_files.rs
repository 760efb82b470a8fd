//! A session's files from outside, and its snapshots and forks.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::symlink;

use pinfold::{FileKind, Writing};
use pinfold_model::Digest;

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::remote::REMOTE;
use crate::rig::{Ran, Rig, is_root, with_input};

#[test]
fn an_upload_belongs_to_the_sessions_user() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    let data: Vec<u8> = (0..700_000u32).map(|n| (n * 7 % 256) as u8).collect();
    with_input(&mut session.cli("cp - @:a/b/f"), &data).ok();
    let hash = session
        .sh("", "sha256sum <a/b/f && echo more >>a/b/f && touch a/b/sibling && rm -r a")
        .ok();
    assert!(hash.starts_with(&Digest::of(&data).hex()));
}

#[test]
fn a_planted_link_never_reaches_the_host() {
    let rig = Rig::under(RUNTIME);
    rig.write("outside/secret", "the host's");
    let (session, outside) = (rig.session(""), rig.path("outside").display().to_string());
    let links = [
        outside.clone(),
        format!("../../../../../..{outside}"),
        format!("/proc/self/root{outside}"),
        format!("/proc/1/root{outside}"),
        format!("/proc/self/cwd/../..{outside}"),
    ];
    for link in links {
        session.sh("", &format!("rm -f link; ln -s {link} link")).ok();
        let mut files = session.handle().files().unwrap();
        assert!(files.read("link/secret".as_ref(), 0, None, &mut Vec::new()).is_err(), "{link}");
        assert!(files.write("link/secret".as_ref(), Writing::default(), &mut &b"x"[..]).is_err());
        assert!(files.list("link".as_ref()).is_err());
        assert!(files.rename("link/secret".as_ref(), "mine".as_ref()).is_err());
        assert!(files.remove("link/secret".as_ref(), true).is_err());
    }
    assert_eq!(rig.read("outside/secret"), "the host's");
    session.sh("", "echo inside >/tmp/file; ln -s /tmp/file absolute; mkfifo pipe; ln -s /dev/zero endless").ok();
    assert_eq!(session.cli("cp @:absolute -").ok(), "inside\n");
    session.cli("cp @:pipe -").error("file-conflict");
    session.cli("cp - @:pipe").error("file-conflict");
    session.cli("cp @:endless -").error("file-conflict");
}

#[test]
fn a_download_never_writes_through_a_link() {
    let rig = Rig::under(RUNTIME);
    rig.write("outside/file", "the host's");
    let session = rig.session("");
    session
        .sh(
            "",
            &format!(
                "mkdir out; ln -s {0} out/folder; ln -s {0}/file out/file",
                rig.path("outside").display()
            ),
        )
        .ok();
    session.cli("cp @:out .").ok();
    assert!(rig.path("out/folder").is_symlink());
    session
        .sh("", "rm out/*; echo planted >out/file; mkdir out/folder; echo planted >out/folder/file")
        .ok();
    session.cli("cp @:out .").error("io");
    assert_eq!(
        (rig.read("outside/file").as_str(), rig.read("out/file").as_str()),
        ("the host's", "planted\n")
    );
}

#[test]
fn files_are_used_with_the_users_rights_and_limits() {
    let rig = Rig::under(RUNTIME);
    let image = Image::busybox().layer(Layer::new().owned("private", "root's", 0o600, (0, 0)));
    let session = rig.session(&format!("--disk 8M --image {}", image.save(&rig.path("image"))));
    // Without root, every file of an image is the one user's.
    if is_root() {
        session.cli("cp @:/private -").error("file-denied");
    }
    session.cli("cp - @:/bin/new").error("file-denied");
    session.sh("", "echo old >file; echo old >fixed; chmod 444 fixed").ok();
    session.cli("cp - @:fixed").error("file-denied");
    with_input(&mut session.cli("cp - @:file"), &vec![0; 16 << 20]).error("disk-full");
    assert_eq!(session.sh("", "ls -A; cat file").ok(), "file\nfixed\nold\n");
    session.cli("cp @:missing -").error("file-not-found");
    session.cli("cp @:a/../file -").error("invalid-path");
}

#[test]
fn files_are_read_and_written_by_range_listed_moved_and_removed() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    with_input(&mut session.cli("cp - @:a..b/f"), b"0123456789").ok();
    with_input(&mut session.cli("cp - @:a..b/f --offset 8"), b"abcd").ok();
    assert_eq!(session.cli("cp @:a..b/f - --offset 6 --length 4").ok(), "67ab");
    assert_eq!(session.cli("cp @:/workspace/a..b/f - --offset 99").ok(), "");
    session.sh("", "cd a..b; chmod 750 f; ln -s f l; mkdir d; seq 100000 >d/long; mv d/long d/$(printf 'x\\377')").ok();

    let mut files = session.handle().files().unwrap();
    files.rename("a..b".as_ref(), "/tmp/new/place".as_ref()).unwrap();
    let list = files.list("/tmp/new/place".as_ref()).unwrap();
    assert!(list.iter().map(|file| file.kind).eq([
        FileKind::Folder,
        FileKind::File,
        FileKind::Link
    ]));
    assert_eq!((list[1].size_bytes, list[1].mode, list[1].uid), (12, 0o750, 1000));
    assert_eq!(list[2].link_target, Some("f".into()));
    assert_eq!(files.stat("/tmp/new/place/l".as_ref(), true).unwrap().size_bytes, 12);
    assert_eq!(session.sh("", "ls -A; seq 100000 | cmp - /tmp/new/place/d/*").ok(), "");
    assert_eq!(files.remove("/tmp/new".as_ref(), false).unwrap_err().code, "file-conflict");
    files.remove("/tmp/new".as_ref(), true).unwrap();
    assert_eq!(files.list("/tmp".as_ref()), Ok(Vec::new()));
}

#[test]
fn a_folder_goes_in_and_comes_out_the_same() {
    let rig = Rig::under(RUNTIME);
    rig.write("tree/deep/er/file", "text");
    rig.write("tree/fixed", "as Git's objects are");
    fs::create_dir(rig.path("tree/empty")).unwrap();
    symlink("deep/er", rig.path("tree/link")).unwrap();
    let session = rig.session("");
    let listing = "find . -printf '%p %y %m %l\\n' | sort";
    let line = format!(
        "umask 022; chmod 755 tree/deep/er/file; chmod 444 tree/fixed; chmod 700 tree/deep; session cp tree $ID: && session cp tree/. $ID:tree && \
         session cp $ID:tree back && diff -r tree back && diff <(cd tree; {listing}) <(cd back; {listing})"
    );
    session.host(&line).ok();
}

#[test]
fn a_snapshot_and_a_fork_have_the_present_files_and_nothing_later() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new().owned("workspace/", "", 0o755, (1000, 1000)).owned(
        "workspace/gone",
        "",
        0o644,
        (1000, 1000),
    );
    let session = rig.session(&format!(
        "-e A=kept --image {}",
        Image::busybox().layer(layer).save(&rig.path("image"))
    ));
    // Without root, not even a sparse file may be larger than the disk limit.
    let size = if crate::rig::is_root() { "9G" } else { "900M" };
    session.sh("", &format!("rm gone; mkdir -p ~/d/e; ln -s x ~/d/l; truncate -s {size} ~/d/holes; echo one >file; echo home >~/file; sleep 99 >/dev/null 2>&1 &")).ok();
    let (fork, image) = (session.fork(), session.cli("snapshot @ work:v1").ok());
    session.sh("", "echo parent >>file").ok();
    assert_eq!(
        fork.sh("", "echo fork >>file; ls; cat file ~/file; echo $A").ok(),
        "file\none\nfork\nhome\nkept\n"
    );
    assert_eq!((fork.processes("sleep").len(), session.processes("sleep").len()), (0, 1));
    assert_eq!(session.sh("", "cat file").ok(), "one\nparent\n");
    // Under overlayfs `mv` would copy an image's folder, which gives it another inode.
    fork.sh("", "cd; set -- $(ls -di d); mv d moved; ls -di moved | grep -w $1 && test -L moved/l -a -s moved/holes").ok();
    assert_eq!(fork.info().forked_from.as_ref(), Some(&session.id));

    let second = fork.fork();
    drop((session, fork));
    rig.pinfold("image prune").ok();
    assert_eq!(second.sh("", "cat file").ok(), "one\nfork\n");
    drop(second);
    for name in [image.trim_end(), "work:v1"] {
        assert_eq!(rig.sh(&format!("--image {name}"), "ls; cat file").ok(), "file\none\n");
    }
    rig.pinfold("image prune").ok();
    // Through `remote`, the snapshot stays at the other server.
    let images_here = if RUNTIME == REMOTE { 0 } else { 1 };
    assert_eq!(rig.library().local().images().list().unwrap().len(), images_here);
}

struct Broken;

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::ConnectionReset.into())
    }
}

#[test]
fn a_broken_upload_changes_nothing_and_a_whole_one_keeps_attributes() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    session.sh("", "echo old >file; ln file hard; ln -s file soft").ok();
    let mut files = session.handle().files().unwrap();
    files.set_attribute("file".as_ref(), "user.kind", "note").unwrap();
    for (path, offset) in [("file", None), ("soft", None), ("file", Some(1))] {
        let mut contents = io::repeat(b'x').take(600_000).chain(Broken);
        let how = Writing { offset, mode: Some(0o600) };
        assert_eq!(files.write(path.as_ref(), how, &mut contents).unwrap_err().code, "io");
    }
    let seen = session.sh("", "ls -A; stat -c %a file; cat hard").ok();
    assert_eq!(seen, "file\nhard\nsoft\n644\nold\n");
    files.write("file".as_ref(), Writing::default(), &mut &b"new"[..]).unwrap();
    assert_eq!(files.attributes("hard".as_ref(), "user.").unwrap()["kind"], "note");
}
