//! A volume from inside the sandbox: what it keeps, and what its capability allows.

use pinfold::{Status, verify};

use super::RUNTIME;
use crate::rig::volume::MOUNT;
use crate::rig::{Ran, Rig};

#[test]
fn files_last_from_job_to_job_and_the_root_is_signed() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let first = rig.in_volume(
        "",
        "echo a>f; echo b>>f; sed -i s/a/c/ f; cat f; echo d>f; cat f; echo $COWBOY_VOLUME_MOUNTS",
    );
    let receipt = verify(&serde_json::to_string(&first).unwrap()).unwrap();
    assert_eq!(
        (&receipt.volume_roots["v"], &first.volumes[0].root),
        (&rig.commits()[0].root, &rig.commits()[0].root)
    );
    assert_eq!(first.ok(), "c\nb\nd\nv\n");
    assert_eq!(
        rig.in_volume(" -u 4321", "cat f; stat -c '%u %g' . f; ! chown 5 f").ok(),
        "d\n4321 4321\n4321 4321\n"
    );
    assert_eq!(rig.commits().len(), 2, "a job that changes nothing commits nothing");
}

#[test]
fn links_modes_times_and_holes_are_kept() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let look = "stat -c '%n %F %a %h %s %i %y' . * */* && readlink l && cat d/twin && du -k holes";
    let make = "mkdir d; echo x >f; ln f d/twin; ln -s d/twin l; mkfifo p; chmod 710 d; chmod 444 f; \
                truncate -s 5G holes; touch -d '1965-03-04 05:06:07' f";
    let before = rig.in_volume("", &format!("{make}; {look}")).ok();
    assert!(
        before.contains("f regular file 444 2 2 ")
            && before.contains("1965-03-04")
            && before.ends_with("0\tholes\n"),
        "{before}"
    );
    assert_eq!(rig.in_volume("", look).ok(), before);
    assert_eq!(
        rig.in_volume(
            "",
            "! (echo y >>f) && chmod 644 d/twin && echo y >>f && rm f && stat -c %h d/twin"
        )
        .ok(),
        "1\n"
    );
    assert_eq!(rig.get("l"), "x\ny\n");
}

#[test]
fn a_renamed_folder_can_be_read_and_removed_at_once() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let script = "mkdir -p a/b/c; echo deep >a/b/c/f; mv a/b a/x; cat a/x/c/f; exec 3<a/x/c/f; rm -r a; cat <&3";
    assert_eq!(rig.in_volume("", script).ok(), "deep\ndeep\n");
    assert_eq!(rig.in_volume("", "ls -A").ok(), "");
}

#[test]
fn read_only_takes_no_write() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    rig.put("f", "old\n");
    let outcome =
        rig.in_volume(":ro", "cat f; echo new >f; touch g; rm -f f; chmod 0 f; mkdir d; true");
    assert_eq!(outcome.stderr.matches("Read-only file system").count(), 5);
    assert_eq!((outcome.ok().as_str(), rig.commits().len()), ("old\n", 2));
}

#[test]
fn write_only_adds_files_but_neither_reads_nor_removes_what_was_there() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    for path in ["d/old", "folder/old", "replaced"] {
        rig.put(path, "hidden\n");
    }
    let script = "cat d/old replaced; ln replaced mine; mv d/old mine; rm -rf d; echo >>replaced; cat replaced; \
                  mkdir -p d; echo new >d/new; echo new >folder; touch gone; rm gone; ls . d; cat d/new; true";
    let outcome = rig.in_volume(":wo", script);
    assert!(outcome.stderr.contains("'d/new': Permission denied"), "{}", outcome.stderr);
    assert!(!outcome.ok().contains(['h', 'o', 'w']));
    let listing = rig
        .in_volume("", "find . -type f | sed 's/conflict-.*/conflict/' | sort; cat d/old replaced")
        .ok();
    assert_eq!(
        listing,
        "./d/new\n./d/old\n./folder.conflict\n./folder/old\n./replaced\nhidden\n\n"
    );
}

#[test]
fn a_prefix_is_all_that_a_job_sees_and_changes() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    rig.put("team/b/file", "theirs\n");
    rig.in_volume("", "mkdir team/a; ln team/b/file team/a/linked; ln team/b/file team/b/twin")
        .ok();
    let script = "ls -A . ..; ln -s ../b/file out; ! cat out && echo mine >>linked";
    assert_eq!(rig.in_volume(":rw:team/a", script).ok(), ".:\nlinked\n\n..:\nv\n");
    assert_eq!(
        rig.in_volume("", "cd team; cat a/linked b/file; stat -c %h b/twin").ok(),
        "theirs\nmine\ntheirs\n2\n"
    );
    rig.in_volume(":ro:nowhere", "true").error("file-not-found");
    rig.in_volume(":rw:team/b/file", "true").error("file-conflict");
}

#[test]
fn past_max_bytes_a_write_gets_enospc_until_room_is_made() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let full =
        rig.in_volume(":rw::1000000", "dd if=/dev/urandom of=f bs=300k count=9; stat -c %s f");
    assert!(full.stderr.contains("No space left on device"));
    assert_eq!(full.ok(), "1000000\n");
    rig.in_volume(
        ":rw::1000000",
        "! echo more >g && ! fallocate -l 2M g && rm f && head -c 900000 /dev/zero >g",
    )
    .ok();
}

#[test]
fn a_job_that_is_killed_keeps_what_it_wrote() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let hog = rig
        .in_volume(" --memory 64M", "echo oom >log; dd if=/dev/zero of=/dev/null bs=256M count=1");
    let late = rig.in_volume(" --timeout 3s", "exec >>log; echo late; sleep 99");
    assert_eq!(
        (hog.status, late.status, rig.get("log").as_str()),
        (Status::FailedOom, Status::TimedOut, "oom\nlate\n")
    );
}

#[test]
fn a_session_syncs_as_it_goes_and_at_its_end() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let session = rig.session(&format!("--volume v -e HOME={MOUNT}/home"));
    session.sh("", "echo early >~/file").ok();
    crate::rig::eventually("it syncs", || rig.commits().len() > 1);
    assert_eq!(rig.get("home/file"), "early\n");
    session.cli("fork @").error("volume-busy");
    crate::rig::with_input(&mut session.cli(&format!("cp - @:{MOUNT}/late")), b"uploaded").ok();
    assert_eq!(session.stop("").volumes[0].root, rig.commits()[0].root);
    assert_eq!(rig.get("late"), "uploaded");
}
