//! What a delegated session keeps on this machine: its logs and its outcome.

use pinfold::{SessionInfo, SessionState, Status};

use super::far::ProviderRig;
use crate::rig::{Ran, binary};
use crate::sessions::full_disk::on_a_small_disk;

fn new_session(far: &ProviderRig, flags: &str) -> String {
    far.pinfold(&format!("session new {} {flags}", far.flags)).ok().trim().to_owned()
}

#[test]
fn the_client_that_started_a_command_gets_every_byte_and_a_detached_one_runs_on() {
    let far = ProviderRig::new("remote");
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
    let far = ProviderRig::new("remote");
    let script = "fill; session stop $id >&2; session stop $id --json";
    assert_eq!(on_a_small_disk(&far, "delegated", &far.flags, script).status, Status::Completed);
}

#[test]
fn an_agents_ended_sessions_are_bounded() {
    let far = ProviderRig::new("remote");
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
fn a_delegated_session_has_a_name_pauses_and_keeps_diagnostics() {
    let far = ProviderRig::new("remote");
    let id = new_session(&far, "--name far");
    far.pinfold("session new --name far --provider local").error("name-in-use");
    far.pinfold("session pause far").ok();
    let listed: Vec<SessionInfo> =
        serde_json::from_str(&far.pinfold("session ls --json").ok()).unwrap();
    assert_eq!(listed[0].state, SessionState::Paused);
    far.pinfold("session exec far -- true").error("session-paused");
    far.pinfold("session cp far:file -").error("file-not-found");
    far.pinfold("session resume far").ok();
    far.pinfold("session exec far -- true").ok();
    assert_eq!(far.stop(&id).name.as_deref(), Some("far"));
    assert!(far.pinfold("session logs far --supervisor").ok().contains("delete_sandbox"));
}

/// The file is as the first release wrote it, with this test's server and session in it.
#[test]
fn a_sandbox_that_a_cleanup_file_of_version_1_names_is_deleted() {
    let far = ProviderRig::new("remote");
    let url = far.far.logged("listening")[0]["url"].to_string();
    let id = far.far.pinfold("session new --agent ada --image").arg(&far.image).ok();
    let file = format!(
        r#"{{"version":1,"provider":"remote","settings":{{"kind":"remote","url":{url},"key":null,
        "program":[],"signer":null,"image":null,"waive":[],"prices":null,"max_memory_mb":null,
        "max_cpu_cores":null,"max_disk_mb":null,"max_time_secs":null,"relays":[],"sellers":[],
        "quote_wait_ms":null,"keep_awake_ms":null}},"handle":"sessions/{}"}}"#,
        id.trim()
    );
    let path = format!("home/delegated/notes/{}.json", "a".repeat(32));
    far.write(&path, file);
    far.host("touch").args(["-d", "-2 minutes", &path]).ok();
    assert_eq!(far.sandboxes(), 1);
    far.pinfold("session ls").ok();
    far.assert_clean();
}

#[test]
fn a_container_has_the_job_folder_and_the_task_id() {
    let ran = ProviderRig::new("docker")
        .run("--task-id fix-42", "echo $CYNODE_TASK_ID >/job/out && cat /job/out");
    assert_eq!(ran.ok(), "fix-42\n");
}
