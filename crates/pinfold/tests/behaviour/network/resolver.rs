//! How the gate uses the host's resolver: its search list, its failures, and a job that floods it.

use super::load::Talking;
use super::online_rig;
use crate::rig::Ran;

/// `look_up(numbers)` asks for a long name for each number, 32 at a time, and checks that each has an address.
const FLOOD: &str = r"
import socket
dns = socket.socket(type=socket.SOCK_DGRAM); dns.settimeout(30); dns.connect(('198.18.0.1', 53))
def look_up(numbers):
    for start in range(0, len(numbers), 32):
        batch = numbers[start:start + 32]
        for number in batch: dns.send(b'id\1\0\0\1\0\0\0\0\0\0\x3c%060d\4many\4test\0\0\1\0\1' % number)
        for _ in batch: assert dns.recv(512)[7] == 1";

#[test]
fn only_a_listed_name_is_tried_under_the_hosts_search_list() {
    let rig = online_rig();
    rig.write("resolv.conf", "search office.test\nnameserver 11.0.0.53\n");
    rig.expect_answers("--internet", &[("A wiki", "NXDOMAIN"), ("A missing.test", "NXDOMAIN")]);
    let asked = rig.names_asked();
    assert!(!asked.iter().any(|name| name.contains("office")), "{asked:?}");
    let script = "print(exchange('wiki', 7005))";
    assert_eq!(rig.python_with_sockets("--allow wiki:7005", script).ok(), "11.0.0.8\n");
}

#[test]
fn a_dead_resolver_fails_a_lookup_and_is_named() {
    let rig = online_rig();
    // The first is a local resolver that has stopped. No machine has the second address.
    for (server, flags, cause) in [
        ("127.0.0.53", "--allow ok.test", "Connection refused"),
        ("127.0.0.53", "--internet", "Connection refused"),
        ("11.0.1.99", "--allow *.test", "timed out"),
    ] {
        rig.write("resolv.conf", format!("nameserver {server}\n"));
        let ran = rig.dig(flags, &["A ok.test"]);
        let error = ran.network.allowed[0].error.clone().unwrap();
        assert!([server, cause, "/etc/resolv.conf"].iter().all(|it| error.contains(it)), "{error}");
        assert_eq!(ran.ok(), "SERVFAIL\n");
    }
    // This client gives up before the gate does.
    let ran = rig.shell("run --allow ok.test -- timeout 2 nslookup ok.test");
    let printed = String::from_utf8(ran.stderr).unwrap();
    assert!(printed.contains("could not reach ok.test: "), "{printed}");
    assert!(printed.contains("/etc/resolv.conf"), "{printed}");
}

#[test]
fn behind_a_proxy_a_dead_resolver_is_no_failure() {
    let rig = online_rig();
    rig.write("resolv.conf", "nameserver 11.0.1.99\n");
    rig.write("home/config.toml", "[network]\nproxy = 'http://10.0.0.1:3128'");
    // apt asks this before each download.
    let ran = rig.dig("--allow ok.test:80", &["SRV _http._tcp.ok.test"]);
    assert_eq!(ran.network.allowed, []);
    assert_eq!(ran.ok(), "NOERROR\n");
}

#[test]
fn a_second_name_server_stands_in_for_a_dead_one() {
    let rig = online_rig();
    for dead in ["11.0.0.1", "11.0.1.99"] {
        rig.write("resolv.conf", format!("nameserver {dead}\nnameserver 11.0.0.53\n"));
        rig.expect_answers("--internet", &[("MX zone.test", "NOERROR 10 mail.zone.test.")]);
    }
}

#[test]
fn lookups_are_paced_by_the_bandwidth_cap() {
    // Each is two queries of 88 bytes, and an answer of 104. Together they are over two seconds' worth.
    let script = format!("{FLOOD}\nlook_up(range(128))");
    let ran = online_rig().python("--internet --bandwidth 10K", &script);
    assert!(ran.usage.duration_ms.unwrap() > 2000);
    ran.ok();
}

#[test]
fn a_flood_of_names_takes_bounded_memory_and_spares_those_in_use() {
    let script = format!(
        "{FLOOD}
address = socket.gethostbyname('ok.test')
for step in range(4):
    look_up(range(step * 2500, (step + 1) * 2500))
    print(socket.create_connection((address, 7005)).recv(99).decode(), flush=True); input()"
    );
    let rig = online_rig();
    let flags = "-i --image host --timeout 140s --internet";
    let mut job = Talking::start(&mut rig.command(flags, &["python3", "-c", &script]));
    let mut memory = Vec::new();
    for step in 0..4 {
        if step > 0 {
            job.resume();
        }
        assert_eq!(job.line(), "11.0.0.1");
        memory.push(job.anonymous_memory());
    }
    // The answers' cache is full after the first step. The table of made-up addresses, at 200 bytes a name, is not.
    assert!(memory[3] < memory[0] + 2560, "{memory:?} KiB");
    job.finish();
}
