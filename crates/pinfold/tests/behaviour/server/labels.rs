//! The names and labels of jobs and sessions, and the listings that filter by them.

use serde_json::{Value, json};

use super::client::{Client, sh, with};
use super::harness::{REPOSITORY, ServerRig, text};
use crate::rig::Ran;

fn labelled(name: &str, labels: Value) -> Value {
    with(sh("true"), json!({"name": name, "labels": labels}))
}

/// The names in a listing, in its order, with `-` for what has none.
#[track_caller]
fn names(client: &Client, path: &str) -> String {
    let mut listing = client.get(path).json(200);
    if listing.is_object() {
        listing = listing["runs"].take();
    }
    let items = listing.as_array().unwrap();
    Vec::from_iter(items.iter().map(|item| item["name"].as_str().unwrap_or("-"))).join(" ")
}

#[test]
fn jobs_are_filtered_by_name_and_labels_whether_or_not_they_have_ended() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let first = ada.run(labelled("first", json!({"team": "red", "nightly": ""})));
    assert_eq!((first.name.as_deref(), &*first.labels["team"]), (Some("first"), "red"));
    ada.run(labelled("second", json!({"team": "blue"})));
    ada.run(sh("true"));
    let running = ada.submit(with(labelled("third", json!({"team": "red"})), sh("sleep 100")));
    server.client("bob").run(labelled("first", json!({"team": "red"})));
    assert_eq!(ada.get(&running).json(200)["labels"], json!({"team": "red"}));

    for (query, jobs, outcomes) in [
        ("", "third - second first", "- second first"),
        ("name=first", "first", "first"),
        ("name=firs", "", ""),
        ("label=team", "third second first", "second first"),
        ("label=team=red", "third first", "first"),
        ("label=team%3Dred&label=nightly", "first", "first"),
        ("label=nightly=", "first", "first"),
        ("label=team=", "", ""),
        ("label=team=red&label=team=blue", "", ""),
        ("name=second&label=team=red", "", ""),
    ] {
        assert_eq!(names(&ada, &format!("/v1/jobs?{query}")), jobs, "{query}");
        assert_eq!(names(&ada, &format!("/v1/outcomes?{query}")), outcomes, "{query}");
    }
    assert_eq!(names(&ada, "/v1/activity?label=team=red"), "third first");
    server.stop();
}

#[test]
fn a_filtered_listing_comes_in_full_pages() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let mut ids = Vec::new();
    for number in 0..6 {
        let parity = if number % 2 == 0 { "even" } else { "odd" };
        ids.push(ada.run(labelled(&format!("job{number}"), json!({"parity": parity}))).id);
    }
    for listing in ["jobs", "outcomes"] {
        let page = format!("/v1/{listing}?label=parity=even&limit=2");
        assert_eq!(names(&ada, &page), "job4 job2");
        assert_eq!(names(&ada, &format!("{page}&before={}", ids[2])), "job0");
    }
}

#[test]
fn a_labels_value_is_only_ever_text() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let values = ["' OR 1=1 --", "%", "_", "1", "1.0", "null", r#"{"a": "b"}"#, "a&b=c+é"];
    for (number, value) in values.iter().enumerate() {
        ada.run(labelled(&format!("job{number}"), json!({"a.b/c": value})));
    }
    for (number, value) in values.iter().enumerate() {
        let encoded: String = value.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let found = ada.get(&format!("/v1/jobs?label=a.b/c={encoded}")).json(200);
        assert_eq!(found.as_array().unwrap().len(), 1, "{value}");
        assert_eq!(found[0]["name"], format!("job{number}"));
        assert_eq!(found[0]["labels"]["a.b/c"], *value);
    }
}

#[test]
fn a_malformed_filter_is_refused() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let too_many = "label=a&".repeat(65);
    for listing in ["jobs", "outcomes", "sessions", "activity"] {
        for query in ["name=a%20b", "name=a&name=b", "label==a", "lable=a", &too_many] {
            ada.get(&format!("/v1/{listing}?{query}")).error(400, "invalid-request");
        }
        assert_eq!(names(&ada, &format!("/v1/{listing}?{}", "label=a&".repeat(64))), "");
    }
}

#[test]
fn a_refused_job_keeps_only_a_valid_name_and_labels() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let refused = ada.run(with(labelled("refused", json!({"a": "b"})), json!({"runtime": "runc"})));
    refused.clone().error("policy-denied");
    assert_eq!(refused.name.as_deref(), Some("refused"));

    let invalid = ada.run(labelled("not a name", json!({"a": "x".repeat(5000)})));
    invalid.clone().error("invalid-job");
    assert!(invalid.name.is_none() && invalid.labels.is_empty());
    assert_eq!(names(&ada, "/v1/jobs?label=a"), "refused");
}

#[test]
fn a_lost_job_keeps_its_name_and_labels() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let job = ada.submit(with(labelled("lost", json!({"a": "b"})), sh("sleep 100")));
    drop(server);
    let server = rig.serve();
    let lost = server.client_with(&ada.key).get(&job).outcome();
    lost.clone().error("job-lost");
    assert_eq!((lost.name.as_deref(), &*lost.labels["a"]), (Some("lost"), "b"));
}

#[test]
fn sessions_are_filtered_while_they_run_and_after_they_are_deleted() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let request = json!({"name": "work", "labels": {"team": "red"}});
    let session = ada.post("/v1/sessions", request).json(201);
    assert_eq!((&session["name"], &session["labels"]), (&json!("work"), &json!({"team": "red"})));
    let unnamed = ada.session();
    for listing in ["sessions", "activity"] {
        assert_eq!(names(&ada, &format!("/v1/{listing}?label=team=red")), "work");
        assert_eq!(names(&ada, &format!("/v1/{listing}?name=other")), "");
    }

    for path in [format!("/v1/sessions/{}", text(&session["id"])), unnamed] {
        ada.send("DELETE", &path, "").text(204);
    }
    assert_eq!(names(&ada, "/v1/outcomes"), "- work");
    assert_eq!(names(&ada, "/v1/outcomes?name=work&label=team"), "work");
}

#[test]
fn a_history_from_before_labels_is_migrated_with_all_its_records() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let ended = ada.run(sh("echo kept"));
    let running = ada.submit(sh("sleep 100"));
    drop(server);

    // This copies the records into a database with the first schema, as the release that had it would have written them.
    let script = "import os, sqlite3, sys
os.chdir('home/server')
columns = 'number, id, kind, agent, created_unix, ended_unix, status, exit_code, job_digest, provider, output_end, record_bytes, outcome'
new = sqlite3.connect('history.db')
rows = new.execute(f'select {columns} from records').fetchall()
new.close()
os.remove('history.db')
old = sqlite3.connect('history.db')
old.executescript(open(sys.argv[1]).read())
old.executemany(f'insert into records ({columns}) values (?{\",?\" * 12})', rows)
old.commit()
print(*old.execute('pragma user_version').fetchone())";
    let schema = format!("{REPOSITORY}/crates/server/src/history/migrations/1_records.sql");
    assert_eq!(rig.host("python3").args(["-c", script, &schema]).ok(), "1\n");

    let server = rig.serve();
    let ada = server.client_with(&ada.key);
    assert_eq!(ada.get(&format!("/v1/jobs/{}", ended.id)).outcome(), ended);
    ada.get(&running).outcome().error("job-lost");
    ada.run(labelled("new", json!({"a": "b"})));
    assert_eq!(names(&ada, "/v1/jobs"), "new - -");
    assert_eq!(names(&ada, "/v1/jobs?label=a"), "new");
}
