use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use pinfold_config::Budget;
use pinfold_model::{Bill, Digest, Job, ListFilter, Prices, ResourceClass, Status};
use proptest::prelude::*;

use super::*;

const TICK_MS: u64 = 60_000;
const BUDGET: Budget =
    Budget { per_tick_usd: Some(100), per_day_usd: Some(250), approval_threshold_usd: None };

#[derive(Debug, Clone)]
enum Event {
    Reserve(usize, u64),
    /// Any entry, ended or not, at any cost, even one past its reservation.
    Settle(prop::sample::Index, u64),
    Raise(prop::sample::Index, u64),
    Wait(u64),
}

/// What the ledger should hold of one entry.
struct Expected {
    entry: NewEntry,
    ended: Option<(u64, u64)>,
}

fn entry(id: usize, agent: usize, reserved_usd: u64) -> NewEntry {
    let limits = ResourceClass::Small.limits();
    NewEntry {
        id: id.to_string(),
        agent: [None, Some("ada".to_owned())][agent].clone(),
        provider: "local".into(),
        kind: EntryKind::Job,
        key: None,
        bill: Bill { prices: Prices::default(), limits, reserved_usd, pull_usd: 0 },
        budget: BUDGET,
        max_concurrent: u32::MAX,
        uses_credits: false,
    }
}

fn job() -> JobDetails {
    JobDetails::of(&Job::default())
}

fn key(key: &str, provider: &str, request: &str) -> Option<IdempotencyKey> {
    let request_digest = Digest::of(request);
    Some(IdempotencyKey { key: key.into(), named_provider: provider.into(), request_digest })
}

/// A ledger in memory, where syncing is free.
fn ledger() -> (tempfile::TempDir, Arc<AtomicU64>, Ledger) {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let ledger = Ledger::new(&State::open(folder.path()).unwrap(), &LedgerSettings::default());
    let time = Arc::new(AtomicU64::new(DAY_MS - 3 * TICK_MS));
    let clock = time.clone();
    (folder, time, Ledger { clock: Box::new(move || clock.load(SeqCst)), ..ledger })
}

/// Reserved, and spent in the period of this length.
fn sums(all: &[Expected], agent: &Option<String>, now: u64, length: u64) -> (u64, u64) {
    let agents = || all.iter().filter(|entry| entry.entry.agent == *agent);
    let open = agents().filter(|entry| entry.ended.is_none());
    let ended =
        agents().filter_map(|entry| entry.ended).filter(|(at, _)| at / length == now / length);
    (open.map(|entry| entry.entry.bill.reserved_usd).sum(), ended.map(|(_, cost)| cost).sum())
}

fn fits(all: &[Expected], agent: &Option<String>, now: u64, wanted: u64) -> bool {
    [(TICK_MS, 100), (DAY_MS, 250)].into_iter().all(|(length, limit)| {
        let (reserved, spent) = sums(all, agent, now, length);
        reserved + spent + wanted <= limit
    })
}

#[test]
fn long_commands_do_not_fill_the_ledger() {
    let (_folder, _, ledger) = ledger();
    let keyed = |id: usize, agent| NewEntry {
        key: key(&id.to_string(), "local", ""),
        ..entry(id, agent, 1)
    };
    ledger.reserve(&keyed(0, 1), &JobDetails { summary: "x".repeat(100_000), ..job() }).unwrap();
    ledger.close("0", Status::Cancelled, 0).unwrap();
    let length = ledger.change(Durability::ProcessDeath, |database| {
        database.execute("UPDATE keys SET bulk = ?", [3 * settle::MAX_KEPT_OUTCOME_BYTES])?;
        Ok(database.query_row("SELECT length(summary) FROM entries", [], |row| row.get(0))?)
    });
    assert_eq!(length, Ok(1000));
    assert_eq!(ledger.reserve(&keyed(1, 1), &job()).err().unwrap().code, "too-many-requests");
    assert!(ledger.reserve(&keyed(2, 0), &job()).is_ok());
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        3 => (0usize..2, 1u64..70).prop_map(|(agent, amount)| Event::Reserve(agent, amount)),
        4 => (any::<prop::sample::Index>(), 0u64..80).prop_map(|(which, cost)| Event::Settle(which, cost)),
        1 => (any::<prop::sample::Index>(), 0u64..40).prop_map(|(which, more)| Event::Raise(which, more)),
        1 => (0..2 * TICK_MS).prop_map(Event::Wait),
    ]
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(96))]

    #[test]
    fn reserved_plus_spent_never_passes_the_limit_and_nothing_is_refunded_twice(
        events in prop::collection::vec(event(), 1..60),
    ) {
        let (_folder, time, ledger) = ledger();
        let mut all = Vec::<Expected>::new();
        for (id, event) in events.into_iter().enumerate() {
            let now = time.load(SeqCst);
            match event {
                Event::Reserve(agent, amount) => {
                    let entry = entry(id, agent, amount);
                    let taken = ledger.reserve(&entry, &job()).is_ok();
                    prop_assert_eq!(taken, fits(&all, &entry.agent, now, amount));
                    all.extend(taken.then_some(Expected { entry, ended: None }));
                }
                Event::Settle(which, cost) if !all.is_empty() => {
                    let Expected { entry, ended } = which.get_mut(&mut all);
                    ledger.close(&entry.id, Status::Completed, cost).unwrap();
                    ended.get_or_insert((now, cost.min(entry.bill.reserved_usd)));
                }
                Event::Raise(which, more) if !all.is_empty() => {
                    let Expected { entry, ended } = which.get(&all);
                    let bill = Bill { reserved_usd: entry.bill.reserved_usd + more, ..entry.bill };
                    let raised = ledger.revise(entry, &bill).is_ok();
                    prop_assert_eq!(raised, ended.is_none() && fits(&all, &entry.agent, now, more));
                    if raised {
                        which.get_mut(&mut all).entry.bill = bill;
                    }
                }
                Event::Wait(millis) => drop(time.fetch_add(millis, SeqCst)),
                _ => {}
            }
            for agent in [None, Some("ada".to_owned())] {
                let Spending { tick, day } = ledger.spending(agent.as_deref(), BUDGET).unwrap();
                for (period, length) in [(tick, TICK_MS), (day, DAY_MS)] {
                    let (reserved, spent) = sums(&all, &agent, time.load(SeqCst), length);
                    prop_assert_eq!((period.reserved_usd, period.spent_usd), (reserved, spent));
                    prop_assert_eq!(Some(reserved + spent + period.remaining_usd.unwrap()), period.limit_usd);
                }
            }
        }
    }
}

#[test]
fn setting_the_clock_back_gives_nothing_back() {
    let (_folder, time, ledger) = ledger();
    ledger.reserve(&entry(1, 0, 100), &job()).map(drop).unwrap();
    ledger.close("1", Status::Completed, 100).unwrap();
    time.fetch_sub(10 * TICK_MS, SeqCst);
    assert_eq!(
        ledger.reserve(&entry(2, 0, 1), &job()).map(drop).unwrap_err().code,
        code::BUDGET_EXCEEDED
    );
}

#[test]
fn a_key_is_one_agents_at_one_provider() {
    let (_folder, _, ledger) = ledger();
    let reserve = |id, agent, provider: &str, request: &str| {
        let entry = NewEntry { key: key("key", provider, request), ..entry(id, agent, 1) };
        ledger.reserve(&entry, &job()).map_err(|error| error.code).map(|reserved| match reserved {
            Reserved::New(_) => None,
            Reserved::Repeat(first) => Some(first),
        })
    };
    assert_eq!(reserve(1, 0, "local", "a"), Ok(None));
    assert_eq!(reserve(2, 1, "local", "b"), Ok(None));
    assert_eq!(reserve(3, 0, "other", "b"), Ok(None));
    assert_eq!(reserve(4, 0, "local", "a"), Ok(Some("1".into())));
    assert_eq!(reserve(5, 0, "local", "b"), Err(code::IDEMPOTENCY_CONFLICT.into()));
    assert_eq!(ledger.spending(None, BUDGET).unwrap().day.reserved_usd, 2);
}

#[test]
fn a_later_releases_ledger_is_left_alone() {
    let (folder, _, ledger) = ledger();
    ledger
        .change(Durability::ProcessDeath, |database| {
            Ok(database.pragma_update(None, "user_version", 2)?)
        })
        .unwrap();
    let again = Ledger::new(&State::open(folder.path()).unwrap(), &LedgerSettings::default());
    assert_eq!(again.waiting().unwrap_err().hint, "upgrade Pinfold");
}

#[test]
fn a_deferred_booking_is_read_unless_a_later_release_wrote_it() {
    let (_folder, _, ledger) = ledger();
    ledger.reserve(&entry(1, 0, 100), &job()).map(drop).unwrap();
    let sample = r#"{"version":1,"booking":{"status":"completed","cost_usd":4},"outcome":null}   "#;
    std::fs::write(ledger.path("holds/1"), sample).unwrap();
    let Booking { status, cost_usd } =
        ledger.orphans().unwrap().remove(0).deferred.unwrap().booking;
    assert_eq!((status, cost_usd), (Status::Completed, 4));
    std::fs::write(ledger.path("holds/1"), sample.replace(":1,", ":2,")).unwrap();
    assert_eq!(ledger.orphans().err().unwrap().hint, "upgrade Pinfold");
}

fn labelled_job(name: &str, labels: &[(&str, &str)]) -> JobDetails {
    let labels = labels.iter().map(|(key, value)| ((*key).into(), (*value).into())).collect();
    JobDetails::of(&Job { name: Some(name.into()), labels, ..Job::default() })
}

#[test]
fn entries_are_selected_by_name_and_by_every_label() {
    let (_folder, _, ledger) = ledger();
    ledger.reserve(&entry(1, 0, 1), &job()).unwrap();
    ledger.reserve(&entry(2, 0, 2), &labelled_job("web", &[("a.b/c", "1"), ("x", "")])).unwrap();
    ledger.reserve(&entry(3, 0, 4), &labelled_job("db", &[("a.b/c", "01")])).unwrap();
    for (name, labels, ids, reserved_usd) in [
        (None, &[][..], "123", 7),
        (Some("web"), &[], "2", 2),
        (None, &["a.b/c"], "23", 6),
        (None, &["a.b/c=01"], "3", 4),
        (None, &["a.b/c", "x="], "2", 2),
        (Some("db"), &["x"], "", 0),
    ] {
        let filter = ListFilter::parse(name, labels).unwrap();
        let query = UsageQuery { filter, ..UsageQuery::default() };
        let found: String =
            ledger.entries(&query).unwrap().into_iter().map(|entry| entry.id).collect();
        let sum: u64 =
            ledger.costs_by_agent(&query).unwrap().iter().map(|sum| sum.reserved_usd).sum();
        assert_eq!((&*found, sum), (ids, reserved_usd), "{query:?}");
    }
}

#[test]
fn a_ledger_from_before_labels_opens_and_stays_usable_by_its_release() {
    let (_folder, _, ledger) = ledger();
    ledger.state.folder("ledger").unwrap();
    let old_release = Connection::open(ledger.path("ledger.db")).unwrap();
    old_release
        .execute_batch(concat!("PRAGMA journal_mode = WAL;", include_str!("schema.sql")))
        .unwrap();
    let insert_as_old_release = |id: &str| {
        let insert = "INSERT INTO entries
            (id, agent, provider, kind, summary, job_digest, bill, reserved, status, created, began)
            VALUES (?, '', 'local', 'job', '', '', '', 5, 'running', 0, 0)";
        old_release.execute(insert, [id]).unwrap();
    };
    insert_as_old_release("before");
    ledger.reserve(&entry(1, 0, 1), &labelled_job("web", &[("a", "b")])).unwrap();
    insert_as_old_release("after");

    assert_eq!(schema_version(&old_release), Ok(1));
    let entries = ledger.entries(&UsageQuery::default()).unwrap();
    let found: Vec<_> = entries
        .iter()
        .map(|entry| (&*entry.id, entry.name.as_deref(), entry.labels.len()))
        .collect();
    assert_eq!(found, [("before", None, 0), ("1", Some("web"), 1), ("after", None, 0)]);
}

#[test]
fn what_an_approver_saw_leaves_the_files_at_a_decision_or_a_withdrawal() {
    let (folder, _, ledger) = ledger();
    let is_on_disk = || {
        ["ledger/ledger.db", "ledger/ledger.db-wal"].into_iter().any(|name| {
            String::from_utf8_lossy(&std::fs::read(folder.path().join(name)).unwrap())
                .contains("hunter2")
        })
    };
    let list = |id: usize| {
        let budget = Budget { approval_threshold_usd: Some(0), ..BUDGET };
        ledger.reserve(&NewEntry { budget, ..entry(id, 1, 1) }, &job()).unwrap();
        ledger.list_for_approval(&id.to_string(), &"\nKEY=hunter2".repeat(5000)).unwrap();
        assert!(is_on_disk());
    };
    list(0);
    ledger.decide("0", true).unwrap();
    assert!(!is_on_disk());
    list(1);
    ledger.close("1", Status::Refused, 0).unwrap();
    assert!(!is_on_disk());
}
