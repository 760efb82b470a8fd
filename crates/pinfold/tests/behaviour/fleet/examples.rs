//! CIP-10's examples A.1 and A.3. nginx stands in for the model's API, and answers with a tool call.

use std::thread;

use pinfold::Status;
use serde_json::{Value, json};

use crate::rig::{Ran, Rig, image, outcome};

const HARNESS: &str = r#"eval "$(curl -sSf -H "X-Api-Key: $API_KEY" "https://api.test/$MODEL")""#;

#[test]
fn a_research_agent_keeps_its_notes_and_a_swarm_writes_its_reports() {
    let rig = Rig::new().online();
    rig.write("home/config.toml", "[capacity]\ncpus = 4");
    rig.set_secret("model", "sk-91c2e7");
    let image = rig.pinfold(&format!("image pull {}", image::python())).ok().trim().to_owned();
    let _dev = rig.dev_fleet("--cluster");
    let submit = |name: &str, model: &str, hosts: &[&str], volume: Value| {
        let rules = Value::from_iter(hosts.iter().map(|host| json!({"host": host, "port": 443})));
        let job = json!({
            "image": image, "resource_class": "medium", "network": {"mode": "ALLOWLIST", "egress_rules": rules},
            "env": {"MODEL": model, "COMPANY": name}, "secrets": {"API_KEY": "model@api.test"}, "command": ["sh", "-c", HARNESS],
            "volume_attachments": [volume], "num_runners": 1, "timeout_blocks": 500,
        });
        rig.write(&format!("{name}.json"), job.to_string());
        outcome(&mut rig.pinfold(&format!("run --json --provider fleet -f {name}.json")))
    };

    rig.write("www/researcher", "cd /mnt/volumes/notes; echo finding >>fusion.md; wc -l <fusion.md; ! curl -s https://ok.test");
    rig.pinfold("volume create notes").ok();
    let notes = json!({"volume_name": "notes", "access_mode": "READ_WRITE", "mount": true, "max_bytes": 100_000_000});
    let [first, second] =
        [(); 2].map(|()| submit("research", "researcher", &["api.test"], notes.clone()));
    assert_eq!(
        (second.provenance.limits.unwrap().memory_mib, second.network.denied.len()),
        (2048, 1)
    );
    assert_eq!([first.ok(), second.ok()], ["1\n", "2\n"]);
    assert!(rig.has("web.log", "/researcher - sk-91c2e7"));

    rig.write("www/analyst", "cd /mnt/volumes/reports; ! ls 2>&- && { echo $COMPANY; curl -sSfk https://other.test; } >q4.md");
    rig.pinfold("volume create reports").ok();
    thread::scope(|scope| {
        for index in 0..3 {
            let reports = json!({
                "volume_name": "reports", "access_mode": "WRITE_ONLY", "mount": true,
                "path_prefix": format!("analyst-{index}/"), "max_bytes": 50_000_000,
            });
            scope.spawn(move || {
                let ran = submit(
                    &format!("company-{index}"),
                    "analyst",
                    &["api.test", "other.test"],
                    reports,
                );
                assert_eq!(ran.status, Status::Completed, "{ran:?}");
            });
        }
    });
    for index in 0..3 {
        assert_eq!(
            rig.pinfold(&format!("volume get reports analyst-{index}/q4.md")).ok(),
            format!("company-{index}\nhello\n")
        );
    }
    assert_eq!(rig.fleet("audit --json")["tasks_accepted"], 5);
}
