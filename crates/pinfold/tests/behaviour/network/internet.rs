//! `--internet` reaches every public address and no other, and keeps secrets, caps and the record.

use super::{allowed, denials, online_rig};
use crate::rig::{Ran, eventually};

#[test]
fn any_public_host_is_reached_by_name_or_number() {
    let script = "
for host in ['ok.test', 'alias.test', 'six.test', '11.0.0.5', '::ffff:11.0.0.5', '2a00::5']:
    print(reach(host), reach_udp(host))";
    let ran = online_rig().python_with_sockets("--internet", script);
    assert_eq!(denials(&ran), [""; 0]);
    let reached = ["11.0.0.1", "11.0.0.1", "2a00::1", "11.0.0.5", "11.0.0.5", "2a00::5"];
    assert_eq!(ran.ok(), reached.map(|address| format!("{address} UDP\n")).concat());
}

#[test]
fn one_udp_socket_tells_its_servers_apart() {
    let script = "
udp = socket.socket(type=socket.SOCK_DGRAM); udp.settimeout(20)
for server in [('11.0.0.1', 7000), ('11.0.0.5', 7000), ('11.0.0.1', 443)] * 2:
    data = b'x' * 60000 + repr(server).encode()
    udp.sendto(data, server); assert udp.recvfrom(65536) == (data.upper(), server)";
    online_rig().python_with_sockets("--internet", script).ok();
}

#[test]
fn ports_80_and_443_are_not_inspected() {
    let script = r"
print(get('ok.test', 'other.test'), handshake('ok.test', 'other.test'), handshake('11.0.0.1', 'ok.test'))
print(exchange('ok.test', 443, b'GET / HTTP/1.0\r\n\r\n')[9:12], reach_udp('ok.test', 443))";
    let ran = online_rig().python_with_sockets("--internet", script);
    assert_eq!(denials(&ran), [""; 0]);
    assert_eq!(ran.ok(), "200 tls tls\n400 UDP\n");
}

#[test]
fn connect_fails_for_a_closed_port_and_a_lookup_for_a_missing_name() {
    let script = "
print(reach('ok.test', 1), reach('11.0.0.1', 1), reach('2a00::1', 1), reach('2a00::1', 443), reach('missing.test'))
print(reach_udp('ok.test', 1), reach_udp('2a00::1', 1))";
    let ran = online_rig().python_with_sockets("--internet", script);
    assert_eq!(denials(&ran), [""; 0]);
    assert_eq!(ran.ok(), "refused refused refused refused unknown\nrefused refused\n");
}

#[test]
fn many_closed_ports_give_few_warnings() {
    let script = "for port in $(seq 30); do nc ok.test $port 2>/dev/null; done; true";
    let output = online_rig().command("--internet", &["sh", "-c", script]).output().unwrap();
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert_eq!(warnings.matches("could not reach ok.test:").count(), 10, "{warnings}");
    assert!(warnings.contains("see `network.allowed`"), "{warnings}");
}

#[test]
fn a_client_moves_on_from_a_dead_address_to_the_next() {
    let flags = "--resolve ok.test:443:[2a00::1],11.0.0.1";
    let ran =
        online_rig().sh_with_tools("--internet", &format!("curl -sS {flags} https://ok.test"));
    assert_eq!(ran.ok(), "hello\n");
}

#[test]
fn private_ranges_and_this_machine_are_off_limits_by_number() {
    let rig = online_rig();
    let script = "
for host in ['10.0.0.1', '::ffff:10.0.0.1', 'fd00::1', '11.0.1.1', '::ffff:11.0.1.1']:
    print(reach(host), reach_udp(host))
print(reach('11.0.2.7'), reach('2a00:1::1'))";
    let ran = rig.python_with_sockets("--internet", script);
    let mut flags: Vec<_> = ran.network.denied.iter().filter_map(|one| one.flag.clone()).collect();
    flags.dedup();
    let ranges = ["10.0.0.1/32", "11.0.1.1/32", "11.0.2.7/32", "2a00:1::1/128", "fd00::1/128"];
    assert_eq!(flags, ranges.map(|range| format!("--allow-private {range}")));
    assert_eq!(ran.usage.egress_bytes, Some(0));
    assert_eq!(ran.ok(), "refused refused\n".repeat(6));

    let permitted = rig.python_with_sockets(&format!("--internet {}", flags.join(" ")), script);
    let expected = "10.0.0.1 UDP\n10.0.0.1 UDP\nfd00::1 UDP\n11.0.1.1 UDP\n11.0.1.1 UDP\n";
    assert_eq!(permitted.ok(), format!("{expected}11.0.2.7 2a00:1::1\n"));
}

#[test]
fn nat64_forms_of_private_addresses_are_off_limits() {
    let script = "print(reach('64:ff9b::10.0.0.1'), reach('64:ff9b::11.0.1.1'))";
    let ran = online_rig().python_with_sockets("--internet", script);
    let expected = [
        "64:ff9b::a00:1:7005 PrivateAddress --allow-private 10.0.0.1/32",
        "64:ff9b::b00:101:7005 PrivateAddress --allow-private 11.0.1.1/32",
    ];
    assert_eq!(denials(&ran), expected);
    assert_eq!(ran.ok(), "refused refused\n");
}

#[test]
fn private_ranges_and_this_machine_are_off_limits_by_name() {
    let rig = online_rig();
    let names = ["loopback", "mapped", "mixed", "nat64", "own-nat64", "own", "own6", "private"];
    let script = format!("print(*[reach(name + '.test') for name in {names:?}])");
    let ran = rig.python_with_sockets("--internet", &script);
    let denied = denials(&ran);
    assert_eq!(denied.len(), names.len(), "{denied:?}");
    for (denial, name) in denied.iter().zip(names) {
        let is_private = denial.contains(" PrivateAddress --allow-private ");
        assert!(is_private && denial.starts_with(&format!("{name}.test")), "{denial}");
    }
    assert_eq!(ran.ok().trim(), ["unknown"; 8].join(" "));

    let script = "print(reach('private.test'), reach('own.test'))";
    let ran = rig.python_with_sockets("--internet --allow-private 10.0.0.0/8", script);
    assert_eq!(ran.ok(), "10.0.0.1 unknown\n");
}

#[test]
fn loopback_is_the_sandboxs_own() {
    // This machine has a server on that port, at every address.
    let script = "print(*map(reach, ['127.0.0.1', '127.0.0.2', '::1', '0.0.0.0', 'localhost']))";
    let ran = online_rig().python_with_sockets("--internet --allow-private 127.0.0.0/8", script);
    assert_eq!(denials(&ran), [""; 0]);
    assert_eq!(ran.ok().trim(), ["refused"; 5].join(" "));
}

#[test]
fn a_secret_goes_only_to_its_host() {
    let rig = online_rig();
    rig.set_secret("key", "a-long-value");
    // All three are one server, which repeats the header.
    let script = r#"for host in api.test a.wild.test; do curl -sS -H "X-Api-Key: $KEY" https://$host/echo; done
        curl -s -H "X-Api-Key: $KEY" --connect-to api.test:443:a.wild.test:443 https://api.test/echo; true"#;
    for flags in ["--internet", "--allow *.test"] {
        rig.write("web.log", "");
        let seen = rig.sh_with_tools(&format!("{flags} --secret KEY=key@api.test"), script).ok();
        assert!(seen.starts_with(" ************\n pinfold-secret-"), "{flags}: {seen}");
        assert!(!seen.contains("a-long-value"), "{flags}: {seen}");
        let log = rig.read("web.log");
        let with_secret: Vec<_> = log.lines().filter(|line| line.contains("a-long")).collect();
        assert_eq!(with_secret, ["https api.test /echo - a-long-value -"], "{flags}");
    }
}

#[test]
fn bandwidth_is_shared_by_every_host() {
    let rig = online_rig();
    let script = "curl -sS -r 1-524288 -o a https://a.wild.test/large & curl -sS -r 1-524288 -o b https://b.wild.test/large
        wait; cat a b | wc -c";
    for flags in ["--internet", "--allow *.wild.test"] {
        let ran = rig.sh_with_tools(&format!("{flags} --bandwidth 1M"), script);
        assert!(ran.usage.duration_ms.unwrap() > 850, "{flags}");
        assert_eq!(ran.ok(), "1048576\n");
    }
}

#[test]
fn datagrams_that_wait_for_bandwidth_do_not_hold_up_dns() {
    // This is a minute's worth, and the resolver gives up after 10 s.
    let script = "
socket.socket(type=socket.SOCK_DGRAM).sendto(bytes(61000), ('11.0.0.1', 7000))
socket.gethostbyname('ok.test')";
    online_rig().python_with_sockets("--internet --allow ok.test --bandwidth 1K", script).ok();
}

#[test]
fn the_gate_keeps_an_idle_connection_alive() {
    let rig = online_rig();
    let session = rig.session("--internet");
    session.command("-d", "sleep 100 | nc ok.test 7001").ok();
    let sockets = || rig.host("ss").args(["-Htno", "dport = 7001"]).ok();
    eventually("the gate's socket has a timer", || sockets().contains("keepalive"));
}

#[test]
fn the_connection_cap_is_shared_by_every_host() {
    let rig = online_rig();
    let script = "
held = [dial(f'n{n}.many.test', 7001) for n in range(3)]
print(*[peer.recv(4).decode() for peer in held], reach('n3.many.test', 7001))
held[0].close(); print(reach('n4.many.test', 7001))";
    for flags in ["--internet", "--allow *.many.test:7001"] {
        let ran = rig.python_with_sockets(&format!("{flags} --connections 3"), script);
        assert_eq!(denials(&ran), ["n3.many.test:7001 TooManyConnections -"], "{flags}");
        assert_eq!(ran.ok(), "open open open refused\nopen\n", "{flags}");
    }
}

#[test]
fn attempts_that_the_job_gave_up_on_do_not_use_up_the_cap() {
    let rig = online_rig();
    rig.outside("ip").args(["route", "add", "blackhole", "11.0.9.0/24"]).ok();
    rig.host("ip").args(["route", "add", "11.0.9.0/24", "via", "11.0.1.2"]).ok();
    let script = "
for n in [1, 2]:
    try: socket.create_connection((f'11.0.9.{n}', 7005), 0.8)
    except OSError as error: print(failure(error))
time.sleep(1); print(reach('ok.test'))";
    let ran = rig.python_with_sockets("--internet --connections 2", script);
    assert_eq!(ran.ok(), "timeout\ntimeout\n11.0.0.1\n");
}

#[test]
fn the_record_names_hosts_and_counts_their_bytes() {
    let script = "
for host, size in [('ok.test', 1000), ('other.test', 20), ('ok.test', 300), ('11.0.0.1', 4)]:
    exchange(host, 7000, bytes(size))
reach_udp('ok.test'); socket.gethostbyname('api.test')";
    let ran = online_rig().python_with_sockets("--internet", script);
    let expected = [
        "ok.test:7000/Tcp 2 1300 7",
        "ok.test:7000/Udp 1 3 3",
        "other.test:7000/Tcp 1 20 2",
        "11.0.0.1:7000/Tcp 1 4 1",
    ];
    assert_eq!(allowed(&ran), expected);
    assert_eq!(ran.usage.egress_bytes, Some(1327));
    assert!(!ran.network.truncated);
}

#[test]
fn the_record_is_bounded_and_the_total_stays_exact() {
    let rig = online_rig();
    let script = "for n in range(1200): assert exchange(f'n{n}.many.test', 7000, b'abc') == '3'";
    for flags in ["--internet", "--allow *.many.test:7000"] {
        let ran = rig.python_with_sockets(flags, script);
        assert!((256..1200).contains(&ran.network.allowed.len()), "{flags}");
        assert!(ran.network.truncated, "{flags}");
        assert_eq!(ran.usage.egress_bytes, Some(3600), "{flags}");
        ran.ok();
    }
}

#[test]
fn a_job_file_opens_the_internet_and_denies_hosts() {
    let rig = online_rig();
    rig.write("job.toml", "[network]\ninternet = true\ndeny = ['apart.test', '11.0.0.6/32']");
    let script = "print(*map(reach, ['ok.test', 'apart.test', '11.0.0.6']))";
    assert_eq!(rig.python_with_sockets("-f job.toml", script).ok(), "11.0.0.1 unknown refused\n");
}
