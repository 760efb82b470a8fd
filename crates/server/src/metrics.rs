//! Prometheus metrics. Every label's value comes from a fixed set, so none needs escaping and none names an agent.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::logs;
use crate::quota::Quota;
use crate::service::Service;

const BUCKET_SECONDS: [f64; 9] = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, f64::INFINITY];

#[derive(Default)]
pub(crate) struct Metrics(Mutex<Counters>);

/// The key of each map is a sample's labels, in the text format.
#[derive(Default)]
struct Counters {
    requests: BTreeMap<String, u64>,
    request_durations: BTreeMap<String, Histogram>,
    jobs: BTreeMap<String, u64>,
}

#[derive(Default)]
struct Histogram {
    /// For each of [`BUCKET_SECONDS`], how many observations were no longer than it.
    buckets: [u64; BUCKET_SECONDS.len()],
    count: u64,
    sum_seconds: f64,
}

impl Metrics {
    pub(crate) fn count_request(&self, method: &str, route: &str, status: u16, duration: Duration) {
        let route_label = format!("route=\"{route}\"");
        let labels = format!("method=\"{method}\",{route_label},status=\"{status}\"");
        let mut counters = self.0.lock();
        *counters.requests.entry(labels).or_default() += 1;
        counters.request_durations.entry(route_label).or_default().observe(duration.as_secs_f64());
    }

    pub(crate) fn count_job(&self, status: &str) {
        *self.0.lock().jobs.entry(format!("status=\"{status}\"")).or_default() += 1;
    }
}

impl Histogram {
    fn observe(&mut self, seconds: f64) {
        self.count += 1;
        self.sum_seconds += seconds;
        for (bucket, upper_bound) in self.buckets.iter_mut().zip(BUCKET_SECONDS) {
            if seconds <= upper_bound {
                *bucket += 1;
            }
        }
    }
}

/// Renders all metrics in Prometheus's text format.
pub(crate) fn render(service: &Service) -> String {
    let mut text = Exposition::default();
    for (name, help, quota) in [
        ("jobs_running", "Jobs without an outcome yet.", Quota::Job),
        ("sessions_live", "Agents' sessions that have not been seen to end.", Quota::Session),
        ("streams_open", "Output streams, terminals and transfers.", Quota::Stream),
        ("connections_open", "Connections that have shown a key.", Quota::Connection),
        ("private_previews_open", "Connections to previews with a token.", Quota::PrivatePreview),
        ("public_previews_open", "Connections to previews without one.", Quota::PublicPreview),
    ] {
        text.single_value(name, "gauge", help, service.quotas.total_in_use(quota) as u64);
    }
    let help = "Lines that stderr did not take.";
    text.single_value("log_lines_dropped_total", "counter", help, logs::dropped_lines());

    let counters = service.metrics.0.lock();
    text.counters("jobs_total", "Jobs that have ended.", &counters.jobs);
    text.counters("http_requests_total", "Requests.", &counters.requests);
    let help = "Time until a response starts.";
    text.histograms("http_request_duration_seconds", help, &counters.request_durations);
    text.0
}

/// Text in Prometheus's exposition format. Each method adds one metric family.
#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn single_value(&mut self, name: &str, kind: &str, help: &str, value: u64) {
        self.header(name, kind, help);
        self.0 += &format!("pinfold_{name} {value}\n");
    }

    fn counters(&mut self, name: &str, help: &str, counters: &BTreeMap<String, u64>) {
        self.header(name, "counter", help);
        for (labels, count) in counters {
            self.0 += &format!("pinfold_{name}{{{labels}}} {count}\n");
        }
    }

    fn histograms(&mut self, name: &str, help: &str, histograms: &BTreeMap<String, Histogram>) {
        self.header(name, "histogram", help);
        for (labels, histogram) in histograms {
            for (count, bound) in histogram.buckets.iter().zip(BUCKET_SECONDS) {
                let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".to_owned() };
                self.0 += &format!("pinfold_{name}_bucket{{{labels},le=\"{bound}\"}} {count}\n");
            }
            self.0 += &format!("pinfold_{name}_sum{{{labels}}} {}\n", histogram.sum_seconds);
            self.0 += &format!("pinfold_{name}_count{{{labels}}} {}\n", histogram.count);
        }
    }

    fn header(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP pinfold_{name} {help}\n# TYPE pinfold_{name} {kind}\n");
    }
}
