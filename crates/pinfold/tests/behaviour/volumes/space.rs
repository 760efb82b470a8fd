//! A full state disk, and the bound on an agent's volumes.

use pinfold::{Exec, Job, Outcome, RunOptions};

use crate::rig::volume::{MOUNT, size_of_all};
use crate::rig::{Ran, Rig, with_input};

#[test]
fn reading_and_freeing_space_work_on_a_full_state_disk() {
    for store in ["", "--store elsewhere"] {
        let script = format!(
            "pinfold volume create v {store} >&2
            for path in kept old old large; do head -c 900000 /dev/urandom | tee $path | pinfold volume put v - $path >&2; done
            fill; pinfold volume get v kept | cmp - kept; pinfold volume ls v | wc -l; pinfold volume verify v >&2
            pinfold volume gc v --keep 0 | cut -d' ' -f1-3
            fill; pinfold volume rm v large; pinfold volume gc v --keep 0 | cut -d' ' -f1-3
            fill; pinfold volume get v old | cmp - old; pinfold volume rm v; pinfold volume ls --json"
        );
        assert_eq!(
            Rig::new().on_own_disk("100M", &script).ok(),
            "4\nremoved 4 commits\ncommit 5\nremoved 1 commit\n[]\n"
        );
    }
}

#[test]
fn fsync_fails_on_a_full_disk_and_what_it_had_acknowledged_can_be_read() {
    let script = "pinfold volume create v >&2; mkfifo ask said
        $RUN -i --disk 8M -w /mnt/volumes/v --volume v -- sh -c 'echo kept | dd of=f conv=fsync; head -c 500000 /dev/urandom >large
            echo; read _; dd if=/dev/null of=large conv=notrunc,fsync 2>&1 | grep -o No.space; sleep 99' <ask >said &
        exec 3>ask 4<said; read <&4; fill; echo >&3; head -1 <&4; kill -9 $!; wait $! || pinfold image ls >&2
        fill; pinfold volume get v f; pinfold volume gc v --keep 0 >&2
        rm disk/filler; job '' 'cat f'";
    // With so little disk the store takes no large pack, so no commit can make the sync needless.
    assert_eq!(Rig::new().on_own_disk("64M", script).ok(), "No space\nkept\nkept\n");
}

#[test]
fn a_recovery_that_finds_too_little_room_gives_back_what_it_took() {
    let script = r#"pinfold volume create v >&2; mkfifo said
        echo '{"volume_attachments": [{"volume_name": "v", "sync_interval": 3600}]}' >job.json
        $RUN -f job.json --disk 8M -w /mnt/volumes/v -- sh -c \
            'for n in $(seq 50); do head -c 400000 /dev/urandom >$n; done; sync 1; echo; sleep 99' >said &
        read <said; kill -9 $!; wait $! || pinfold image ls >&2
        fill; truncate -s -14M disk/filler; pinfold volume get v 50 | wc -c
        head -c 12M /dev/zero >disk/other"#;
    assert_eq!(Rig::new().on_own_disk("100M", script).ok(), "400000\n");
}

fn agent_with(settings: &str) -> Rig {
    let rig = Rig::new();
    rig.write(
        "home/config.toml",
        format!("[agents.ada]\npowers = ['host_image']\n[volumes]\n{settings}"),
    );
    for name in ["v", "w"] {
        rig.volume(&format!("create {name} --agent ada")).ok();
    }
    rig
}

fn run_as_agent(rig: &Rig, script: &str) -> Outcome {
    let job = Job { volume_attachments: vec!["v".parse().unwrap()], ..Job::default() };
    let options = RunOptions { agent: Some("ada".into()), ..RunOptions::default() };
    let job = Exec::new(["sh", "-c", &format!("cd {MOUNT}; {script}")]).within(&job);
    rig.library().engine().run(&job, &options, Default::default())
}

#[test]
fn an_agents_jobs_cannot_pass_its_space_with_history_and_can_free_it() {
    let rig = agent_with("agent_size = '20M'");
    let rewrite = "head -c 8M /dev/urandom >f";
    for _ in 0..2 {
        run_as_agent(&rig, rewrite).ok();
    }
    let refused = run_as_agent(&rig, rewrite);
    assert!(refused.stderr.contains("No space left"), "{refused:?}");
    assert!(
        refused.volumes[0].error.as_ref().is_some_and(|error| error.hint.contains("agent_size"))
    );
    assert!(size_of_all(&rig.path("home/volumes")) <= 20 << 20);

    let other = with_input(&mut rig.volume("put w - f --agent ada"), &vec![1; 2 << 20]);
    assert!(other.error("disk-full").contains("agent_size"));
    run_as_agent(&rig, "rm f").ok();
    rig.volume("gc v --keep 0 --agent ada").ok();
    run_as_agent(&rig, rewrite).ok();
}

#[test]
fn names_count_towards_an_agents_space() {
    let rig = agent_with("agent_size = '1M'");
    let outcome = run_as_agent(
        &rig,
        "python3 -c 'import os\nfor n in range(9999): os.mkdir(str(n).zfill(250))'",
    );
    assert!(outcome.stderr.contains("No space left"), "{outcome:?}");
    assert!(size_of_all(&rig.path("home/volumes")) <= 1 << 20);
}

#[test]
fn by_default_an_agent_cannot_fill_the_disk_and_a_refused_put_leaves_nothing() {
    let script = "pinfold volume create v --agent ada >&2; pinfold volume create v >&2
        put() { head -c $1 /dev/urandom | pinfold volume put v - f ${2-} 2>&1; }
        put 60M --agent=ada | grep -o agent_size
        put 35M --agent=ada; put 35M --agent=ada | grep -o agent_size
        put 60M";
    assert_eq!(
        Rig::new().on_own_disk("240M", script).ok(),
        "agent_size\ncommit 1\nagent_size\ncommit 1\n"
    );
}
