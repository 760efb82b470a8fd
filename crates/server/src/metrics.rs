//! Prometheus metrics. Every label comes from a fixed set, and none names an agent.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use crate::quota::Use;
use crate::service::Service;
use crate::{lock, logs};

const BUCKET_SECONDS: [f64; 9] = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, f64::INFINITY];

#[derive(Default)]
pub(crate) struct Metrics(Mutex<Counts>);

/// Each map's keys are its labels, as they are written.
#[derive(Default)]
struct Counts {
    requests: BTreeMap<String, u64>,
    durations: BTreeMap<String, Histogram>,
    jobs: BTreeMap<String, u64>,
}

#[derive(Default)]
struct Histogram {
    at_most: [u64; BUCKET_SECONDS.len()],
    sum: f64,
}

impl Metrics {
    pub(crate) fn count_request(&self, method: &str, route: &str, status: u16, time: Duration) {
        let route = format!("route=\"{route}\"");
        let labels = format!("method=\"{method}\",{route},status=\"{status}\"");
        let mut counts = lock(&self.0);
        *counts.requests.entry(labels).or_default() += 1;
        let histogram = counts.durations.entry(route).or_default();
        histogram.sum += time.as_secs_f64();
        for (count, bound) in histogram.at_most.iter_mut().zip(BUCKET_SECONDS) {
            *count += u64::from(time.as_secs_f64() <= bound);
        }
    }

    pub(crate) fn count_job(&self, status: &str) {
        *lock(&self.0).jobs.entry(format!("status=\"{status}\"")).or_default() += 1;
    }
}

pub(crate) fn render(service: &Service) -> String {
    let mut text = String::new();
    let mut family = |name: &str, kind: &str, help: &str, samples: Vec<String>| {
        text += &format!("# HELP pinfold_{name} {help}\n# TYPE pinfold_{name} {kind}\n");
        text.extend(samples.iter().map(|sample| format!("pinfold_{name}{sample}\n")));
    };
    for (name, help, what) in [
        ("jobs_running", "Jobs without an outcome yet.", Use::Job),
        ("sessions_live", "Agents' sessions that have not been seen to end.", Use::Session),
        ("streams_open", "Output streams, terminals and transfers.", Use::Stream),
        ("connections_open", "Connections that have shown a key.", Use::Connection),
    ] {
        family(name, "gauge", help, vec![format!(" {}", service.quotas.total(what))]);
    }

    let dropped = vec![format!(" {}", logs::dropped_lines())];
    family("log_lines_dropped_total", "counter", "Lines that stderr did not take.", dropped);

    let counts = lock(&service.metrics.0);
    let samples = |counter: &BTreeMap<String, u64>| {
        counter.iter().map(|(labels, count)| format!("{{{labels}}} {count}")).collect()
    };
    family("jobs_total", "counter", "Jobs that have ended.", samples(&counts.jobs));
    family("http_requests_total", "counter", "Requests.", samples(&counts.requests));
    let mut durations = Vec::new();
    for (route, Histogram { at_most, sum }) in &counts.durations {
        for (count, bound) in at_most.iter().zip(BUCKET_SECONDS) {
            let bound = bound.to_string().replace("inf", "+Inf");
            durations.push(format!("_bucket{{{route},le=\"{bound}\"}} {count}"));
        }
        let [.., count] = at_most;
        durations.extend([format!("_sum{{{route}}} {sum}"), format!("_count{{{route}}} {count}")]);
    }
    family("http_request_duration_seconds", "histogram", "Time until an answer starts.", durations);
    text
}
