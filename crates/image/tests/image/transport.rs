//! Redirects, retries, stalls, mirrors and the time limit.

use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant, SystemTime};

use pinfold_image::{Fetch, Progress};
use pinfold_model::{Digest, code};
use serde_json::json;

use crate::kit::child::{self, Orders};
use crate::kit::mock::Pace;
use crate::kit::overlay::listing;
use crate::kit::{Bench, Layer, Mock, Recipe, Reply, noise, refused};

const SECOND: Duration = Duration::from_secs(1);

fn large() -> (Recipe, Digest) {
    let recipe = Recipe::plain(Layer::default().file("f", noise(1, 300_000)).tar());
    let layer = recipe.digest_at("/layers/0");
    (recipe, layer)
}

fn mirrored(origin: &Mock, mirrors: &[String]) -> Bench {
    Bench::with(|settings| settings.mirrors = [(origin.host.clone(), mirrors.to_vec())].into())
}

#[test]
fn passing_failures_are_retried() {
    let mock = Mock::registry(&Recipe::words(&["f"]), |request, reply| match request.repeat {
        0 => Reply::status(503),
        1 => reply.pace(Pace::CutAfter(10)),
        _ => reply,
    });
    assert_eq!(listing(&Bench::new().get(&mock.image()).unwrap()), "f");
}

#[test]
fn retries_are_bounded_and_spaced_and_only_for_what_may_pass() {
    for (status, code, attempts) in [
        (500, code::REGISTRY_UNAVAILABLE, 5),
        (404, code::IMAGE_NOT_FOUND, 1),
        (403, code::REGISTRY_AUTH, 1),
        (405, code::REGISTRY_UNAVAILABLE, 1),
    ] {
        let (mock, start) = (Mock::new(move |_| Reply::status(status)), Instant::now());
        refused(Bench::with(|s| s.pull_timeout = 20 * SECOND).get(&mock.image()), code, &mock.host);
        assert_eq!(mock.requests("").len(), attempts);
        assert!(attempts == 1 || start.elapsed() > SECOND);
    }
}

#[test]
fn retry_after_is_obeyed_unless_it_outlasts_the_pull() {
    let limited = |wait: String| {
        Mock::registry(&Recipe::words(&[]), move |request, reply| {
            let first = request.repeat == 0 && request.names("manifests");
            if first { Reply::status(429).header("Retry-After", &wait) } else { reply }
        })
    };
    let (bench, start) = (Bench::new(), Instant::now());
    bench.get(&limited("1".into()).image()).unwrap();
    assert!(start.elapsed() > SECOND);
    let later = limited(httpdate::fmt_http_date(SystemTime::now() + 3600 * SECOND));
    assert!(
        refused(bench.get(&later.image()), code::REGISTRY_UNAVAILABLE, "429").hint.contains("wait")
    );
}

#[test]
fn a_broken_or_stalled_download_resumes() {
    let (recipe, layer) = large();
    for (pace, honours_range) in [
        (Pace::CutAfter(200_000), true),
        (Pace::CutAfter(200_000), false),
        (Pace::StallAfter(200_000), true),
    ] {
        let whole = recipe.blobs[&layer].clone();
        let mock = Mock::registry(&recipe, move |request, reply| match request.repeat {
            0 if request.names(layer) => reply.pace(pace),
            1 if !honours_range => Reply::ok(whole.clone()),
            _ => reply,
        });
        let bench = Bench::with(|settings| settings.pull_timeout = 10 * SECOND);
        let image = bench.get(&mock.image()).unwrap();
        assert!(std::fs::read(image.layers[0].join("f")).unwrap() == noise(1, 300_000));
        assert_eq!(mock.requests(layer)[1].header("range"), Some("bytes=200000-"));
    }
}

#[test]
fn a_slow_registry_runs_into_the_time_limit() {
    let (recipe, layer) = large();
    for slow in [layer.to_string(), "manifests".into()] {
        let mock = Mock::registry(&recipe, move |request, reply| {
            if request.names(&slow) { reply.pace(Pace::Trickle(1)) } else { reply }
        });
        let (bench, start) = (Bench::with(|s| s.pull_timeout = 2 * SECOND), Instant::now());
        refused(bench.get(&mock.image()), code::PULL_TIMED_OUT, "2 s");
        assert!(start.elapsed() < 10 * SECOND);
        bench.assert_empty();
    }
}

#[test]
fn one_failed_layer_stops_the_others() {
    let recipe = Recipe::of(&[Layer::default().file("f", noise(1, 300_000)), Layer::of("g")]);
    let [slow, missing] = ["/layers/0", "/layers/1"].map(|pointer| recipe.digest_at(pointer));
    let mock = Mock::registry(&recipe, move |request, reply| match request {
        _ if request.names(slow) => reply.pace(Pace::Trickle(100)),
        _ if request.names(missing) => Reply::status(404),
        _ => reply,
    });
    let start = Instant::now();
    refused(Bench::new().get(&mock.image()), code::IMAGE_NOT_FOUND, &format!("no blob {missing}"));
    assert!(start.elapsed() < 15 * SECOND);
}

#[test]
fn layers_download_together_and_progress_adds_up() {
    let recipe = Recipe::words(&["a/f", "b/f", "c/f"]);
    let layers = [0, 1, 2].map(|index| recipe.digest_at(&format!("/layers/{index}")));
    let meeting = (Mutex::new(0), Condvar::new());
    let mock = Mock::registry(&recipe, move |request, reply| {
        if !layers.iter().any(|layer| request.names(layer)) {
            return reply;
        }
        let mut arrived = meeting.0.lock().unwrap();
        *arrived += 1;
        meeting.1.notify_all();
        let waited = meeting.1.wait_timeout_while(arrived, 10 * SECOND, |count| *count < 3);
        if waited.unwrap().1.timed_out() { Reply::status(404) } else { reply }
    });
    let reports = Mutex::new(Vec::new());
    let progress = |report: Progress| reports.lock().unwrap().push(report);
    let fetch = Fetch { progress: Some(&progress), ..Fetch::default() };
    Bench::new().store.acquire(&mock.image().parse().unwrap(), &fetch).unwrap();
    let reports = reports.into_inner().unwrap();
    let total = layers.iter().map(|layer| recipe.blobs[layer].len() as u64).sum();
    assert!(reports.is_sorted_by_key(|report| report.done_bytes));
    assert_eq!(reports.last(), Some(&Progress { done_bytes: total, total_bytes: total }));
}

#[test]
fn a_descriptors_urls_are_never_followed() {
    let (mut recipe, layer) = large();
    let elsewhere = Mock::serving(&recipe);
    recipe.top["layers"][0]["urls"] = json!([format!("http://{}/{layer}", elsewhere.host)]);
    recipe.blobs.remove(&layer);
    refused(Bench::new().get(&Mock::serving(&recipe).image()), code::IMAGE_NOT_FOUND, "blob");
    assert!(elsewhere.requests("").is_empty());
}

#[test]
fn endless_and_unsafe_redirects_are_refused() {
    for (location, words, requests) in [("/again", "too many", 9), ("ftp://127.0.0.1/", "HTTPS", 1)]
    {
        let mock = Mock::new(move |_| Reply::status(302).header("Location", location));
        refused(Bench::new().get(&mock.image()), code::REGISTRY_UNAVAILABLE, words);
        assert_eq!(mock.requests("").len(), requests);
    }
}

#[test]
fn a_mirror_is_tried_first_under_its_prefix() {
    let recipe = Recipe::words(&["f"]);
    let (origin, mirror) = (Mock::serving(&recipe), Mock::serving(&recipe));
    let bench = mirrored(&origin, &[format!("http://{}/cache", mirror.host)]);
    assert_eq!(bench.get(&origin.image()).unwrap().name, origin.image());
    assert_eq!((origin.requests("").len(), mirror.requests("/v2/cache/app/").len()), (0, 3));
}

#[test]
fn failing_mirrors_give_way_and_never_see_the_jobs_login() {
    let (recipe, layer) = large();
    let origin = Mock::serving(&recipe);
    let mirrors = [
        Mock::new(|_| Reply::status(503)),
        Mock::new(|_| Reply::status(401).header("WWW-Authenticate", "Basic")),
        Mock::registry(&recipe, move |request, mut reply| {
            reply.body[0] ^= u8::from(request.names(layer));
            reply
        }),
    ];
    let bench = mirrored(&origin, &mirrors.each_ref().map(|mirror| mirror.host.clone()));
    assert_eq!(bench.get_as(&origin.image(), "me", "secret").unwrap().digest, recipe.digest());
    for requests in mirrors.iter().map(|mirror| mirror.requests("")) {
        assert!(!requests.is_empty());
        assert!(requests.iter().all(|request| request.header("authorization").is_none()));
    }
    let missing = bench.get(&format!("{}:none", origin.image()));
    refused(missing, code::IMAGE_NOT_FOUND, &format!("its mirror {} failed", mirrors[0].host));

    let bench = mirrored(&origin, &[format!("http://me:secret@{}", mirrors[0].host)]);
    let error = refused(bench.get(&origin.image()), code::INVALID_CONFIG, "mirror 1");
    assert!(!error.message.contains("secret"));
}

#[test]
fn loopback_needs_no_certificates_and_ignores_proxies() {
    let (bench, mock) = (Bench::new(), Mock::serving(&Recipe::words(&["f"])));
    let proxy = Mock::new(|_| Reply::status(404));
    let mut command = Orders::new(&bench, &mock.image()).command();
    command.env("SSL_CERT_FILE", bench.path("none")).env("SSL_CERT_DIR", bench.path("none"));
    command.env("HTTP_PROXY", format!("http://{}", proxy.host));
    child::run(command.env_remove("NO_PROXY").env_remove("no_proxy")).unwrap();
    assert!(proxy.requests("").is_empty());
}
