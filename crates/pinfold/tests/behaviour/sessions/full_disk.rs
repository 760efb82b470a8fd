//! Sessions that end while the state folder's disk has no room.

use pinfold::{Outcome, Status};

use crate::rig::{Ran, Rig, binary};

/// Runs `script` with a new session `$id`, which is kept on a small filesystem at `sessions` in the state
/// folder's `folder`, where nothing else frees room. `fill` fills it. Gives the outcome that the script prints.
pub(crate) fn on_a_small_disk(rig: &Rig, folder: &str, flags: &str, script: &str) -> Outcome {
    let script = format!(
        "session() {{ $0 session \"$@\"; }}; fill() {{ ! cat /dev/zero >$disk/filler; }}
        disk=home/{folder}/sessions; mkdir -p $disk; mount -t tmpfs -o size=4M,mode=700 small $disk
        id=$(session new {flags}); trap 'session rm $id' EXIT
        {script}"
    );
    let printed = rig.host("unshare").args(["--mount", "sh", "-ec", &script]).arg(binary()).ok();
    serde_json::from_str(&printed).unwrap()
}

#[test]
fn a_session_that_is_stopped_on_a_full_disk_is_completed() {
    let script = "fill; session stop $id >&2; session stop $id --json";
    assert_eq!(on_a_small_disk(&Rig::new(), "", "", script).status, Status::Completed);
}

#[test]
fn a_commands_outcome_that_a_full_disk_refused_names_the_disk() {
    let script = "session exec $id -d -i -- sh -c 'read go; seq 9999' >&2; fill
        echo | session attach $id 1 -i --json >&2; session stop $id >&2
        session attach $id 1 --json || true";
    assert!(on_a_small_disk(&Rig::new(), "", "", script).error("io").contains("disk"));
}
