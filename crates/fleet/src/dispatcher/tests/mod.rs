//! Tests of the dispatcher's rules, on a simulated log.

mod format;
mod fuzz;
mod simulation;

use pinfold_model::{AccessMode, GpuRequest};
use proptest::prelude::*;

use self::simulation::*;
use super::*;

fn signed_by(member: usize) -> impl FnOnce(&mut TaskResult, Digest) {
    move |result, fleet| {
        result.attestation.tee_signature = Some(key(member).sign_text(&result.attested_text(fleet)))
    }
}

fn refused(code: &str) -> Result<(), String> {
    Err(code.to_owned())
}

/// The expected values are from Python's `pycryptodome`.
#[test]
fn the_start_index_is_the_hash_of_the_seed_plus_the_blocks() {
    for (seed, blocks_since_seed, expected) in
        [([255; 32], 1, [0, 47, 2947]), ([7; 32], 300, [1, 59, 5059])]
    {
        assert_eq!(
            [3, 100, 10_000]
                .map(|length| SelectionSeed { seed, blocks_since_seed, task: "" }
                    .start_index(length)),
            expected
        );
    }
}

#[test]
fn selection_starts_in_the_filtered_list_and_goes_round_it() {
    let mut fleet = Simulation::new(6, FleetParams::default());
    let gpu = |compute_cap: &str| GpuDevice {
        vendor: "nvidia".into(),
        model: "m".into(),
        vram_mib: 100,
        compute_cap: Some(compute_cap.into()),
    };
    for (member, version) in [(2, "10.0"), (3, "7.5"), (4, "9.0"), (6, "9.0")] {
        fleet
            .act(
                member,
                Action::Register(RunnerProfile {
                    gpu_devices: vec![gpu(version)],
                    ..fleet.profile(member)
                }),
            )
            .unwrap();
    }
    let seed = fleet.state.seed;
    fleet.blocks(3, &[1, 2, 3, 4, 5, 6]);
    assert!(fleet.state.seed != seed && fleet.state.seed_height == 1);
    let wanting = |number, count, driver: &str| TaskSpec {
        gpu: Some(GpuRequest {
            count,
            min_vram_mib: 50,
            compute_cap: Some("9.0".into()).filter(|_| driver == "cuda"),
            driver: Some(driver.into()),
        }),
        ..spec(number)
    };
    let start =
        SelectionSeed { seed: fleet.state.seed, blocks_since_seed: 2, task: "" }.start_index(3);
    let order = [0, 1, 2].map(|step| [2, 4, 6][(start + step) % 3]);
    (1..=4).for_each(|number| fleet.submit(wanting(number, 1, "cuda")).unwrap());
    assert_eq!(
        [1, 2, 3, 4].map(|task| fleet.assignee(task).map(|(member, _)| member)),
        [Some(order[0]), Some(order[1]), Some(order[2]), None]
    );
    fleet.submit_result((order[1], 1), 2, |_, _| {}).unwrap();
    assert_eq!(fleet.assignee(4), Some((order[1], 1)), "it waited for room");

    let balance = fleet.state.accounts.balance(fleet.address(FOUNDER));
    for spec in [
        wanting(5, 2, "cuda"),
        wanting(5, 1, "rocm"),
        TaskSpec { memory_mib: Some(4097), ..spec(5) },
    ] {
        assert_eq!(fleet.submit(spec), refused(code::NO_CAPABLE_RUNNERS));
    }
    assert_eq!(
        fleet.submit(TaskSpec { resource_class: None, ..spec(5) }),
        refused(code::LIMIT_OUT_OF_RANGE)
    );
    assert_eq!(fleet.state.accounts.balance(fleet.address(FOUNDER)), balance);

    let image = BaseImage {
        name: "a.test/b".into(),
        digest: spec(0).image.bytes(),
        updated_at: 0,
        size_bytes: 1,
        platforms: Vec::new(),
    };
    fleet.enact(GovernanceChange::Image(image));
    fleet
        .act(
            5,
            Action::Register(RunnerProfile {
                base_images_cached: [spec(0).image].into(),
                ..fleet.profile(5)
            }),
        )
        .unwrap();
    (5..=7).for_each(|number| fleet.submit(spec(number)).unwrap());
    assert_eq!(
        [5, 6, 7].map(|task| fleet.assignee(task).unwrap().0 == 5),
        [true, true, false],
        "one that has the image comes first"
    );
}

#[test]
fn a_lost_attempt_can_commit_nothing_and_is_never_paid() {
    let mut fleet = Simulation::new(2, FleetParams::default());
    let grant = |name: &str, access_mode| VolumeGrant {
        volume_name: name.into(),
        volume_id: id(1),
        access_mode,
        path_prefix: Default::default(),
        max_bytes: 1,
    };
    fleet
        .submit(TaskSpec {
            volume_attachments: vec![
                grant("w", AccessMode::WriteOnly),
                grant("r", AccessMode::ReadOnly),
            ],
            ..spec(1)
        })
        .unwrap();
    let (first, _) = fleet.assignee(1).unwrap();
    let commit = |attempt, volume: &str| Action::CommitManifest {
        task: id(1),
        attempt,
        volume: volume.into(),
        root: "0".repeat(64),
    };
    assert_eq!(fleet.act(first, commit(1, "w")), Ok(()));
    assert_eq!(
        [fleet.act(first, commit(1, "r")), fleet.act(3 - first, commit(1, "w"))],
        [(); 2].map(|()| refused(code::CAPABILITY_INVALID))
    );
    fleet.blocks(6, &[3 - first]);
    assert_eq!(fleet.assignee(1), Some((3 - first, 2)));
    for attempt in [1, 2] {
        assert_eq!(fleet.act(first, commit(attempt, "w")), refused(code::CAPABILITY_INVALID));
        assert_eq!(
            fleet.submit_result((first, attempt), 1, |_, _| {}),
            refused(code::CAPABILITY_INVALID)
        );
    }
    fleet.submit_result((3 - first, 2), 1, |_, _| {}).unwrap();
    assert_eq!(
        fleet.submit_result((3 - first, 2), 1, |_, _| {}),
        refused(code::CAPABILITY_INVALID)
    );
}

#[test]
fn each_row_of_the_dispute_table_holds() {
    let mut fleet =
        Simulation::new(1, FleetParams { dead_after_blocks: 1000, ..FleetParams::default() });
    let (attested, maximum) = ([47_250_700, 5_250_000], [2_835_000_700, 315_000_000]);
    fleet.enact(GovernanceChange::TeeKey {
        runner: fleet.address(1),
        key: Some(fleet.address(TEE)),
    });
    fleet.run(1, signed_by(TEE));
    (2..=4).for_each(|task| fleet.run(task, |_, _| {}));
    fleet.run(5, |result, _| {
        (result.attestation.cpu_used_millicores, result.attestation.peak_memory_mib) =
            (None, Some(u64::MAX))
    });
    assert_eq!(
        fleet.act(1, Action::Dispute { task: id(3), attempt: 1 }),
        refused(code::TASK_NOT_FOUND)
    );
    fleet.blocks(299, &[]);
    assert_eq!(fleet.settlement(2), None);

    fleet.dispute(1).unwrap();
    assert_eq!(fleet.state.accounts.burned, FleetParams::default().dispute_bond);
    let failures_and_reputation = |fleet: &Simulation| {
        fleet.state.runners.all().first().map(|runner| (runner.tasks_failed, runner.reputation))
    };
    fleet.dispute(3).unwrap();
    assert_eq!(
        (fleet.dispute(3), failures_and_reputation(&fleet)),
        (refused(code::TRANSACTION_REJECTED), Some((0, 100)))
    );
    fleet.dispute(4).unwrap();
    assert_eq!(failures_and_reputation(&fleet), Some((1, 80)));
    fleet.blocks(1, &[]);
    let clamped = [94_500_700, 10_500_000];
    assert_eq!(
        [1, 2, 3, 4, 5].map(|task| fleet.settlement(task).unwrap()),
        [attested, attested, maximum, maximum, clamped]
    );
    assert_eq!(fleet.dispute(2), refused(code::TRANSACTION_REJECTED));
    let cost: u64 = [attested, attested, maximum, maximum, clamped].as_flattened().iter().sum();
    assert_eq!(
        fleet.state.accounts.balance(fleet.address(FOUNDER)),
        FUNDS - cost - FleetParams::default().dispute_bond,
        "two bonds came back"
    );
}

#[test]
fn a_poor_reputation_is_selected_less_but_is_better_than_nobody() {
    let mut fleet = Simulation::new(2, FleetParams::default());
    let (poor, good) = (fleet.address(1), fleet.address(2));
    fleet.state.runners.update(poor, |runner| runner.reputation = 20);
    let mut select = |number, eligible: &dyn Fn(Address) -> Eligibility| {
        fleet.state.runners.select(
            &Requirements::default(),
            SelectionSeed { seed: [1; 32], blocks_since_seed: number, task: &id(number) },
            eligible,
        )
    };
    let count = (0..1000)
        .filter(|number| select(*number, &|_| Eligibility::Yes) == Selection::Runner(poor))
        .count();
    assert!((60..140).contains(&count), "{count}");
    assert!((0..50).all(|number| select(number, &|runner| if runner == good {
        Eligibility::Never
    } else {
        Eligibility::Yes
    }) == Selection::Runner(poor)));
}

#[test]
fn only_an_admitted_key_signs_for_a_tee() {
    let mut fleet = Simulation::new(2, FleetParams::default());
    let wanting = TaskSpec { tee_required: true, ..spec(1) };
    assert_eq!(fleet.submit(wanting.clone()), refused(code::NO_CAPABLE_RUNNERS));
    fleet.enact(GovernanceChange::TeeKey {
        runner: fleet.address(2),
        key: Some(fleet.address(TEE)),
    });
    fleet.submit(wanting).unwrap();
    let altered = |result: &mut TaskResult, fleet| {
        signed_by(TEE)(result, fleet);
        result.pulled_bytes += 1;
    };
    let tries = [
        fleet.submit_result((2, 1), 1, |_, _| {}),
        fleet.submit_result((2, 1), 1, signed_by(2)),
        fleet.submit_result((2, 1), 1, altered),
    ];
    assert_eq!(tries, [(); 3].map(|()| refused(code::TRANSACTION_REJECTED)));
    assert_eq!(fleet.submit_result((2, 1), 1, signed_by(TEE)), Ok(()));
}

#[test]
fn nothing_forged_repeated_stale_or_early_counts() {
    let mut fleet =
        Simulation::new(1, FleetParams { dead_after_blocks: 1000, ..FleetParams::default() });
    let pay = fleet.state.sign(
        &fleet.members[FOUNDER],
        String::new(),
        Action::Transfer { to: fleet.address(3), amount: 17 },
    );
    let altered = String::from_utf8(pay.clone()).unwrap().replace("\"amount\":17", "\"amount\":18");
    assert_eq!(fleet.append(altered.into(), false), refused(code::RECEIPT_INVALID));
    assert_eq!(
        Simulation::new(0, FleetParams::default()).append(pay.clone(), false),
        refused(code::RECEIPT_INVALID),
        "another fleet's"
    );
    assert_eq!(
        [fleet.append(pay.clone(), false), fleet.append(pay.clone(), false)],
        [Ok(()), refused(code::TRANSACTION_REJECTED)]
    );
    fleet.blocks(TRANSACTION_LIFETIME_BLOCKS + 1, &[]);
    assert_eq!(
        (fleet.append(pay, false), fleet.state.accounts.balance(fleet.address(3))),
        (refused(code::TRANSACTION_REJECTED), 17)
    );

    let height = fleet.state.height + 1;
    assert_eq!(
        fleet.act(1, Action::Block { height, proof: None }),
        refused(code::TRANSACTION_REJECTED)
    );
    fleet.now_ms += 12_000;
    let proof = fleet.members[2].vrf.prove(&fleet.state.seed_input());
    assert_eq!(fleet.act(1, Action::Block { height, proof }), refused(code::TRANSACTION_REJECTED));
    assert_eq!(
        fleet.act(2, Action::Register(fleet.profile(2))),
        refused(code::TRANSACTION_REJECTED)
    );
    assert_eq!(
        fleet.act(1, Action::Register(fleet.profile(2))),
        refused(code::TRANSACTION_REJECTED)
    );

    fleet.enact(GovernanceChange::Governors {
        keys: [0, 1, 2].map(|member| fleet.address(member)).into(),
        threshold: 2,
    });
    let vote = Action::Vote(Proposal {
        id: "p".into(),
        era: 1,
        change: GovernanceChange::Fund { account: fleet.address(4), amount: 5 },
    });
    let balances = [0, 0, 3, 1, 2, 0].map(|member| {
        let _ = fleet.act(member, vote.clone());
        fleet.state.accounts.balance(fleet.address(4))
    });
    assert_eq!(balances, [0, 0, 0, 5, 5, 5]);

    let mut vote = |member, id: &str, era, change| {
        fleet.act(member, Action::Vote(Proposal { id: id.into(), era, change }))
    };
    let runner = Address([5; 32]);
    assert_eq!(
        vote(0, "old", 0, GovernanceChange::Admit(runner)),
        refused(code::TRANSACTION_REJECTED)
    );
    assert_eq!(
        vote(0, "early", 1, GovernanceChange::Expel(runner)),
        refused(code::TRANSACTION_REJECTED)
    );
    for governor in [0, 1] {
        vote(governor, "admit", 1, GovernanceChange::Admit(runner)).unwrap();
    }
    assert_eq!(
        vote(0, "early", 1, GovernanceChange::Expel(runner)),
        refused(code::TRANSACTION_REJECTED),
        "what has failed cannot be sent again"
    );
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(24))]

    /// `Simulation::append` checks the sum after every entry.
    #[test]
    fn money_is_conserved_each_task_settles_once_and_replicas_agree(
        steps in prop::collection::vec((0..14, 1usize..=3, 0u64..6, any::<u64>()), 30..120),
    ) {
        let params = FleetParams { block_ms: 60_000, dead_after_blocks: 3, dispute_window_blocks: 3, ..FleetParams::default() };
        let (mut fleet, mut accepted) = (Simulation::new(3, params), BTreeSet::new());
        for (kind, member, back, any) in steps {
            let task = (accepted.len() as u64).saturating_sub(back);
            let (assignee, attempt) = fleet.assignee(task).unwrap_or((member, 1));
            let reason = SkipReason { code: "no".into(), sealed: String::new() };
            let _ = match kind {
                0..=2 => {
                    let number = accepted.len() as u64 + 1;
                    let wanted = TaskSpec { num_runners: 1 + any % 2, timeout_blocks: 1 + any % 9, max_duration_ms: Some(1 + any % 99_999), ..spec(number) };
                    fleet.submit(wanted).map(|()| _ = accepted.insert(id(number)))
                }
                3..=5 => fleet.submit_result((assignee, attempt), task, |result, _| (result.pulled_bytes, result.attestation.actual_duration_sec) = (any >> (any % 64), Some(any % 200))),
                6 => fleet.act(assignee, Action::SkipTask { task: id(task), attempt, retry: [RetryAdvice::Later, RetryAdvice::Elsewhere, RetryAdvice::Never][any as usize % 3], reason }),
                7 => fleet.act(FOUNDER, Action::Cancel { task: id(task), kill: false }),
                8 => fleet.act(FOUNDER, Action::Dispute { task: id(task), attempt: 1 + any % 2 }),
                9 => fleet.act(member, Action::Transfer { to: fleet.address(back as usize), amount: any >> (any % 64) }),
                10 => fleet.act(member, Action::Register(RunnerProfile { seal_key: Address([back as u8; 32]), ..fleet.profile(member) })),
                11 => fleet.act(FOUNDER, Action::Vote(Proposal { id: any.to_string(), era: 0, change: GovernanceChange::Set(vec![("cpu_fee_per_core_sec".into(), any >> (any % 64))]) })),
                12 => fleet.append(fleet.log[any as usize % fleet.log.len()].bytes.clone(), false),
                _ => { fleet.blocks(back, &[1, 2, 3][..member]); Ok(()) }
            };
        }
        fleet.blocks(20, &[]);
        let settled = fleet.events.iter().filter_map(|event| if let DispatcherEvent::Settled { task, .. } = event { Some(task.clone()) } else { None });
        let mut settled = Vec::from_iter(settled);
        settled.sort();
        prop_assert_eq!(settled, Vec::from_iter(accepted));
        prop_assert!(fleet.state.runners.all().iter().all(|runner| runner.allocated == ResourceShare::default()));

        // This one keeps no index, and goes through a snapshot at every step.
        let mut replica = Dispatcher::from_genesis(&fleet.log[0]).unwrap();
        for entry in &fleet.log[1..] {
            let _ = replica.apply(entry);
            replica = serde_json::from_slice(&to_json(&replica)).unwrap();
        }
        prop_assert_eq!(to_json(&replica), to_json(&fleet.state));
    }
}
