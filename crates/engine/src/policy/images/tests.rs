use pinfold_config::AgentSettings;
use pinfold_model::Digest;
use proptest::prelude::*;

use super::*;

/// The rule that refuses `typed`, if the image turns out to have these other names.
fn refusal(allowed: &[&str], blocked: &[&str], typed: &str, lineage: &[&str]) -> Option<String> {
    let spell = |text: &&str| text.replace("DIGEST", &Digest::of("x").to_string());
    let all = |texts: &[&str]| texts.iter().map(spell).collect::<Vec<_>>();
    let policy =
        serde_json::json!({"allowed_images": all(allowed), "blocked_images": all(blocked)});
    let policy = serde_json::from_value(policy).unwrap();
    let caller =
        Caller { name: None, table: None, settings: &AgentSettings::default(), policy: &policy };
    let reference = spell(&typed).parse().unwrap();
    let lineage = all(&[lineage, &["DIGEST"]].concat());
    let lineage = lineage.iter().map(|name| name.parse().unwrap()).collect();
    let facts = ImageFacts { lineage, labels: &BTreeMap::new(), over_host: false };
    let vetting = ImageVetting { caller: Some(caller), for_session: false };
    let error =
        caller.check_image(&reference).and_then(|()| vetting.check(&reference, &facts)).err()?;
    Some(error.message.rsplit('`').nth(1).unwrap().to_owned())
}

#[test]
fn a_block_holds_however_either_side_is_spelled() {
    let hub = [
        "node:18",
        "library/node:18",
        "docker://docker.io/node:18",
        "Index.Docker.io/library/node:18",
        "docker.io:443/node:18",
        "registry.hub.docker.com:0443/library/node:18",
    ];
    let loopback =
        ["localhost:5000/a:1", "127.0.0.1:05000/a:1", "127.1:5000/a:1", "[::1]:5000/a:1"];
    for spellings in [&hub[..], &loopback] {
        for (pattern, typed) in spellings.iter().flat_map(|a| spellings.iter().map(move |b| (a, b)))
        {
            assert_eq!(refusal(&["*"], &[pattern], typed, &[]).unwrap(), "blocked_images");
        }
    }
}

#[test]
fn what_an_image_is_counts_for_more_than_what_it_is_called() {
    let (block, unlisted) = (Some("blocked_images"), Some("allowed_images"));
    for (allowed, blocked, typed, lineage, expected) in [
        ("node:*", "*:latest", "node", &["node"][..], block),
        ("node:*", "*:latest", "node:20", &["node:20", "node"], None),
        ("node:*", "*:latest", "node@DIGEST", &["node@DIGEST"], None),
        ("node:*", "x", "ghcr.io/node:20", &["ghcr.io/node:20"], unlisted),
        ("node:*", "x", "node:20", &[], unlisted),
        ("node:*", "x", "node@DIGEST", &["ruby:3"], unlisted),
        ("node:*", "x", "DIGEST", &["node:20"], None),
        ("node:2?", "x", "node:20@DIGEST", &["node@DIGEST"], unlisted),
        ("node:2?", "x", "node:20@DIGEST", &["node:20"], None),
        ("node@DIGEST", "x", "node@DIGEST", &["node@DIGEST"], None),
        ("DIGEST", "x", "DIGEST", &[], None),
        ("*", "node:18", "node:20@DIGEST", &["node@DIGEST"], block),
        ("*", "node:18", "node:20@DIGEST", &["node@DIGEST", "node:20"], None),
        ("*", "node:18", "node:18.1", &["node:18.1", "node:18"], block),
        ("*", "node", "DIGEST", &["node:20"], block),
        ("*", "DIGEST", "ruby:3", &["ruby:3"], block),
        ("ghcr.io/acme/*", "x", "ghcr.io/acme/a/b:1", &["ghcr.io/acme/a/b:1"], None),
        ("*.a.test/t/*", "x", "r.a.test/t/i:1", &["r.a.test/t/i:1"], None),
        ("*.a.test/t/*", "x", "b.test/r.a.test/t/i:1", &["b.test/r.a.test/t/i:1"], unlisted),
        ("*.a.test/t/*", "x", "r.a.test/r.a.test/t/i:1", &["r.a.test/r.a.test/t/i:1"], unlisted),
        ("host", "*:latest", "host", &[], None),
        ("node:*", "x", "host", &[], unlisted),
    ] {
        let found = refusal(&[allowed], &[blocked], typed, lineage);
        assert_eq!(found.as_deref(), expected, "{allowed} {blocked} {typed}");
    }
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(256))]

    #[test]
    fn a_reference_blocks_itself(typed in "([aB1.]{1,4}(:[0-4]{1,3})?/)?[ab]{1,2}(/[ab])?(:[aB1]{1,2})?") {
        if typed.parse::<ImageRef>().is_ok() {
            prop_assert_eq!(refusal(&[&typed], &[&typed], &typed, &[]).unwrap(), "blocked_images");
        }
    }
}
