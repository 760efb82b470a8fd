//! No entry, even one that a member has signed, may stop the dispatcher, make money or split the replicas.

use super::*;

#[test]
fn transactions() {
    let mut start =
        Simulation::new(2, FleetParams { dead_after_blocks: 3, ..FleetParams::default() });
    start.run(1, |_, _| {});
    start.submit(spec(2)).unwrap();
    let ((runner, attempt), task) = (start.assignee(2).unwrap(), || id(2));
    let vote = |change| (FOUNDER, Action::Vote(Proposal { id: "p".into(), era: 0, change }));
    let submit = (
        FOUNDER,
        Action::Submit(
            TaskSpec { memory_mib: Some(64), max_duration_ms: Some(900), ..spec(3) }.into(),
        ),
    );
    let result = (
        runner,
        Action::SubmitResult { task: task(), attempt, result: start.result(runner, 2).into() },
    );
    let reason = SkipReason { code: "no".into(), sealed: "00".into() };
    let set = |name: &str| vote(GovernanceChange::Set(vec![(name.into(), 100)]));
    let scripts = [
        vec![(1, Action::Register(start.profile(1))), submit.clone()],
        vec![set("cpu_fee_per_core_sec"), submit.clone(), result.clone()],
        vec![
            set("dispute_window_blocks"),
            result,
            (FOUNDER, Action::Dispute { task: task(), attempt }),
        ],
        vec![vote(GovernanceChange::Class(ClassDefinition::standard().remove(0))), submit],
        vec![
            vote(GovernanceChange::Fund { account: start.address(1), amount: 5 }),
            (1, Action::Transfer { to: start.address(2), amount: 1 }),
        ],
        vec![
            (runner, Action::SkipTask { task: task(), attempt, retry: RetryAdvice::Later, reason }),
            (FOUNDER, Action::Cancel { task: task(), kill: true }),
        ],
        vec![
            (1, Action::Heartbeat { position: 1, digest: start.state.digest }),
            (2, Action::Drain { runner: start.address(2) }),
        ],
    ];
    // A line is who signs it, and the action. The whole also goes into the log as it is.
    let line = |step: &(usize, Action)| [to_json(step), vec![b'\n']].concat();
    let mut samples = scripts.map(|script| Vec::from_iter(script.iter().flat_map(line))).to_vec();
    samples.push(start.log[1].bytes.clone());

    let fleet = std::cell::RefCell::new(Simulation::new(2, FleetParams::default()));
    pinfold_testing::fuzz(&samples, |bytes| {
        let mut fleet = fleet.borrow_mut();
        (fleet.state, fleet.log, fleet.events, fleet.now_ms) =
            (start.state.clone(), start.log.clone(), Vec::new(), 0);
        let _ = fleet.append(bytes.to_vec(), true);
        for line in bytes.split(|byte| *byte == b'\n') {
            if let Ok((member @ 0..=TEE, action)) = serde_json::from_slice(line) {
                let _ = fleet.act(member, action);
            }
        }
        // Time passes, so that tasks are lost and settled.
        for _ in 0..5 {
            fleet.now_ms = fleet.now_ms.saturating_add(fleet.state.governance.params.block_ms);
            let block = fleet.state.next_block(&fleet.members[FOUNDER]);
            let _ = fleet.act(FOUNDER, block);
        }
        let mut replica: Dispatcher = serde_json::from_slice(&to_json(&start.state)).unwrap();
        fleet.log[start.log.len()..].iter().for_each(|entry| drop(replica.apply(entry)));
        assert_eq!(to_json(&replica), to_json(&fleet.state));
    });
}
