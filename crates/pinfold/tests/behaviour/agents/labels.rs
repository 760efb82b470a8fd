//! A job's name and labels, in its outcome and in the ledger.

use rustix::process::Signal;
use serde_json::json;

use super::{PRICED, agents_rig};
use crate::rig::{Ran, eventually};

#[test]
fn a_name_and_labels_are_signed_into_the_outcome_only_when_set() {
    let rig = agents_rig("");
    let named = json!(rig.as_ada("--name nightly --label team=a --label empty=", "true"));
    assert_eq!(named["name"], "nightly");
    assert_eq!(named["labels"], json!({"team": "a", "empty": ""}));
    pinfold::verify(&named.to_string()).unwrap();
    let renamed = named.to_string().replace("nightly", "weekly");
    assert_eq!(pinfold::verify(&renamed).unwrap_err().code, "receipt-invalid");

    let unnamed = json!(rig.as_ada("", "true"));
    assert!(unnamed.get("name").is_none() && unnamed.get("labels").is_none());
}

#[test]
fn a_refusal_keeps_the_name_unless_the_name_is_what_is_wrong() {
    let rig = agents_rig("policy.allow_network = false");
    let refused = rig.as_ada("--name nightly --allow a.test", "true");
    assert_eq!(refused.name.as_deref(), Some("nightly"));
    refused.error("policy-denied");
    for flags in ["--name 0123456789abcdef", "--name a/b", "--label no-value", "--label =value"] {
        let refused = rig.as_ada(flags, "true");
        assert!(refused.name.is_none() && refused.labels.is_empty(), "{flags}");
        refused.error("invalid-job");
    }
}

#[test]
fn usage_is_filtered_by_name_and_labels() {
    let rig = agents_rig("[prices]\nper_start = 7");
    rig.as_ada("--name web --label team=a --label stage=test", "true").ok();
    rig.as_ada("--name db --label team=b", "true").ok();
    rig.as_ada("", "true").ok();
    let names = |flags: &str| {
        let rows = rig.rows(&format!("usage --jobs {flags}"));
        json!(rows.iter().map(|row| &row["name"]).collect::<Vec<_>>())
    };
    assert_eq!(names(""), json!(["web", "db", null]));
    assert_eq!(names("--name db"), json!(["db"]));
    assert_eq!(names("--label team"), json!(["web", "db"]));
    assert_eq!(names("--label team=a --label stage"), json!(["web"]));
    assert_eq!(names("--label team=b --label stage"), json!([]));
    assert_eq!(rig.rows("usage --label team")[0]["cost_usd"], 14);
    assert!(rig.pinfold("usage --jobs --csv --name web").ok().ends_with(",web\n"));
    rig.pinfold("usage --label =a").error("invalid-request");
}

#[test]
fn a_job_whose_process_was_killed_keeps_its_name() {
    let rig = agents_rig(PRICED);
    let flags = "--agent ada --image host --idempotency-key k --name nightly --label team=a";
    let job = rig.start(flags, "ready; cat");
    job.signal(Signal::KILL);
    eventually("it is settled", || rig.rows("usage --jobs")[0]["cost_usd"].is_u64());
    let lost = rig.sh(flags, "ready() { echo $COWBOY_TASK_ID; }; ready; cat");
    assert_eq!((lost.name.as_deref(), &*lost.labels["team"]), (Some("nightly"), "a"));
    lost.error("job-lost");
}
