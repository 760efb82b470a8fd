//! The log and snapshots are stored, signed and compared between releases, so their bytes must not change.

use super::*;

/// The expected digests were recorded under version 2 of the rules.
#[test]
fn a_fixed_log_gives_the_same_digest_and_snapshot_as_earlier_releases() {
    let mut fleet =
        Simulation::new(3, FleetParams { dispute_window_blocks: 8, ..FleetParams::default() });
    fleet.enact(GovernanceChange::TeeKey {
        runner: fleet.address(1),
        key: Some(fleet.address(TEE)),
    });
    fleet.run(1, |_, _| {});
    fleet.dispute(1).unwrap();
    let volume = VolumeGrant {
        volume_name: "data".into(),
        volume_id: id(1),
        access_mode: AccessMode::ReadWrite,
        path_prefix: Default::default(),
        max_bytes: 1,
    };
    fleet.submit(TaskSpec { volume_attachments: vec![volume], ..spec(2) }).unwrap();
    let (runner, attempt) = fleet.assignee(2).unwrap();
    let commit = Action::CommitManifest {
        task: id(2),
        attempt,
        volume: "data".into(),
        root: "0".repeat(64),
    };
    fleet.act(runner, commit).unwrap();
    fleet.submit(TaskSpec { timeout_blocks: 2, ..spec(3) }).unwrap();
    fleet.blocks(9, &[runner % 3 + 1]);
    fleet.act(FOUNDER, Action::Cancel { task: id(2), kill: true }).unwrap();
    fleet.blocks(1, &[1, 2, 3]);
    for (task, retry) in
        [(4, RetryAdvice::Later), (5, RetryAdvice::Elsewhere), (6, RetryAdvice::Never)]
    {
        fleet.submit(spec(task)).unwrap();
        let (runner, attempt) = fleet.assignee(task).unwrap();
        let reason = SkipReason { code: "no".into(), sealed: "00".into() };
        fleet.act(runner, Action::SkipTask { task: id(task), attempt, retry, reason }).unwrap();
    }
    (7..=12).for_each(|task| fleet.submit(spec(task)).unwrap());
    let governors = [0, 1].map(|member| fleet.address(member)).into();
    fleet.enact(GovernanceChange::Governors { keys: governors, threshold: 2 });
    fleet.enact(GovernanceChange::Expel(fleet.address(3)));

    let snapshot = Digest::of(crate::snapshot::encode(&fleet.state));
    assert_eq!(
        [fleet.state.digest.hex(), snapshot.hex()],
        [
            "0a3f109deaccb4f80718cedf8ff165f9d39ed3e7bcbc31e690f89484aeae2958",
            "68eb35313544c47851f353e0d76b0479e11db05f9d4f12a19c5e71fc706d7dd2"
        ]
    );
}
