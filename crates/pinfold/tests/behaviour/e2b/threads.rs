//! E2B's streams hold none of the server's threads while they wait.

use std::io::{Read, Write};
use std::net::TcpStream;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};

use crate::rig::eventually;
use crate::server::client::Reply;
use crate::server::harness::{Server, ServerRig, text};

const OUTPUT_STREAMS: usize = 400;
const INPUT_STREAMS: usize = 100;
const WATCHES: usize = 60;
/// Far fewer than there are of any one kind of stream, and enough for the few threads that calls come and go on.
const SPARE_THREADS: usize = 20;

/// A client of one sandbox that speaks the Connect protocol itself, since an SDK would need a thread for each stream.
struct RawClient<'a> {
    server: &'a Server<'a>,
    access_headers: String,
}

impl RawClient<'_> {
    fn open_stream(&self, method: &str, messages: &[Value]) -> TcpStream {
        let mut body = Vec::new();
        for message in messages {
            let json = message.to_string();
            body.push(0);
            body.extend((json.len() as u32).to_be_bytes());
            body.extend(json.as_bytes());
        }
        let mut stream = self.server.connect(&format!(
            "POST /{method} HTTP/1.1\r\nHost: test\r\n{}Content-Type: application/connect+json\r\n\
             Content-Length: {}\r\n\r\n",
            self.access_headers,
            body.len()
        ));
        stream.write_all(&body).unwrap();
        stream
    }

    /// Gives the process's selector, and the stream of its events.
    fn start(&self, script: &str) -> (Value, TcpStream) {
        let request = json!({"process": {"cmd": "sh", "args": ["-c", script]}});
        let mut stream = self.open_stream("process.Process/Start", &[request]);
        let received = read_until(&mut stream, "}}}");
        let pid = received.split_once(r#""pid":"#).unwrap().1.split_once('}').unwrap().0;
        (json!({"pid": pid.parse::<u32>().unwrap()}), stream)
    }
}

/// Gives what has arrived by the time that includes `marker`. The stream's read timeout fails the test.
#[track_caller]
fn read_until(stream: &mut TcpStream, marker: &str) -> String {
    let mut received = String::new();
    while !received.contains(marker) {
        let mut buffer = [0; 4096];
        let count = stream.read(&mut buffer).unwrap();
        assert!(count > 0, "no {marker:?} in {received}");
        received += &String::from_utf8_lossy(&buffer[..count]);
    }
    received
}

#[test]
fn waiting_output_input_and_watch_streams_hold_no_threads() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let rig = ServerRig::new("read_timeout = '10m'\nrequests_per_sec = 100000");
    let server = rig.serve();
    let ada = server.client("ada");
    let mut create = ada.curl("POST", "/sandboxes");
    create.args(["-H", &format!("X-API-Key: {}", ada.key), "-d", r#"{"templateID": "host"}"#]);
    let sandbox = Reply::of(&mut create).json(201);
    let access_headers = format!(
        "E2b-Sandbox-Id: {}\r\nX-Access-Token: {}\r\n",
        text(&sandbox["sandboxID"]),
        text(&sandbox["envdAccessToken"])
    );
    let client = RawClient { server: &server, access_headers };

    let wait_for_go = "until [ -e /tmp/go ]; do sleep 0.2; done";
    let (speaker, _speaker_events) = client.start(&format!("{wait_for_go}; printf done"));
    let (sink, _sink_events) = client.start(&format!("{wait_for_go}; cat >/dev/null"));
    let threads_before = server.thread_count();

    // Each stream, with what it must give once the wait is over.
    let mut waiting = Vec::new();
    for _ in 0..OUTPUT_STREAMS {
        let mut stream =
            client.open_stream("process.Process/Connect", &[json!({"process": speaker})]);
        read_until(&mut stream, r#""start""#);
        waiting.push((stream, BASE64_STANDARD.encode("done")));
    }
    for _ in 0..WATCHES {
        let mut stream =
            client.open_stream("filesystem.Filesystem/WatchDir", &[json!({"path": "/tmp"})]);
        read_until(&mut stream, r#""start""#);
        waiting.push((stream, r#""name":"go""#.to_owned()));
    }
    // A pipe holds 64 KiB, so all but the first two of these stall.
    let data = json!({"data": {"input": {"stdin": BASE64_STANDARD.encode([b'a'; 32 << 10])}}});
    for _ in 0..INPUT_STREAMS {
        let messages = [json!({"start": {"process": sink}}), data.clone()];
        let stream = client.open_stream("process.Process/StreamInput", &messages);
        waiting.push((stream, "\u{2}\0\0\0\u{2}{}".to_owned()));
    }
    eventually("the streams are open", || {
        let metrics = ada.get("/metrics").text(200);
        let open = metrics.lines().find_map(|line| line.strip_prefix("pinfold_streams_open "));
        open.unwrap().parse::<usize>().unwrap() >= waiting.len() - 2
    });
    eventually("the streams hold no threads", || {
        server.thread_count() <= threads_before + SPARE_THREADS
    });
    println!(
        "threads: {threads_before}, then {} with {} streams",
        server.thread_count(),
        waiting.len()
    );

    client.start("touch /tmp/go");
    for (stream, expected) in &mut waiting {
        read_until(stream, expected);
    }
}
