//! A session's files.

use std::io::Read;
use std::process::Stdio;

use pinfold_model::Digest;
use serde_json::json;

use super::client::Reply;
use super::harness::ServerRig;
use crate::rig::{Ran, eventually};

#[test]
fn an_uploaded_file_is_the_jobs_own() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let (file, bytes) =
        (format!("{session}/files?path=a/b/f"), Vec::from_iter(0..=255).repeat(4000));
    let written = ada.send("PUT", &format!("{file}&mode=750"), &bytes).json(200);
    assert_eq!((&written["size_bytes"], &written["mode"]), (&json!(bytes.len()), &json!(0o750)));
    assert!(ada.get(&file).body == bytes);
    let line = "sha256sum <a/b/f && echo more >>a/b/f && touch a/b/g && rm -r a";
    assert!(ada.exec(&session, line).ok().starts_with(&Digest::of(bytes).hex()));
    ada.get(&file).error(404, "file-not-found");
}

#[test]
fn parts_are_read_and_written() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let files = format!("{}/files", ada.session());
    let file = format!("{files}?path=f");
    ada.send("PUT", &file, "0123456789").json(200);
    ada.send("PUT", &format!("{file}&offset=2"), "ab").json(200);
    for (query, bytes) in [
        ("", "01ab456789"),
        ("&offset=3&length=2", "b4"),
        ("&offset=8&length=9", "89"),
        ("&offset=99", ""),
    ] {
        assert_eq!(ada.get(&format!("{file}{query}")).text(200), bytes);
    }
    let ranged = |range| Reply::of(ada.curl("GET", &file).args(["--range", range]));
    let part = ranged("-3");
    assert_eq!((&*part.text(206), part.header("content-range")), ("789", Some("bytes 7-9/10")));
    ranged("10-").error(416, "invalid-range");
    let mut put = ada.curl("PUT", &file);
    let put = Reply::of(put.args(["-H", "Content-Range: bytes 0-1/10", "-d", "xy"]));
    assert!(put.error(400, "invalid-request").contains("`offset`"));
    ada.send("PUT", &file, "").json(200);
    assert_eq!(ada.get(&file).text(200), "");
    assert!(ada.get(&format!("{files}?path=/proc/version")).text(200).starts_with("Linux"));
}

#[test]
fn files_are_listed_described_moved_and_removed() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let ask = |method, rest: &str| ada.send(method, &format!("{session}/files{rest}"), "");
    ask("POST", "/mkdir?path=d/a..b%20%26").text(204);
    ask("POST", "/move?from=d&to=e").text(204);
    assert_eq!(ask("GET", "/list?path=e").json(200)[0]["name"], "a..b &");
    rig.write("host-only", "the host's");
    ada.exec(&session, &format!("ln -s e in; ln -s {} out", rig.path("host-only").display())).ok();
    assert_eq!(ask("GET", "/stat?path=in").json(200)["link_target"], "e");
    assert_eq!(ask("GET", "/stat?path=in&follow=true").json(200)["kind"], "folder");
    ask("GET", "?path=out").error(404, "file-not-found");
    ask("GET", "?path=e").error(409, "file-conflict");
    ask("GET", "?path=../f").error(400, "invalid-path");
    ask("PUT", "?path=/usr/f").error(403, "file-denied");
    ask("PUT", "?path=%FF").error(400, "invalid-request");
    ask("PUT", "?path=f&mode=9").error(400, "invalid-request");
    ask("DELETE", "?path=e").error(409, "file-conflict");
    ask("DELETE", "?path=e&recursive=true").text(204);
    ask("GET", "/stat?path=e").error(404, "file-not-found");
}

#[test]
fn a_failed_upload_leaves_the_old_file() {
    let rig = ServerRig::new("max_upload = '1K'");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let file = format!("{session}/files?path=f");
    ada.send("PUT", &file, "old").json(200);
    let streams = |count| ada.get("/metrics").text(200).contains(&format!("streams_open {count}"));
    for (header, start) in
        [("Content-Length: 9", "new"), ("Transfer-Encoding: chunked", "3\r\nnew\r\n")]
    {
        let upload = server.connect(&(ada.head("PUT", &file, header) + start));
        eventually("it starts", || streams(1));
        drop(upload);
        eventually("it ends", || streams(0));
    }
    let large =
        ada.head("PUT", &file, "Transfer-Encoding: chunked") + "800\r\n" + &"a".repeat(0x800);
    Reply::read(server.connect(&large)).error(413, "body-too-large");
    assert_eq!(ada.exec(&session, "cat f").ok(), "old");
}

#[test]
fn a_download_that_is_cut_short_is_an_error() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = ada.session();
    let shrink = || drop(ada.exec(&session, "truncate -s 1 f").ok());
    let stop = || drop(ada.send("DELETE", &session, "").text(204));
    for cut in [&shrink as &dyn Fn(), &stop] {
        ada.exec(&session, "truncate -s 200M f").ok();
        let mut curl = ada.curl("GET", &format!("{session}/files?path=f"));
        let mut curl = curl.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        curl.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        cut();
        assert_eq!(curl.wait_with_output().unwrap().status.code(), Some(18));
    }
}
