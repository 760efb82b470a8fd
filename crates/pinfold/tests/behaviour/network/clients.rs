//! Unmodified programs reach what is listed, and nothing else.

use std::io::Write;
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use super::{denials, online_rig};
use crate::rig::{Ran, Rig, outcome};

#[test]
fn clients_need_no_proxy_variables() {
    let script = r#"env | grep -i proxy; echo $COWBOY_NETWORK_POLICY
        env -i curl -sS https://ok.test http://ok.test
        python3 -c "import urllib.request as u; print(u.urlopen('https://ok.test').read())"
        NODE_EXTRA_CA_CERTS=/etc/ssl/certs/ca-certificates.crt node -e "fetch('https://ok.test').then(r => console.log(r.status))""#;
    let seen = online_rig().sh_with_tools("--allow ok.test --allow ok.test:80", script).ok();
    assert_eq!(seen, "allowlist\nhello\nhello\nb'hello\\n'\n200\n");
}

#[test]
fn oci_runtimes_and_an_ordinary_user_get_the_same_gate() {
    let script =
        "curl -sS https://ok.test && ! curl -sS https://other.test && ! curl -sS http://11.0.0.1";
    for runtime in ["runc", "crun"] {
        assert_eq!(
            Rig::under(runtime).online().sh_with_tools("--allow ok.test", script).ok(),
            "hello\n",
            "{runtime}"
        );
    }
    let ran =
        outcome(online_rig().pinfold_as_user("run --json --allow ok.test -- sh -c").arg(script));
    assert_eq!(denials(&ran).len(), 2);
    assert_eq!(ran.ok(), "hello\n");
}

#[test]
fn addresses_udp_and_job_files_work() {
    let rig = online_rig();
    let rules = "[{host: 11.0.0.1}, '[2a00::1]:80', 'six.test:80', {host: ok.test, port: 7000, protocol: UDP}]";
    rig.write("job.yaml", format!("network: {{mode: ALLOWLIST, egress_rules: {rules}}}"));
    let script = r#"curl -sS https://11.0.0.1 http://[2a00::1] http://six.test
        python3 -c "from socket import *; s = socket(type=SOCK_DGRAM); s.sendto(b'ping', ('ok.test', 7000)); print(s.recv(9))""#;
    assert_eq!(rig.sh_with_tools("-f job.yaml", script).ok(), "hello\nhello\nhello\nb'PING'\n");
}

#[test]
fn each_denial_is_listed_with_the_flag_that_permits_it() {
    let rig = online_rig();
    let script = "
print(exchange('other.test', 443), exchange('ok.test', 7005), exchange('11.0.0.2', 7005), exchange('10.0.0.1', 7005))
udp = socket.socket(type=socket.SOCK_DGRAM); udp.connect(('ok.test', 7000)); udp.send(b'x')
try: print(udp.recv(1))
except OSError: print('failed')";
    let denied = rig.python_with_sockets("--allow ok.test", script);
    let expected = [
        "ok.test:7000 NotListed --allow ok.test:7000/udp",
        "ok.test:7005 NotListed --allow ok.test:7005",
        "other.test NotListed --allow other.test",
        "10.0.0.1:7005 NotListed --allow 10.0.0.1:7005 --allow-private 10.0.0.1/32",
        "11.0.0.2:7005 NotListed --allow 11.0.0.2:7005",
    ];
    assert_eq!(denials(&denied), expected);
    let flags: Vec<_> =
        denied.network.denied.iter().filter_map(|denied| denied.flag.clone()).collect();
    assert_eq!(denied.ok(), "failed failed failed failed\nfailed\n");

    let permitted = rig.python_with_sockets(&flags.join(" "), script);
    assert!(denials(&permitted).is_empty());
    assert!(permitted.ok().ends_with(" 11.0.0.1 11.0.0.2 10.0.0.1\nb'X'\n"));
    let output =
        rig.pinfold("run --allow ok.test -- curl -s http://ok.test:8080").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("add --allow ok.test:8080\n"));
}

#[test]
fn bad_rules_are_refused() {
    let rig = online_rig();
    let too_many: String = (1..=4097).map(|n| format!("--allow {n}.many.test ")).collect();
    rig.write("job.toml", "[network]\nmode = 'none'\negress_rules = ['ok.test']");
    for (flags, code, words) in [
        ("--allow a.*.test", "invalid-job", "wildcard"),
        (&too_many, "limit-out-of-range", "at most 4096"),
        ("--allow 10.0.0.1", "egress-refused", "--allow-private 10.0.0.1/32"),
        ("--allow [::ffff:127.0.0.1]:80 --allow-private 10.0.0.0/8", "egress-refused", "127.0.0.1"),
        ("--allow ok.test --allow-private lan", "invalid-job", "10.1.0.0/16"),
        ("--allow ok.test --bandwidth 1T", "limit-out-of-range", "config.toml"),
        ("-f job.toml", "invalid-job", "line 2"),
        ("--allow localhost:11434 --inference :1", "gate-failed", "127.0.0.1:11434"),
    ] {
        let refused = rig.sh(flags, "echo ran");
        assert_eq!(refused.exit_status(), 125, "{flags}");
        assert_eq!(refused.stdout, "", "{flags}");
        assert!(refused.error(code).contains(words), "{flags}");
    }
    let (one_fewer, _) = too_many.rsplit_once("--allow").unwrap();
    rig.sh(one_fewer, "true").ok();
}

#[test]
fn inference_opens_one_port_and_nothing_else() {
    let script = "curl -sS localhost:11434
        for url in localhost:8080 11.0.0.1:8080 11.0.0.1:11434 ok.test; do curl -s $url; done; true";
    let rig = online_rig();
    for address in ["127.0.0.1:8080", "8080", "http://localhost:8080/"] {
        let ran = rig.sh_with_tools(&format!("--inference {address}"), script);
        assert_eq!(ran.usage.egress_bytes, Some(0));
        assert_eq!(ran.network.allowed[0].connections, 1);
        assert_eq!(denials(&ran).len(), 3);
        assert_eq!(ran.ok(), "hello\n");
    }
}

#[test]
fn nothing_connects_in_and_no_sandbox_reaches_another() {
    let rig = online_rig();
    let flags = "--allow ok.test:7005";
    let mut job = rig.start(
        flags,
        "httpd -p 9000 -h /etc && wget -qO hostname localhost:9000/hostname && ready; cat",
    );
    let attempt = "for host in 127.0.0.1 198.18.0.1 198.18.0.2; do curl -s -m 2 $host:9000/hostname; done; true";
    assert_eq!(rig.host("sh").args(["-c", attempt]).ok(), "");
    assert_eq!(rig.sh_with_tools(flags, attempt).ok(), "");
    job.outcome().ok();
}

#[test]
fn without_its_gate_a_job_has_no_network() {
    let rig = online_rig();
    let send = "echo data | timeout 2 nc 11.0.0.1 7000 >/dev/null";
    let mut job =
        rig.start("--allow 11.0.0.1:7000", &format!("{send}; ready; sleep 1; {send}; sleep 100"));
    // The gate stops with Pinfold, so only the first five bytes can arrive.
    job.signal(Signal::STOP);
    thread::sleep(Duration::from_secs(4));
    job.signal(Signal::KILL);
    job.child.wait().unwrap();
    assert_eq!(rig.read("counts.log"), "5\n");
}

#[test]
fn a_job_that_fails_for_want_of_a_network_is_pointed_to_allow() {
    let rig = online_rig();
    let warnings = |command: &str| {
        let output = rig.pinfold(&format!("run -- {command}")).output().unwrap();
        String::from_utf8(output.stderr).unwrap()
    };
    for rule in ["ok.test", "11.0.0.1:80"] {
        let said = warnings(&format!("curl -s {rule}"));
        assert!(said.contains("has none") && said.contains(&format!("--allow {rule}\n")), "{said}");
    }
    assert!(!warnings("false").contains("--allow"));
}

/// It needs no root and no tool, so `scripts/guest` runs it too.
#[test]
fn busybox_reaches_the_listed_port_and_no_other() {
    let listed = TcpListener::bind("127.0.0.1:0").unwrap();
    let unlisted = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listed.local_addr().unwrap().port();
    let unlisted_port = unlisted.local_addr().unwrap().port();
    for server in [listed, unlisted] {
        thread::spawn(move || server.accept().unwrap().0.write_all(b"hello\n"));
    }
    let flags = format!("--allow 127.0.0.1:{port} --allow-private 127.0.0.1/32");
    let ran = Rig::new().sh(&flags, &format!("nc 127.0.0.1 {unlisted_port}; nc 127.0.0.1 {port}"));
    assert_eq!(ran.network.allowed[0].bytes_received, 6);
    assert_eq!(ran.ok(), "hello\n");
}
