//! What passes between a preview's visitor and its application.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use pinfold_model::Digest;
use serde_json::{Value, json};

use super::{Preview, configure, read_through, start_application};
use crate::rig::{Ran, Rig, eventually};
use crate::server::client::Reply;

#[test]
fn the_application_gets_its_own_credentials_and_none_of_ours() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let preview = Preview::of(&ada, &start_application(&ada), 8000);
    let cookies = format!("Cookie: a=1; pinfold-preview={}; b=\"2\"", preview.token);
    let referrer = format!("Referer: {}", preview.link);
    let mut curl = preview.curl("/a/../%2F?b=%20+&&");
    for header in [
        "Authorization: Basic YTpi",
        "Connection: X-One-Hop, Upgrade",
        "X-One-Hop: 1",
        "Upgrade: h2c",
        "Proxy-Authorization: Basic YTpi",
        "X-Forwarded-For: 192.0.2.1",
        "Forwarded: for=192.0.2.1",
        "User-Agent: test",
        &cookies,
        &referrer,
    ] {
        curl.args(["-H", header]);
    }
    let seen = Reply::of(&mut curl).json(200);
    assert_eq!(seen["line"], "GET /a/../%2F?b=%20+&& HTTP/1.1");
    let expected = json!({
        "accept": "*/*",
        "authorization": "Basic YTpi",
        "cookie": "a=1; b=\"2\"",
        "host": preview.host(),
        "user-agent": "test",
        "x-forwarded-for": "127.0.0.1",
        "x-forwarded-host": preview.host(),
        "x-forwarded-proto": "http",
    });
    assert_eq!(seen["headers"], expected);
}

#[test]
fn a_response_on_a_real_domain_stays_within_its_own_origin() {
    let rig = configure(Rig::new(), "preview_domain = 'p.test'");
    let server = rig.serve_by(&mut rig.pinfold("serve --listen 127.0.0.1:0 --behind-tls-proxy"));
    let ada = server.client("ada");
    let preview = Preview::of(&ada, &start_application(&ada), 8000);
    assert!(preview.origin.starts_with("https://8000-") && preview.origin.ends_with(".p.test"));
    // These are the requests that a proxy in front would make.
    let ask = |path: &str| {
        let headers = "X-Forwarded-For: 192.0.2.1\r\nConnection: close\r\n";
        Reply::read(server.connect(&preview.head(&format!("GET {path}"), headers)))
    };

    let seen = &ask("/").json(200)["headers"];
    assert_eq!(seen["host"], "localhost:8000");
    assert_eq!(seen["x-forwarded-host"], preview.host());
    assert_eq!(seen["x-forwarded-proto"], "https");
    assert_eq!(seen["x-forwarded-for"], "192.0.2.1, 127.0.0.1");

    let reply = ask("/headers?Set-Cookie=__Host-pinfold-preview=mine\
        &Set-Cookie=a=1%3B+dOmain+=p.test%3B+Path=/&Location=http://localhost:8000/next\
        &Clear-Site-Data=*&Keep-Alive=timeout=5&X-Own=kept");
    assert_eq!(reply.status, 302);
    assert_eq!(reply.header("set-cookie"), Some("a=1; Path=/"));
    assert_eq!(reply.header("location"), Some(&*format!("{}/next", preview.origin)));
    assert_eq!(reply.header("cache-control"), Some("private"));
    assert_eq!(reply.header("x-own"), Some("kept"));
    for absent in ["clear-site-data", "keep-alive", "content-security-policy"] {
        assert_eq!(reply.header(absent), None);
    }
}

#[test]
fn bodies_stream_whatever_the_apis_limits_are() {
    const MEGABYTES: usize = 96;
    let rig = configure(Rig::new(), "max_body = '1M'\nmax_upload = '1M'");
    let server = rig.serve();
    let ada = server.client("ada");
    let preview = Preview::of(&ada, &start_application(&ada), 8000);
    let body = Vec::from_iter(0..=u8::MAX).repeat(MEGABYTES << 12);
    let memory_before = server.peak_memory();

    preview.curl(&format!("/large?megabytes={MEGABYTES}")).args(["-o", "large"]).ok();
    assert!(std::fs::read(rig.path("large")).unwrap() == body);
    let digest = Digest::of(&body).hex();
    for framing in ["X-Has: length", "Transfer-Encoding: chunked"] {
        let seen = Reply::of(preview.curl("/echo").args(["-T", "large", "-H", framing])).json(200);
        assert_eq!(seen["sha256"], digest);
    }
    assert!(server.peak_memory() - memory_before < 32 << 20);

    let partial_file = Some(18);
    assert_eq!(preview.curl("/cut").output().unwrap().status.code(), partial_file);
}

#[test]
fn a_response_that_its_application_resets_does_not_pass_for_whole() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let preview = Preview::of(&ada, &start_application(&ada), 8000);
    let mut stream = server.connect(&preview.head("GET /reset", "Connection: close\r\n"));
    assert!(read_through(&mut stream, "half\r\n").contains("transfer-encoding: chunked"));
    preview.get("/release").json(200);
    assert_eq!(std::io::read_to_string(stream).unwrap(), "", "that is the last chunk");
}

#[test]
fn streams_survive_silence_and_hold_no_threads() {
    let rig = configure(Rig::new(), "read_timeout = '1s'");
    let server = rig.serve();
    let ada = server.client("ada");
    let preview = Preview::of(&ada, &start_application(&ada), 8000);
    let mut events = server.connect(&preview.head("GET /events", ""));
    read_through(&mut events, "data: first\n\n");
    let upload_head = preview.head("POST /", "Content-Length: 2\r\nConnection: close\r\n");
    let mut upload = server.connect(&format!("{upload_head}a"));
    let threads_before = server.thread_count();
    let sockets: Vec<_> = (0..60).map(|_| preview.socket(&server)).collect();
    assert!(server.thread_count() < threads_before + 20);

    // The server's timeout has passed once it has closed a connection that sent nothing.
    assert_eq!(server.connect("").read(&mut [0]).unwrap(), 0);
    preview.get("/release").json(200);
    read_through(&mut events, "data: second\n\n");
    upload.write_all(b"b").unwrap();
    assert_eq!(Reply::read(upload).json(200)["sha256"], Digest::of("ab").hex());
    for mut socket in sockets {
        socket.write_all(b"hello, ").unwrap();
        socket.shutdown(Shutdown::Write).unwrap();
        assert_eq!(std::io::read_to_string(socket).unwrap(), "hello, goodbye");
    }
}

/// Sends a request on a connection that stays open, and gives the JSON of its response.
#[track_caller]
fn exchange(stream: &mut TcpStream, request: &str) -> Value {
    stream.write_all(request.as_bytes()).unwrap();
    let head = read_through(stream, "\r\n\r\n");
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
    serde_json::from_reader(stream.take(length.parse().unwrap())).unwrap()
}

#[test]
fn a_connection_is_used_again_only_for_the_same_port_and_with_a_token() {
    let rig = configure(Rig::new(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = start_application(&ada);
    let (first, second) = (Preview::of(&ada, &session, 8000), Preview::of(&ada, &session, 8001));
    let mut stream = server.connect("");
    let mut get = |preview: &Preview, path: &str| {
        exchange(&mut stream, &preview.head(&format!("GET {path}"), ""))
    };
    get(&first, "/");
    eventually("a connection is used again", || get(&first, "/")["requests_on_connection"] != 1);
    assert_eq!(get(&first, "/once")["requests_on_connection"], 1);
    assert_eq!(get(&first.without_token(), "/")["code"], "unauthorized");
    assert_eq!(get(&second, "/")["port"], 8001);
    ada.post(&format!("{session}/pause"), json!({})).json(200);
    assert_eq!(get(&second, "/")["code"], "session-paused");
}

#[test]
fn visitors_are_limited_and_crowd_out_neither_the_api_nor_each_other() {
    let limits = "max_preview_connections = 2\nmax_total_preview_connections = 3\n\
                  max_connections = 2\nmax_anonymous_connections = 8";
    let rig = configure(Rig::new(), limits);
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let session = start_application(&ada);
    let (adas, bobs) =
        (Preview::of(&ada, &session, 8000), Preview::of(&bob, &start_application(&bob), 8000));
    ada.post(&format!("{session}/previews/8000"), json!({"public": true})).json(200);

    let strangers = [(); 2].map(|()| adas.without_token().socket(&server));
    let refusal = adas.get_as_stranger("/").error(429, "too-many-requests");
    assert!(refusal.contains("`max_preview_connections`"), "{refusal}");
    let mut invited = [&adas, &adas, &bobs].map(|preview| preview.socket(&server));
    let refusal = bobs.get("/").error(429, "too-many-requests");
    assert!(refusal.contains("`max_total_preview_connections`"), "{refusal}");

    let _silent: Vec<_> = (0..20).map(|_| server.connect("")).collect();
    ada.get(&session).json(200);
    for socket in &mut invited {
        socket.write_all(b"still here").unwrap();
        read_through(socket, "still here");
    }
    drop(strangers);
    eventually("there is room again", || adas.get_as_stranger("/").status == 200);
}
