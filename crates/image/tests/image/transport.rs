//! Redirects, retries, stalls, mirrors and the time limit.

use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant, SystemTime};

use pinfold_image::{FetchOptions, PullProgress};
use pinfold_model::{Digest, code};
use serde_json::json;

use crate::kit::child::{self, ChildTask};
use crate::kit::mock::Pace;
use crate::kit::overlay::listing;
use crate::kit::{
    Layer, MockServer, Reply, TestImage, TestStore, assert_refused, incompressible_bytes,
};

const SECOND: Duration = Duration::from_secs(1);

fn large() -> (TestImage, Digest) {
    let test_image =
        TestImage::plain(Layer::default().file("f", incompressible_bytes(1, 300_000)).tar());
    let layer = test_image.digest_at("/layers/0");
    (test_image, layer)
}

fn mirrored(origin: &MockServer, mirrors: &[String]) -> TestStore {
    TestStore::with(|settings| settings.mirrors = [(origin.host.clone(), mirrors.to_vec())].into())
}

#[test]
fn transient_failures_are_retried() {
    let mock =
        MockServer::registry(&TestImage::words(&["f"]), |request, reply| match request.repeat {
            0 => Reply::status(503),
            1 => reply.pace(Pace::CutAfter(10)),
            _ => reply,
        });
    assert_eq!(listing(&TestStore::new().get(&mock.image()).unwrap()), "f");
}

#[test]
fn retries_are_bounded_and_spaced_and_only_for_transient_failures() {
    for (status, code, attempts) in [
        (500, code::REGISTRY_UNAVAILABLE, 5),
        (404, code::IMAGE_NOT_FOUND, 1),
        (403, code::REGISTRY_AUTH, 1),
        (405, code::REGISTRY_UNAVAILABLE, 1),
    ] {
        let mock = MockServer::new(move |_| Reply::status(status));
        let start = Instant::now();
        assert_refused(
            TestStore::with(|s| s.pull_timeout = 20 * SECOND).get(&mock.image()),
            code,
            &mock.host,
        );
        assert_eq!(mock.requests("").len(), attempts);
        assert!(attempts == 1 || start.elapsed() > SECOND);
    }
}

#[test]
fn retry_after_is_obeyed_unless_it_outlasts_the_pull() {
    let limited = |wait: String| {
        MockServer::registry(&TestImage::words(&[]), move |request, reply| {
            let first = request.repeat == 0 && request.target_contains("manifests");
            if first { Reply::status(429).header("Retry-After", &wait) } else { reply }
        })
    };
    let fixture = TestStore::new();
    let start = Instant::now();
    fixture.get(&limited("1".into()).image()).unwrap();
    assert!(start.elapsed() > SECOND);
    let later = limited(httpdate::fmt_http_date(SystemTime::now() + 3600 * SECOND));
    assert!(
        assert_refused(fixture.get(&later.image()), code::REGISTRY_UNAVAILABLE, "429")
            .hint
            .contains("wait")
    );
}

#[test]
fn a_broken_or_stalled_download_resumes() {
    let (test_image, layer) = large();
    for (pace, honours_range) in [
        (Pace::CutAfter(200_000), true),
        (Pace::CutAfter(200_000), false),
        (Pace::StallAfter(200_000), true),
    ] {
        let whole = test_image.blobs[&layer].clone();
        let mock = MockServer::registry(&test_image, move |request, reply| match request.repeat {
            0 if request.target_contains(layer) => reply.pace(pace),
            1 if !honours_range => Reply::ok(whole.clone()),
            _ => reply,
        });
        let fixture = TestStore::with(|settings| settings.pull_timeout = 10 * SECOND);
        let image = fixture.get(&mock.image()).unwrap();
        assert!(
            std::fs::read(image.layers[0].join("f")).unwrap() == incompressible_bytes(1, 300_000)
        );
        assert_eq!(mock.requests(layer)[1].header("range"), Some("bytes=200000-"));
    }
}

#[test]
fn a_slow_registry_runs_into_the_time_limit() {
    let (test_image, layer) = large();
    for slow in [layer.to_string(), "manifests".into()] {
        let mock = MockServer::registry(&test_image, move |request, reply| {
            if request.target_contains(&slow) { reply.pace(Pace::Trickle(1)) } else { reply }
        });
        let fixture = TestStore::with(|s| s.pull_timeout = 2 * SECOND);
        let start = Instant::now();
        assert_refused(fixture.get(&mock.image()), code::PULL_TIMED_OUT, "2 s");
        assert!(start.elapsed() < 10 * SECOND);
        fixture.assert_empty();
    }
}

#[test]
fn one_failed_layer_stops_the_others() {
    let test_image = TestImage::of(&[
        Layer::default().file("f", incompressible_bytes(1, 300_000)),
        Layer::of("g"),
    ]);
    let [slow, missing] = ["/layers/0", "/layers/1"].map(|pointer| test_image.digest_at(pointer));
    let mock = MockServer::registry(&test_image, move |request, reply| match request {
        _ if request.target_contains(slow) => reply.pace(Pace::Trickle(100)),
        _ if request.target_contains(missing) => Reply::status(404),
        _ => reply,
    });
    let start = Instant::now();
    assert_refused(
        TestStore::new().get(&mock.image()),
        code::IMAGE_NOT_FOUND,
        &format!("no blob {missing}"),
    );
    assert!(start.elapsed() < 15 * SECOND);
}

#[test]
fn layers_download_together_and_progress_adds_up() {
    let test_image = TestImage::words(&["a/f", "b/f", "c/f"]);
    let layers = [0, 1, 2].map(|index| test_image.digest_at(&format!("/layers/{index}")));
    let meeting = (Mutex::new(0), Condvar::new());
    let mock = MockServer::registry(&test_image, move |request, reply| {
        if !layers.iter().any(|layer| request.target_contains(layer)) {
            return reply;
        }
        let mut arrived = meeting.0.lock().unwrap();
        *arrived += 1;
        meeting.1.notify_all();
        let waited = meeting.1.wait_timeout_while(arrived, 10 * SECOND, |count| *count < 3);
        if waited.unwrap().1.timed_out() { Reply::status(404) } else { reply }
    });
    let reports = Mutex::new(Vec::new());
    let progress = |report: PullProgress| reports.lock().unwrap().push(report);
    let fetch = FetchOptions { progress: Some(&progress), ..FetchOptions::default() };
    TestStore::new().store.acquire(&mock.image().parse().unwrap(), &fetch).unwrap();
    let reports = reports.into_inner().unwrap();
    let total = layers.iter().map(|layer| test_image.blobs[layer].len() as u64).sum();
    assert!(reports.is_sorted_by_key(|report| report.done_bytes));
    assert_eq!(reports.last(), Some(&PullProgress { done_bytes: total, total_bytes: total }));
}

#[test]
fn a_descriptors_urls_are_never_followed() {
    let (mut test_image, layer) = large();
    let elsewhere = MockServer::serving(&test_image);
    test_image.top["layers"][0]["urls"] = json!([format!("http://{}/{layer}", elsewhere.host)]);
    test_image.blobs.remove(&layer);
    assert_refused(
        TestStore::new().get(&MockServer::serving(&test_image).image()),
        code::IMAGE_NOT_FOUND,
        "blob",
    );
    assert!(elsewhere.requests("").is_empty());
}

#[test]
fn endless_and_unsafe_redirects_are_refused() {
    for (location, words, requests) in [("/again", "too many", 9), ("ftp://127.0.0.1/", "HTTPS", 1)]
    {
        let mock = MockServer::new(move |_| Reply::status(302).header("Location", location));
        assert_refused(TestStore::new().get(&mock.image()), code::REGISTRY_UNAVAILABLE, words);
        assert_eq!(mock.requests("").len(), requests);
    }
}

#[test]
fn a_mirror_is_tried_first_under_its_prefix() {
    let test_image = TestImage::words(&["f"]);
    let origin = MockServer::serving(&test_image);
    let mirror = MockServer::serving(&test_image);
    let fixture = mirrored(&origin, &[format!("http://{}/cache", mirror.host)]);
    assert_eq!(fixture.get(&origin.image()).unwrap().name, origin.image());
    assert_eq!((origin.requests("").len(), mirror.requests("/v2/cache/app/").len()), (0, 3));
}

#[test]
fn failing_mirrors_give_way_and_never_see_the_jobs_login() {
    let (test_image, layer) = large();
    let origin = MockServer::serving(&test_image);
    let mirrors = [
        MockServer::new(|_| Reply::status(503)),
        MockServer::new(|_| Reply::status(401).header("WWW-Authenticate", "Basic")),
        MockServer::registry(&test_image, move |request, mut reply| {
            reply.body[0] ^= u8::from(request.target_contains(layer));
            reply
        }),
    ];
    let fixture = mirrored(&origin, &mirrors.each_ref().map(|mirror| mirror.host.clone()));
    assert_eq!(
        fixture.get_as(&origin.image(), "me", "secret").unwrap().digest,
        test_image.digest()
    );
    for requests in mirrors.iter().map(|mirror| mirror.requests("")) {
        assert!(!requests.is_empty());
        assert!(requests.iter().all(|request| request.header("authorization").is_none()));
    }
    let missing = fixture.get(&format!("{}:none", origin.image()));
    assert_refused(
        missing,
        code::IMAGE_NOT_FOUND,
        &format!("its mirror {} failed", mirrors[0].host),
    );

    let fixture = mirrored(&origin, &[format!("http://me:secret@{}", mirrors[0].host)]);
    let error = assert_refused(fixture.get(&origin.image()), code::INVALID_CONFIG, "mirror 1");
    assert!(!error.message.contains("secret"));
}

#[test]
fn loopback_needs_no_certificates_and_ignores_proxies() {
    let fixture = TestStore::new();
    let mock = MockServer::serving(&TestImage::words(&["f"]));
    let proxy = MockServer::new(|_| Reply::status(404));
    let mut command = ChildTask::new(&fixture, &mock.image()).command();
    command.env("SSL_CERT_FILE", fixture.path("none")).env("SSL_CERT_DIR", fixture.path("none"));
    command.env("HTTP_PROXY", format!("http://{}", proxy.host));
    child::run(command.env_remove("NO_PROXY").env_remove("no_proxy")).unwrap();
    assert!(proxy.requests("").is_empty());
}
