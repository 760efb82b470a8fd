mod fuzz;
mod world;

use pinfold_model::{AccessMode, GpuRequest};
use proptest::prelude::*;

use self::world::*;
use super::*;

fn signed_by(who: usize) -> impl FnOnce(&mut TaskResult, Digest) {
    move |result, fleet| {
        result.attestation.tee_signature = Some(key(who).sign_text(&result.attested_text(fleet)))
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
                .map(|length| Draw { seed, blocks_since_seed, task: "" }.start_index(length)),
            expected
        );
    }
}

#[test]
fn selection_starts_in_the_filtered_list_and_goes_round_it() {
    let mut world = World::new(6, Params::default());
    let gpu = |compute_cap: &str| GpuDevice {
        vendor: "nvidia".into(),
        model: "m".into(),
        vram_mib: 100,
        compute_cap: Some(compute_cap.into()),
    };
    for (who, version) in [(2, "10.0"), (3, "7.5"), (4, "9.0"), (6, "9.0")] {
        world
            .act(
                who,
                Action::Register(Profile { gpu_devices: vec![gpu(version)], ..world.profile(who) }),
            )
            .unwrap();
    }
    let seed = world.state.seed;
    world.blocks(3, &[1, 2, 3, 4, 5, 6]);
    assert!(world.state.seed != seed && world.state.seed_height == 1);
    let wanting = |number, count, driver: &str| TaskSpec {
        gpu: Some(GpuRequest {
            count,
            min_vram_mib: 50,
            compute_cap: Some("9.0".into()).filter(|_| driver == "cuda"),
            driver: Some(driver.into()),
        }),
        ..spec(number)
    };
    let start = Draw { seed: world.state.seed, blocks_since_seed: 2, task: "" }.start_index(3);
    let order = [0, 1, 2].map(|step| [2, 4, 6][(start + step) % 3]);
    (1..=4).for_each(|number| world.submit(wanting(number, 1, "cuda")).unwrap());
    assert_eq!(
        [1, 2, 3, 4].map(|task| world.holder(task).map(|(who, _)| who)),
        [Some(order[0]), Some(order[1]), Some(order[2]), None]
    );
    world.answer((order[1], 1), 2, |_, _| {}).unwrap();
    assert_eq!(world.holder(4), Some((order[1], 1)), "it waited for room");

    let balance = world.state.bank.balance(world.address(FOUNDER));
    for spec in [
        wanting(5, 2, "cuda"),
        wanting(5, 1, "rocm"),
        TaskSpec { memory_mib: Some(4097), ..spec(5) },
    ] {
        assert_eq!(world.submit(spec), refused(code::NO_CAPABLE_RUNNERS));
    }
    assert_eq!(
        world.submit(TaskSpec { resource_class: None, ..spec(5) }),
        refused(code::LIMIT_OUT_OF_RANGE)
    );
    assert_eq!(world.state.bank.balance(world.address(FOUNDER)), balance);

    let image = BaseImage {
        name: "a.test/b".into(),
        digest: spec(0).image.bytes(),
        updated_at: 0,
        size_bytes: 1,
        platforms: Vec::new(),
    };
    world.enact(Change::Image(image));
    world
        .act(
            5,
            Action::Register(Profile {
                base_images_cached: [spec(0).image].into(),
                ..world.profile(5)
            }),
        )
        .unwrap();
    (5..=7).for_each(|number| world.submit(spec(number)).unwrap());
    assert_eq!(
        [5, 6, 7].map(|task| world.holder(task).unwrap().0 == 5),
        [true, true, false],
        "one that has the image comes first"
    );
}

#[test]
fn a_lost_attempt_can_commit_nothing_and_is_never_paid() {
    let mut world = World::new(2, Params::default());
    let terms = |name: &str, access_mode| VolumeTerms {
        volume_name: name.into(),
        volume_id: id(1),
        access_mode,
        path_prefix: Default::default(),
        max_bytes: 1,
    };
    world
        .submit(TaskSpec {
            volume_attachments: vec![
                terms("w", AccessMode::WriteOnly),
                terms("r", AccessMode::ReadOnly),
            ],
            ..spec(1)
        })
        .unwrap();
    let (first, _) = world.holder(1).unwrap();
    let commit = |attempt, volume: &str| Action::CommitManifest {
        task: id(1),
        attempt,
        volume: volume.into(),
        root: "0".repeat(64),
    };
    assert_eq!(world.act(first, commit(1, "w")), Ok(()));
    assert_eq!(
        [world.act(first, commit(1, "r")), world.act(3 - first, commit(1, "w"))],
        [(); 2].map(|()| refused(code::CAPABILITY_INVALID))
    );
    world.blocks(6, &[3 - first]);
    assert_eq!(world.holder(1), Some((3 - first, 2)));
    for attempt in [1, 2] {
        assert_eq!(world.act(first, commit(attempt, "w")), refused(code::CAPABILITY_INVALID));
        assert_eq!(world.answer((first, attempt), 1, |_, _| {}), refused(code::CAPABILITY_INVALID));
    }
    world.answer((3 - first, 2), 1, |_, _| {}).unwrap();
    assert_eq!(world.answer((3 - first, 2), 1, |_, _| {}), refused(code::CAPABILITY_INVALID));
}

#[test]
fn each_row_of_the_dispute_table_holds() {
    let mut world = World::new(1, Params { dead_after_blocks: 1000, ..Params::default() });
    let (attested, most) = ([47_250_700, 5_250_000], [2_835_000_700, 315_000_000]);
    world.enact(Change::TeeKey { runner: world.address(1), key: Some(world.address(TEE)) });
    world.run(1, signed_by(TEE));
    (2..=4).for_each(|task| world.run(task, |_, _| {}));
    world.run(5, |result, _| {
        (result.attestation.cpu_used_millicores, result.attestation.peak_memory_mib) =
            (None, Some(u64::MAX))
    });
    assert_eq!(
        world.act(1, Action::Dispute { task: id(3), attempt: 1 }),
        refused(code::TASK_NOT_FOUND)
    );
    world.blocks(299, &[]);
    assert_eq!(world.settlement(2), None);

    world.dispute(1).unwrap();
    assert_eq!(world.state.bank.burned, Params::default().dispute_bond);
    let standing = |world: &World| {
        world.state.roster.all().first().map(|own| (own.tasks_failed, own.reputation))
    };
    world.dispute(3).unwrap();
    assert_eq!(
        (world.dispute(3), standing(&world)),
        (refused(code::TRANSACTION_REJECTED), Some((0, 100)))
    );
    world.dispute(4).unwrap();
    assert_eq!(standing(&world), Some((1, 80)));
    world.blocks(1, &[]);
    let clamped = [94_500_700, 10_500_000];
    assert_eq!(
        [1, 2, 3, 4, 5].map(|task| world.settlement(task).unwrap()),
        [attested, attested, most, most, clamped]
    );
    assert_eq!(world.dispute(2), refused(code::TRANSACTION_REJECTED));
    let cost: u64 = [attested, attested, most, most, clamped].as_flattened().iter().sum();
    assert_eq!(
        world.state.bank.balance(world.address(FOUNDER)),
        FUNDS - cost - Params::default().dispute_bond,
        "two bonds came back"
    );
}

#[test]
fn a_poor_reputation_is_selected_less_but_is_better_than_nobody() {
    let mut world = World::new(2, Params::default());
    let (poor, good) = (world.address(1), world.address(2));
    world.state.roster.note(poor, |own| own.reputation = 20);
    let mut select = |number, eligible: &dyn Fn(Address) -> Eligible| {
        world.state.roster.select(
            &Needs::default(),
            Draw { seed: [1; 32], blocks_since_seed: number, task: &id(number) },
            eligible,
        )
    };
    let count = (0..1000)
        .filter(|number| select(*number, &|_| Eligible::Yes) == Selection::Runner(poor))
        .count();
    assert!((60..140).contains(&count), "{count}");
    assert!((0..50).all(|number| select(number, &|own| if own == good {
        Eligible::Never
    } else {
        Eligible::Yes
    }) == Selection::Runner(poor)));
}

#[test]
fn only_an_admitted_key_signs_for_a_tee() {
    let mut world = World::new(2, Params::default());
    let wanting = TaskSpec { tee_required: true, ..spec(1) };
    assert_eq!(world.submit(wanting.clone()), refused(code::NO_CAPABLE_RUNNERS));
    world.enact(Change::TeeKey { runner: world.address(2), key: Some(world.address(TEE)) });
    world.submit(wanting).unwrap();
    let altered = |result: &mut TaskResult, fleet| {
        signed_by(TEE)(result, fleet);
        result.pulled_bytes += 1;
    };
    let tries = [
        world.answer((2, 1), 1, |_, _| {}),
        world.answer((2, 1), 1, signed_by(2)),
        world.answer((2, 1), 1, altered),
    ];
    assert_eq!(tries, [(); 3].map(|()| refused(code::TRANSACTION_REJECTED)));
    assert_eq!(world.answer((2, 1), 1, signed_by(TEE)), Ok(()));
}

#[test]
fn nothing_forged_repeated_stale_or_early_counts() {
    let mut world = World::new(1, Params { dead_after_blocks: 1000, ..Params::default() });
    let pay = world.state.sign(
        &world.members[FOUNDER],
        String::new(),
        Action::Transfer { to: world.address(3), amount: 17 },
    );
    let altered = String::from_utf8(pay.clone()).unwrap().replace("\"amount\":17", "\"amount\":18");
    assert_eq!(world.append(altered.into(), false), refused(code::RECEIPT_INVALID));
    assert_eq!(
        World::new(0, Params::default()).append(pay.clone(), false),
        refused(code::RECEIPT_INVALID),
        "another fleet's"
    );
    assert_eq!(
        [world.append(pay.clone(), false), world.append(pay.clone(), false)],
        [Ok(()), refused(code::TRANSACTION_REJECTED)]
    );
    world.blocks(TRANSACTION_BLOCKS + 1, &[]);
    assert_eq!(
        (world.append(pay, false), world.state.bank.balance(world.address(3))),
        (refused(code::TRANSACTION_REJECTED), 17)
    );

    let height = world.state.height + 1;
    assert_eq!(
        world.act(1, Action::Block { height, proof: None }),
        refused(code::TRANSACTION_REJECTED)
    );
    world.now_ms += 12_000;
    let proof = world.members[2].vrf.prove(&world.state.seed_input());
    assert_eq!(world.act(1, Action::Block { height, proof }), refused(code::TRANSACTION_REJECTED));
    assert_eq!(
        world.act(2, Action::Register(world.profile(2))),
        refused(code::TRANSACTION_REJECTED)
    );
    assert_eq!(
        world.act(1, Action::Register(world.profile(2))),
        refused(code::TRANSACTION_REJECTED)
    );

    world.enact(Change::Governors {
        keys: [0, 1, 2].map(|who| world.address(who)).into(),
        threshold: 2,
    });
    let vote = Action::Vote(Proposal {
        id: "p".into(),
        era: 1,
        change: Change::Fund { account: world.address(4), amount: 5 },
    });
    let balances = [0, 0, 3, 1, 2, 0].map(|who| {
        let _ = world.act(who, vote.clone());
        world.state.bank.balance(world.address(4))
    });
    assert_eq!(balances, [0, 0, 0, 5, 5, 5]);

    let mut vote = |who, id: &str, era, change| {
        world.act(who, Action::Vote(Proposal { id: id.into(), era, change }))
    };
    let runner = Address([5; 32]);
    assert!(
        vote(0, "old", 0, Change::Admit(runner)).is_err()
            && vote(0, "early", 1, Change::Expel(runner)).is_err()
    );
    (0..2).for_each(|who| vote(who, "admit", 1, Change::Admit(runner)).unwrap());
    assert!(
        vote(0, "early", 1, Change::Expel(runner)).is_err(),
        "what has failed cannot be sent again"
    );
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(24))]

    /// `World::append` checks the sum after every entry.
    #[test]
    fn money_is_conserved_each_task_settles_once_and_replicas_agree(
        steps in prop::collection::vec((0..14, 1usize..=3, 0u64..6, any::<u64>()), 30..120),
    ) {
        let params = Params { block_ms: 60_000, dead_after_blocks: 3, dispute_window_blocks: 3, ..Params::default() };
        let (mut world, mut accepted) = (World::new(3, params), BTreeSet::new());
        for (kind, who, back, any) in steps {
            let task = (accepted.len() as u64).saturating_sub(back);
            let (holder, attempt) = world.holder(task).unwrap_or((who, 1));
            let reason = Reason { code: "no".into(), sealed: String::new() };
            let _ = match kind {
                0..=2 => {
                    let number = accepted.len() as u64 + 1;
                    let wanted = TaskSpec { num_runners: 1 + any % 2, timeout_blocks: 1 + any % 9, max_duration_ms: Some(1 + any % 99_999), ..spec(number) };
                    world.submit(wanted).map(|()| _ = accepted.insert(id(number)))
                }
                3..=5 => world.answer((holder, attempt), task, |own, _| (own.pulled_bytes, own.attestation.actual_duration_sec) = (any >> (any % 64), Some(any % 200))),
                6 => world.act(holder, Action::SkipTask { task: id(task), attempt, retry: [Retry::Later, Retry::Elsewhere, Retry::Never][any as usize % 3], reason }),
                7 => world.act(FOUNDER, Action::Cancel { task: id(task), kill: false }),
                8 => world.act(FOUNDER, Action::Dispute { task: id(task), attempt: 1 + any % 2 }),
                9 => world.act(who, Action::Transfer { to: world.address(back as usize), amount: any >> (any % 64) }),
                10 => world.act(who, Action::Register(Profile { seal_key: Address([back as u8; 32]), ..world.profile(who) })),
                11 => world.act(FOUNDER, Action::Vote(Proposal { id: any.to_string(), era: 0, change: Change::Set(vec![("cpu_fee_per_core_sec".into(), any >> (any % 64))]) })),
                12 => world.append(world.log[any as usize % world.log.len()].bytes.clone(), false),
                _ => { world.blocks(back, &[1, 2, 3][..who]); Ok(()) }
            };
        }
        world.blocks(20, &[]);
        let settled = world.events.iter().filter_map(|event| if let Event::Settled { task, .. } = event { Some(task.clone()) } else { None });
        let mut settled = Vec::from_iter(settled);
        settled.sort();
        prop_assert_eq!(settled, Vec::from_iter(accepted));
        prop_assert!(world.state.roster.all().iter().all(|own| own.allocated == [0; 4]));

        // This one keeps no index, and goes through a snapshot at every step.
        let mut replica = Dispatcher::found(&world.log[0]).unwrap();
        for entry in &world.log[1..] {
            let _ = replica.apply(entry);
            replica = serde_json::from_slice(&to_json(&replica)).unwrap();
        }
        prop_assert_eq!(to_json(&replica), to_json(&world.state));
    }
}
