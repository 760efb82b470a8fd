//! Where `--publish` listens, and for how long.

use std::net::{SocketAddr, TcpListener};

use serde_json::{Value, json};

use super::ECHO;
use crate::rig::ports::{ask, is_free};
use crate::rig::rootless::ROOTLESS;
use crate::rig::{Ran, Rig, eventually};
use crate::server::client::{sh, with};
use crate::server::harness::{ServerRig, text};

/// A free port on a loopback address that no other test uses, so that none can take it meanwhile.
fn free_address(last_byte: u8) -> SocketAddr {
    TcpListener::bind(format!("127.0.20.{last_byte}:0")).unwrap().local_addr().unwrap()
}

#[test]
fn a_taken_port_is_refused_before_the_image_is_looked_for() {
    let rig = Rig::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let flags = format!("--image oci:missing:latest -p {}:80", address.port());
    assert!(rig.sh(&flags, "true").error("port-taken").contains(&address.to_string()));
    rig.pinfold(&format!("session new {flags}")).error("port-taken");
}

#[test]
fn a_foreign_address_and_a_privileged_port_are_refused_with_the_cure() {
    let rig = Rig::under(ROOTLESS).online();
    assert!(rig.sh("-p 192.0.2.77:8080:80", "true").error("invalid-job").contains("0.0.0.0"));
    assert!(rig.sh("-p 81:80", "true").error("invalid-job").contains("1024"));
}

#[test]
fn runsc_refuses_ports() {
    let rig = Rig::under("runsc");
    rig.sh("-p 0:80", "true").error("unsupported");
    let session = rig.session("");
    session.cli("forward @ 0:80").error("unsupported");
    assert_eq!(session.handle().connect(80).unwrap_err().code, "unsupported");
}

#[test]
fn a_port_works_under_crun() {
    let rig = Rig::under("crun");
    let session = rig.session("-p 0:8000");
    session.serve(ECHO, "8000");
    assert_eq!(ask(session.addresses()[0], b"hello").unwrap(), "hello");
}

#[test]
fn only_an_address_opens_a_port_beyond_loopback_and_neither_opens_a_way_out() {
    let rig = Rig::new().online();
    let session = rig.session("-p 7001:8000 -p 0.0.0.0:7002:8000 -p [::]:7002:8000");
    session.serve("echo page >index.html; httpd -p 8000", "8000");
    let fetch =
        |host: &str| rig.host("curl").args(["-sg", "--noproxy", "*", host]).output().unwrap();
    for host in ["127.0.0.1:7001", "127.0.0.2:7002", "[::1]:7002"] {
        assert_eq!(fetch(host).ok(), "page\n");
    }
    assert_eq!(fetch("127.0.0.2:7001").status.code(), Some(7));

    rig.host("curl").args(["-s", "--noproxy", "*", "ok.test"]).ok();
    assert_eq!(session.sh("", "wget -q -O - ok.test").exit_code, Some(1));
}

#[test]
fn a_fork_gets_a_free_port_and_a_later_start_the_same_one() {
    let rig = Rig::new();
    let address = free_address(1);
    let session = rig.session(&format!("--keep --disk 64M -p {address}:8000"));
    assert!(session.cli("ls").ok().contains(&format!(" {address}->8000\n")));
    let fork = session.fork();
    fork.serve("nc -ll -p 8000 -e echo fork", "8000");
    assert_eq!(ask(fork.addresses()[0], b"").unwrap(), "fork\n");
    assert!(fork.addresses()[0].ip() == address.ip() && fork.addresses() != [address]);

    session.stop("--now");
    let taken = TcpListener::bind(address).unwrap();
    session.cli("start @").error("port-taken");
    drop(taken);
    // Another test's child may hold a copy of that socket until it executes its program.
    eventually("the port is free", || session.cli("start @").output().unwrap().status.success());
    session.serve(ECHO, "8000");
    assert_eq!(ask(address, b"again").unwrap(), "again");
}

#[test]
fn a_job_in_steps_keeps_its_port_from_one_command_to_the_next() {
    let rig = Rig::new();
    let address = free_address(2);
    let commands = ["one", "two"].map(|word| format!("nc -l -p 8000 -e echo {word}"));
    rig.write("job.toml", format!("commands = {commands:?}\nnetwork.publish = ['{address}:8000']"));
    let mut run =
        rig.pinfold(&format!("run --json -f job.toml --timeout 1m --image {}", rig.busybox()));
    let outcome = std::thread::scope(|scope| {
        let job = scope.spawn(|| crate::rig::outcome(&mut run));
        for word in ["one\n", "two\n"] {
            eventually(word, || ask(address, b"").is_ok_and(|reply| reply == word));
        }
        job.join().unwrap()
    });
    assert_eq!(outcome.network.inbound[0].bytes_sent, 8);
    outcome.ok();
}

#[test]
fn a_server_shows_where_ports_are_and_frees_them_whatever_it_has_started_since() {
    let rig = ServerRig::new("");
    rig.write("home/config.toml", "[agents.ada]\npowers = ['local_images', 'publish']");
    let server = rig.serve();
    let ada = server.client("ada");
    let publishing = |host: &str| json!({"image": rig.busybox(), "network": {"publish": [format!("{host}:8000")]}});
    let address_in = |state: &Value| -> SocketAddr {
        text(&state["ports"][0]).strip_suffix(":8000").unwrap().parse().unwrap()
    };

    let job = ada.submit(with(sh("nc -l -p 8000 -e echo job"), publishing("127.0.20.3:0")));
    eventually("the port is open", || ada.get(&job).json(200)["ports"].is_array());
    let address = address_in(&ada.get(&job).json(200));
    ada.post("/v1/sessions", publishing(&address.to_string())).error(409, "port-taken");
    let session = ada.post("/v1/sessions", publishing("0")).json(201);
    assert_ne!(address_in(&session).port(), 0);

    eventually("the job answers", || ask(address, b"").is_ok_and(|reply| reply == "job\n"));
    ada.get(&format!("{job}?wait=true")).outcome().ok();
    assert!(is_free(address));
}
