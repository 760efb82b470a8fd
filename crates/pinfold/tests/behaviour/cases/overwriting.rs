//! A file that an upload overwrites is still that file.

use std::thread;

use tar::EntryType;

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::session::Session;
use crate::rig::{Ran, Rig, eventually, with_input};

const PROFILES: [&str; 2] = ["--profile strict", "--profile dev"];

fn upload(session: &Session, path: &str, bytes: impl AsRef<[u8]>) -> std::process::Output {
    with_input(&mut session.cli(&format!("cp - @:{path}")), bytes.as_ref())
}

#[test]
fn links_and_open_descriptors_see_the_new_text() {
    let rig = Rig::under(RUNTIME);
    for profile in PROFILES {
        let session = rig.session(profile);
        session.sh("", "echo the old text >file; ln file hard; ln -s file soft").ok();
        let reader =
            session.start("", "exec 3<file; ready; until [ -e go ]; do sleep 0.05; done; cat <&3");
        for (name, text) in [("file", "short\n"), ("soft", "longer than it ever was\n")] {
            upload(&session, name, text).ok();
            assert_eq!(session.sh("", "test -L soft && cat file hard soft").ok(), text.repeat(3));
        }
        assert_eq!(session.sh("", "ls -A; touch go").ok(), "file\nhard\nsoft\n");
        assert_eq!(session.wait(&reader).ok(), "longer than it ever was\n");
    }
}

#[test]
fn an_images_hard_links_stay_together_and_the_image_does_not_change() {
    let rig = Rig::under(RUNTIME);
    let folder = |layer: Layer, path| layer.owned(path, "", 0o755, (1000, 1000));
    let layer = ["workspace/", "workspace/a/", "workspace/b/"]
        .into_iter()
        .fold(Layer::new(), folder)
        .owned("workspace/a/file", "old\n", 0o644, (1000, 1000))
        .link(EntryType::Link, "workspace/a/near", "workspace/a/file")
        .link(EntryType::Link, "workspace/b/far", "workspace/a/file");
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    for profile in PROFILES {
        let session = rig.session(&format!("{profile} --image {image}"));
        assert_eq!(session.sh("", "cat a/* b/*").ok(), "old\n".repeat(3));
        upload(&session, "a/file", "new\n").ok();
        let seen = session.sh("", "cat a/* b/*; stat -c %h b/far; find . -type f | wc -l").ok();
        assert_eq!(seen, "new\nnew\nnew\n3\n3\n", "{profile}");
    }
}

#[test]
fn root_leaves_another_users_file_its_owner_and_mode() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--profile dev");
    session.sh("", "echo old >file; chown 500:600 file; chmod 6750 file").ok();
    rig.write("file", "new\n");
    session.cli("cp file @:file").ok();
    assert_eq!(session.sh("", "stat -c '%u:%g %a' file; cat file").ok(), "500:600 6750\nnew\n");
}

#[test]
fn a_running_program_is_replaced_and_runs_on() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--profile dev");
    session.sh("", "cp /bin/busybox sleep; chown 500:600 sleep; chmod 750 sleep").ok();
    session.command("-d", "exec ./sleep 1000").ok();
    eventually("the program runs", || session.processes("./sleep").len() == 1);
    session.sh("", "ln sleep second").ok();
    assert!(upload(&session, "sleep", "").error("file-conflict").contains("running"));
    session.sh("", "rm second; cmp sleep /bin/busybox").ok();

    upload(&session, "sleep", "#!/bin/sh\necho new").ok();
    let seen = session.sh("", "./sleep; stat -c '%u:%g %a' sleep; ls -A").ok();
    assert_eq!(seen, "new\n500:600 750\nsleep\n");
    assert_eq!(session.processes("./sleep").len(), 1);
}

#[test]
fn a_full_disk_leaves_the_file_as_it_was() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    // `/dev/shm` has a hard limit, with or without root. The link's target is what must have the room.
    let fill = "cd /dev/shm; echo old >file; ln file hard; ln -s $PWD/file /workspace/soft
        truncate -s 1M holes; head -c 1536000 /dev/zero >room; cat /dev/zero >filler; rm room";
    session.sh("", fill).ok();
    let big = vec![b'x'; 2 << 20];
    for path in ["/dev/shm/file", "soft", "/dev/shm/file --offset 1"] {
        upload(&session, path, &big).error("disk-full");
    }
    upload(&session, "/dev/shm/holes", &big[..1 << 20]).error("disk-full");
    // From a read-only folder the draft goes to `/tmp`, so the disk fills only while the file grows.
    session.sh("", "mkdir /dev/shm/fixed; cd /dev/shm/fixed; ln ../file .; chmod 555 .").ok();
    upload(&session, "/dev/shm/fixed/file", &big).error("disk-full");
    assert_eq!(session.sh("", "cd /dev/shm; cat hard; tr -d '\\0' <holes").ok(), "old\n");

    // There need not be room for the new contents twice over.
    upload(&session, "soft", &big[..1 << 20]).ok();
    assert_eq!(session.sh("", "tr -cd x </dev/shm/hard | wc -c").ok(), "1048576\n");
}

#[test]
fn uploads_to_one_file_at_once_are_not_mixed() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    session.sh("", "touch file").ok();
    thread::scope(|scope| {
        for (letter, size) in [(b'a', 3 << 20), (b'b', 2 << 20), (b'c', 1 << 20)] {
            let session = &session;
            scope.spawn(move || upload(session, "file", vec![letter; size]).ok());
        }
    });
    let seen = session.sh("", "tr -s abc <file; wc -c <file").ok();
    assert!(["a3145728\n", "b2097152\n", "c1048576\n"].contains(&&*seen), "{seen}");
}

#[test]
fn a_bound_file_changes_on_the_host_or_not_at_all() {
    let rig = Rig::under(RUNTIME);
    rig.write("bound", "old");
    rig.give_to_caller("bound");
    let session = rig.session("--bind bound:/mnt/file:rw");
    // A folder opens, but cannot be read.
    session.host("session cp - $ID:/mnt/file <.").error("io");
    assert_eq!(rig.read("bound"), "old");
    upload(&session, "/mnt/file", "the new").ok();
    assert_eq!(rig.read("bound"), "the new");
}

#[test]
fn an_upload_gives_up_on_a_lock_that_a_command_keeps() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--image host");
    let script = "echo old >file; exec python3 -c \"import fcntl, os, signal, sys
fcntl.flock(os.open('/proc', 0), fcntl.LOCK_EX); print('ready', file=sys.stderr); signal.pause()\"";
    let holder = session.start("", script);
    assert!(upload(&session, "file", "new\n").error("file-conflict").contains("locks /proc"));
    assert_eq!(session.sh("", "cat file; ls -A").ok(), "old\nfile\n");
    session.cli(&format!("kill @ {holder}")).ok();
    session.wait(&holder);
    upload(&session, "file", "new\n").ok();
}
