//! What a delegated session keeps on this machine: its logs and its outcome.

use pinfold::Status;

use super::far::Far;
use crate::rig::{Ran, binary};
use crate::sessions::full_disk::on_a_small_disk;

fn new_session(far: &Far, flags: &str) -> String {
    far.pinfold(&format!("session new {} {flags}", far.flags)).ok().trim().to_owned()
}

#[test]
fn the_client_that_started_a_command_gets_every_byte_and_a_detached_one_runs_on() {
    let far = Far::new("remote");
    far.add_settings("[sessions]\nlog_size = '256K'");
    let (id, program) = (new_session(&far, ""), binary());
    let print = "-- head -c 9000000 /dev/zero";
    let exec = format!("{} session exec {id}", program.display());
    let slow = far.shell(&format!("set -o pipefail; {exec} {print} | (sleep 2; wc -c)"));
    let detached = far
        .shell(&format!("{exec} -d {print} && {} session attach {id} 2 --json", program.display()));
    far.stop(&id);
    assert_eq!(slow.ok(), "9000000\n");
    detached.ok();
}

#[test]
fn a_session_that_is_stopped_on_a_full_disk_is_completed() {
    let far = Far::new("remote");
    let script = "fill; session stop $id >&2; session stop $id --json";
    assert_eq!(on_a_small_disk(&far, "delegated", &far.flags, script).status, Status::Completed);
}

#[test]
fn an_agents_ended_sessions_are_bounded() {
    let far = Far::new("remote");
    far.add_settings(
        "[sessions]\nended_size = '4M'\n[agents.ada.policy]\nallowed_providers = ['remote']\nallowed_images = ['*']",
    );
    let old = new_session(&far, "--agent ada");
    far.pinfold(&format!("session exec {old} --json -- seq 800000")).ok();
    far.stop(&old);
    crate::rig::eventually("its log makes room", || {
        far.stop(&new_session(&far, "--agent ada"));
        far.pinfold(&format!("session logs {old} 1 --json"))
            .ok()
            .contains(r#""lost_bytes":5488895"#)
    });
}

#[test]
fn a_container_has_the_job_folder_and_the_task_id() {
    let ran = Far::new("docker")
        .run("--task-id fix-42", "echo $CYNODE_TASK_ID >/job/out && cat /job/out");
    assert_eq!(ran.ok(), "fix-42\n");
}
