//! What a session keeps of its profile, and how long a dev one may live.

use std::time::Duration;

use pinfold::{Exec, Profile, Status, Writing};
use rustix::process::Signal;

use crate::rig::remote::REMOTE;
use crate::rig::{Ran, Rig, eventually};

const DAY_MS: u64 = 86_400_000;

#[test]
fn a_kept_session_is_listed_and_started_again_with_its_profile() {
    let rig = Rig::new();
    let session = rig.session("--profile dev --keep --disk 64M");
    session.sh("", "touch /etc/kept").ok();
    assert_eq!(session.stop("--now").profile, Some(Profile::Dev));
    assert!(session.cli("ls").ok().trim_end().ends_with(" dev"));
    session.cli("start @").ok();
    assert_eq!(session.info().profile, Profile::Dev);
    assert_eq!(session.sh("", "rm /etc/kept && id -u").ok(), "0\n");
}

#[test]
fn the_outcomes_of_a_lost_session_name_its_profile() {
    let rig = Rig::new();
    let session = rig.session("--profile dev");
    let command = session.start("", "ready; sleep 100");
    session.signal_supervisor(Signal::KILL);
    eventually("it has ended", || session.info().outcome.is_some());
    for outcome in [session.info().outcome.unwrap(), session.wait(&command)] {
        assert_eq!(outcome.profile, Some(Profile::Dev));
        outcome.error("session-lost");
    }
}

#[test]
fn the_library_writes_watches_and_runs_as_a_chosen_user() {
    for rig in ["builtin", REMOTE].map(Rig::under) {
        let session = rig.session("--profile dev");
        let handle = session.handle();
        handle.run(&Exec::shell("mkdir -m 700 /private /srv && chown 500 /srv")).unwrap().ok();
        let user = Some("500:501");
        let refusal = handle.watch_as(user, "/private".as_ref(), false).err().unwrap();
        assert_eq!(refusal.code, "file-denied");
        let mut watch = handle.watch_as(user, "/srv".as_ref(), false).unwrap();
        let mut files = handle.files_as(user).unwrap();
        let written =
            files.write("/srv/file".as_ref(), Writing::default(), &mut &b"a"[..]).unwrap();
        assert_eq!((written.uid, written.gid), (500, 501));
        assert_eq!(watch.next(Duration::from_secs(30)).unwrap()[0].path.to_str(), Some("file"));
        let exec = Exec { user: user.map(String::from), ..Exec::shell("rm /srv/file && id -u") };
        assert_eq!(handle.run(&exec).unwrap().ok(), "500\n");
    }
}

#[test]
fn a_dev_session_lasts_a_day_or_as_long_as_it_asks() {
    let rig = Rig::new();
    assert_eq!(rig.session("--profile dev").info().limits.max_duration_ms, DAY_MS);
    let long = rig.session("--profile dev --timeout 400d --idle-timeout 30d");
    let info = long.info();
    assert_eq!(info.expires_unix - info.created_unix, 400 * DAY_MS / 1000);
    assert_eq!(long.sh("--timeout 60d", "echo alive").ok(), "alive\n");
    rig.pinfold("session new --timeout 25h").error("limit-out-of-range");
}

#[test]
fn a_time_limit_of_over_32_bits_of_milliseconds_does_not_wrap() {
    let flags = format!("--profile dev --timeout {}ms", (1u64 << 32) + 1);
    assert_eq!(Rig::new().sh(&flags, "sleep 0.2").status, Status::Completed);
}

#[test]
fn the_default_class_of_dev_is_lowered_to_a_small_machine() {
    let rig = Rig::new();
    rig.write(
        "home/config.toml",
        "[capacity]\novercommit = false\ncpus = 1\nmemory = '700M'\ndisk = '1G'",
    );
    let limits = rig.session("--profile dev").info().limits;
    assert_eq!(
        (limits.cpu_millicores, limits.memory_mib, limits.scratch_disk_mib),
        (1000, 700, 1024)
    );
    rig.sh("--profile dev --class medium", "true").error("capacity-exceeded");
}
