//! Admission of jobs: classes, overrides, maxima and malformed fields.

use pinfold_model::{Bind, Digest, Job, code};
use serde_json::{Value, json};

fn job(fields: Value) -> Job {
    serde_json::from_value(fields).expect("a well-formed job")
}

#[test]
fn classes_give_their_limits() {
    for (class, expected) in [
        (json!(null), [1000, 512, 1024, 300_000, 0]),
        (json!("small"), [1000, 512, 1024, 300_000, 0]),
        (json!("medium"), [2000, 2048, 5120, 600_000, 0]),
        (json!("large"), [4000, 8192, 20_480, 1_800_000, 0]),
        (json!("gpu-small"), [4000, 16_384, 51_200, 1_800_000, 1]),
        (json!("gpu-large"), [8000, 32_768, 102_400, 3_600_000, 2]),
    ] {
        let l = job(json!({"resource_class": class})).admit().unwrap();
        let found = [l.cpu_millicores, l.memory_mib, l.scratch_disk_mib, l.max_duration_ms, l.gpus];
        assert_eq!(found, expected, "{class}");
    }
}

#[test]
fn own_limits_override_the_class_one_by_one() {
    let resources = json!({"memory_mib": "1.5G", "max_duration_sec": 1.5});
    let job = job(json!({"resource_class": "large", "resources": resources}));
    let limits = job.admit().unwrap();
    assert_eq!(
        (limits.memory_mib, limits.max_duration_ms, limits.cpu_millicores),
        (1536, 1500, 4000)
    );
    assert_eq!(serde_json::from_value::<Job>(json!(job)).unwrap(), job);
}

#[test]
fn each_maximum_is_admitted_and_one_more_is_not() {
    for (field, most) in [
        ("cpu_millicores", 16_000),
        ("memory_mib", 65_536),
        ("scratch_disk_mib", 204_800),
        ("max_duration_sec", 7200),
        ("pids", 32_768),
    ] {
        let admit = |value: u64| job(json!({"resources": {field: value}})).admit();
        assert!(admit(most).is_ok(), "{field}");
        assert_eq!(admit(most + 1).unwrap_err().code, code::LIMIT_OUT_OF_RANGE, "{field}");
        assert_eq!(admit(0).unwrap_err().code, code::LIMIT_OUT_OF_RANGE, "{field}");
    }
}

#[test]
fn malformed_jobs_are_refused() {
    for (fields, expected) in [
        (json!({"command": []}), code::NO_COMMAND),
        (json!({"command": ["a\0b"]}), code::INVALID_JOB),
        (json!({"command": ["x".repeat(128 << 10)]}), code::INVALID_JOB),
        (json!({"env": {"COWBOY_TASK_ID": "1"}}), code::INVALID_JOB),
        (json!({"env": {"A=B": "1"}}), code::INVALID_JOB),
        (json!({"working_dir": "src"}), code::INVALID_JOB),
        (json!({"gpu": {"count": 9}}), code::LIMIT_OUT_OF_RANGE),
        (json!({"max_cost_usd": u64::MAX}), code::LIMIT_OUT_OF_RANGE),
        (json!({"idempotency_key": ""}), code::INVALID_JOB),
        (json!({"command": ["a"], "commands": ["b"]}), code::INVALID_JOB),
        (json!({"commands": vec!["a"; 257]}), code::LIMIT_OUT_OF_RANGE),
        (json!({"artifacts": ["../a"]}), code::INVALID_PATH),
        (json!({"repo": {"url": ".", "git_ref": "--upload-pack=a"}}), code::INVALID_JOB),
        (json!({"repo": {"url": ".", "subdir": "a/../.."}}), code::INVALID_PATH),
        (
            json!({"repo": {"url": "http://a.test/b", "auth": {"type": "token", "secret_path": "t"}}}),
            code::INVALID_JOB,
        ),
        (json!({"volume_attachments": [{"volume_name": "v"}, "v:ro"]}), code::INVALID_VOLUME),
    ] {
        assert_eq!(job(fields).admit().unwrap_err().code, expected);
    }
}

#[test]
fn an_image_may_be_given_in_parts() {
    let digest = Digest::of("x");
    let parts = json!({"registry": "a.io", "repository": "b/c", "tag": "d", "digest": digest});
    assert_eq!(job(json!({"image": parts})).image.to_string(), format!("a.io/b/c:d@{digest}"));
}

#[test]
fn a_digest_covers_only_the_fields_that_are_set() {
    let job = job(json!({"command": ["true"], "env": null, "network": {"mode": "NONE"}}));
    assert_eq!(job.digest(), Digest::of(r#"{"command":["true"],"image":"host"}"#));
}

#[test]
fn binds_need_a_plain_absolute_target() {
    let bind: Bind = "a:b:/x/./a..b/:rw".parse().unwrap();
    assert_eq!(String::from(bind), "a:b:/x/a..b:rw");
    for text in ["a", ":/x", "a:x", "a:/", "a:/x/../y", "a:/x:wr"] {
        assert!(text.parse::<Bind>().is_err(), "{text}");
    }
}

#[test]
fn only_a_dev_sandbox_may_outlast_a_day() {
    let job = |profile, max_duration_ms| {
        let resources = pinfold_model::Resources { max_duration_ms, ..Default::default() };
        Job { profile, resources, ..Job::default() }
    };
    let day_ms = 86_400_000;
    let [strict, dev] = pinfold_model::Profile::ALL;
    assert_eq!(job(strict, None).admit_session().unwrap().max_duration_ms, day_ms / 24);
    assert_eq!(job(dev, None).admit_session().unwrap().max_duration_ms, day_ms);
    for admit in [Job::admit, Job::admit_session] {
        assert_eq!(admit(&job(dev, Some(400 * day_ms))).unwrap().max_duration_ms, 400 * day_ms);
        for refused in [job(strict, Some(day_ms + 1)), job(dev, Some(u64::MAX))] {
            assert_eq!(admit(&refused).unwrap_err().code, "limit-out-of-range");
        }
    }
}
