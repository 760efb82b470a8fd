//! The ledger, when the state folder's disk fills while a job runs.

use pinfold::Outcome;
use serde_json::Value;

use super::agents_rig;
use crate::rig::{Ran, binary};

/// The job ends while `home/ledger` has no room, which is then made again.
const SCRIPT: &str = r#"set -e
    mkdir home/ledger; mount -t tmpfs -o size=2M,mode=700 ledger home/ledger; mkfifo input
    run() { "$0" run -i --agent ada --image host --result "$1" $KEY -- sh -c 'echo up; cat'; }
    run first <input >output &
    exec 3>input
    until [ -s output ]; do sleep 0.02; done
    cat /dev/zero >home/ledger/filler || true
    exec 3>&-
    wait $!
    ls home/ledger/holds >unbooked
    "$0" image ls >/dev/null
    rm home/ledger/filler
    "$0" usage --jobs --json >usage
    [ -z "$KEY" ] || run repeat </dev/null >/dev/null || true
    ls home/ledger/holds"#;

#[test]
fn the_ledger_books_the_signed_cost_of_a_job_that_ended_on_a_full_disk() {
    for key in ["", "--idempotency-key k"] {
        let rig = agents_rig("[prices]\nper_start = 4\ncpu_per_core_sec = 1000");
        let mut script = rig.host("unshare");
        script.args(["--mount", "bash", "-c", SCRIPT]).arg(binary()).env("KEY", key);
        assert_eq!(script.ok(), "", "no hold is left");
        let outcome = |name| serde_json::from_str::<Outcome>(&rig.read(name)).unwrap();
        let first = outcome("first");
        assert_eq!(rig.read("unbooked").trim(), first.id, "the ledger could not be written");
        let usage: Value = serde_json::from_str(&rig.read("usage")).unwrap();
        assert_eq!(usage[0]["status"], "completed");
        assert_eq!(usage[0]["cost_usd"], first.cost.unwrap().cost_usd);
        if !key.is_empty() {
            let repeat = outcome("repeat");
            assert_eq!(
                (repeat.id, repeat.status, repeat.cost),
                (first.id, first.status, first.cost)
            );
        }
    }
}
