//! DNS: what resolves, what leaves the machine, and how long an address is kept.

use std::thread;

use super::{denials, online_rig};
use crate::rig::Ran;
use crate::rig::image::{Image, Layer};

#[test]
fn only_listed_names_resolve_and_no_other_query_leaves() {
    let rig = online_rig();
    let script = "for name in OK.test. from-hosts.test other.test data.ok.test; do getent hosts $name >/dev/null && echo $name; done
        busybox nslookup -type=txt leak.test; busybox nslookup leak.test 11.0.0.53; getent hosts 11.0.0.1
        curl -sS from-hosts.test";
    let seen = rig
        .sh_with_tools(
            "--allow ok.test --allow from-hosts.test:80 --allow api.test",
            &format!("({script}) | grep -xE '[a-zA-Z.-]+'"),
        )
        .ok();
    assert_eq!(seen, "OK.test.\nfrom-hosts.test\nhello\n");
    // The gate asks once for each address family.
    assert_eq!(rig.names_asked(), ["ok.test", "ok.test"]);
}

#[test]
fn aaaa_is_empty_and_both_c_libraries_connect_at_once() {
    let rig = online_rig();
    let source = r#"#include <netdb.h>
        #include <unistd.h>
        int main(void) {
            struct addrinfo *found, hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_ADDRCONFIG};
            char reply[8];
            if (!getaddrinfo("other.test", "7005", &hints, &found) || getaddrinfo("ok.test", "7005", &hints, &found)) return 1;
            int fd = socket(found->ai_family, SOCK_STREAM, 0);
            return connect(fd, found->ai_addr, found->ai_addrlen) || write(1, reply, read(fd, reply, 8)) < 0;
        }"#;
    rig.write("bin/client.c", source);
    rig.shell("cd bin && musl-gcc -static client.c -o musl && gcc client.c -o glibc").ok();
    for program in ["/mnt/musl", "/mnt/glibc"] {
        let ran = rig.sh_with_tools("--allow ok.test:7005 --bind bin:/mnt", program);
        assert!(ran.usage.duration_ms.unwrap() < 2000, "{program} waited for a timeout");
        assert_eq!(ran.ok(), "11.0.0.1");
    }
    // This AAAA query goes over TCP, to cover that too. The reply's code is 0, and it has no answers.
    let script = r"reply = exchange('198.18.0.1', 53, b'\0\x19id\1\0\0\1\0\0\0\0\0\0\2ok\4test\0\0\x1c\0\1'); print(ord(reply[5]) & 15, ord(reply[9]))";
    assert_eq!(rig.python_with_sockets("--allow ok.test", script).ok(), "0 0\n");
}

#[test]
fn aliases_are_followed_and_open_nothing_else() {
    let script = "curl -sS https://alias.test https://hop.scripted.test; curl -s https://other.cdn.test https://b.cdn.test; true";
    let ran = online_rig().sh_with_tools("--allow alias.test --allow hop.scripted.test", script);
    assert_eq!(denials(&ran).len(), 2);
    assert_eq!(ran.ok(), "hello\nhello\n");
}

#[test]
fn a_name_with_a_private_address_needs_the_operators_word() {
    let rig = online_rig();
    let flags = "--allow private.test:7005 --allow loopback.test:7005 --allow mapped.test:7005 --allow mixed.test:7005 --allow localhost:7005";
    // The last three skip DNS, and go straight to where the names are served.
    let script = "print(*[exchange(host, 7005) for host in ['private.test', 'loopback.test', 'mapped.test', 'mixed.test', 'localhost', '198.18.0.2', '198.18.0.5']])";
    let ran = rig.python_with_sockets(flags, script);
    assert_eq!(denials(&ran)[3], "mixed.test:7005 PrivateAddress --allow-private fd00::1/128");
    assert_eq!(ran.ok().trim(), ["failed"; 7].join(" "));
    let ran = rig.python_with_sockets(&format!("{flags} --allow-private 10.0.0.0/8"), script);
    assert_eq!(ran.ok(), "10.0.0.1 failed 10.0.0.1 failed failed failed 10.0.0.1\n");
    assert_eq!(
        rig.python_with_sockets(
            "--allow localhost:7005 --allow-private 127.0.0.1",
            "print(exchange('localhost', 7005))"
        )
        .ok(),
        "127.0.0.1\n"
    );
}

#[test]
fn listing_one_of_this_machines_own_addresses_needs_the_operators_word() {
    let rig = online_rig();
    for (rule, range) in [
        ("11.0.1.1:7005", "11.0.1.1/32"),
        ("11.0.1.1:7000/udp", "11.0.1.1/32"),
        ("[::ffff:11.0.1.1]:7005", "11.0.1.1/32"),
        ("[64:ff9b::11.0.1.1]:7005", "11.0.1.1/32"),
        ("[2a00:1::1]:80", "2a00:1::1/128"),
        // No interface has this one: a route makes its whole range local.
        ("11.0.2.7:7005", "11.0.2.7/32"),
    ] {
        let refusal = rig.sh(&format!("--allow {rule}"), "true").error("egress-refused");
        assert!(refusal.contains(&format!("--allow-private {range}")), "{refusal}");
    }
    let flags = "--allow 11.0.2.7:7005 --allow-private 11.0.2.7";
    assert_eq!(
        rig.python_with_sockets(flags, "print(exchange('11.0.2.7', 7005))").ok(),
        "11.0.2.7\n"
    );
}

#[test]
fn a_name_that_leads_to_this_machine_needs_the_operators_word() {
    let rig = online_rig();
    let flags = "--allow own.test:7005 --allow own.test:7000/udp --allow own6.test:80 --allow own-nat64.test:7005";
    // These skip DNS, and go straight to where the names are served.
    let script = r"
udp = socket.socket(type=socket.SOCK_DGRAM); udp.sendto(b'udp', ('198.18.0.3', 7000))
print(exchange('198.18.0.3', 7005), exchange('198.18.0.4', 80, b'HEAD / HTTP/1.1\r\nHost: own6.test\r\n\r\n')[9:12])";
    let ran =
        rig.python_with_sockets(flags, &format!("{script}; exchange('own-nat64.test', 7005)"));
    let denied = denials(&ran);
    for expected in [
        "own.test:7000 PrivateAddress --allow-private 11.0.1.1/32",
        "own.test:7005 PrivateAddress --allow-private 11.0.1.1/32",
        "own6.test:80 PrivateAddress --allow-private 2a00:1::1/128",
        "own-nat64.test:7005 PrivateAddress --allow-private 11.0.1.1/32",
    ] {
        assert!(denied.iter().any(|denial| denial == expected), "{denied:?}");
    }
    assert_eq!(ran.usage.egress_bytes, Some(0));
    assert_eq!(ran.ok(), "failed 403\n");

    let flags = format!("{flags} --allow-private 11.0.1.1 --allow-private 2a00:1::1");
    let ran = rig.python_with_sockets(&flags, &format!("{script}; print(udp.recv(9))"));
    assert_eq!(ran.ok(), "11.0.1.1 200\nb'UDP'\n");
}

#[test]
fn a_rotating_name_breaks_no_connection() {
    let script = "
download = dial('rotate.scripted.test', 7003); download.sendall(b'GET /slow HTTP/1.0\\r\\n\\r\\n')
cached, seen = socket.gethostbyname('rotate.scripted.test'), set()
for _ in range(50):
    seen.add(exchange('rotate.scripted.test', 7005)); time.sleep(0.15)
print(seen, exchange(cached, 7005), download.makefile().read()[-10:])";
    let seen = online_rig()
        .python_with_sockets(
            "--allow rotate.scripted.test:7003 --allow rotate.scripted.test:7005",
            script,
        )
        .ok();
    assert_eq!(seen, "{'11.0.0.2'} 11.0.0.2 xxxxxxxxxx\n");
}

#[test]
fn a_pin_is_refreshed_after_a_minute_and_checked_again() {
    let rig = online_rig();
    let listed = "
hosts = [socket.gethostbyname(name + '.scripted.test') for name in ['moved', 'rebind']]
held = dial(hosts[0], 7000); held.sendall(b'abc')
for pause in [0, 55, 6]:
    time.sleep(pause); print(*[exchange(host, 7005) for host in hosts])
held.shutdown(socket.SHUT_WR); assert held.recv(1) == b'3'";
    let flags = "--allow moved.scripted.test:7000 --allow moved.scripted.test:7005 --allow rebind.scripted.test:7005";
    let unlisted = "
host = socket.gethostbyname('turn.scripted.test')
print(reach(host)); time.sleep(61); print(reach(host), reach_udp(host))";
    // The two jobs share the wait.
    let (listed, unlisted) = thread::scope(|scope| {
        let unlisted = scope.spawn(|| rig.python_with_sockets("--internet", unlisted));
        (rig.python_with_sockets(flags, listed), unlisted.join().unwrap())
    });
    assert_eq!(
        denials(&listed),
        ["rebind.scripted.test:7005 PrivateAddress --allow-private 10.0.0.1/32"]
    );
    assert_eq!(listed.ok(), "11.0.0.2 11.0.0.2\n11.0.0.2 11.0.0.2\n11.0.0.3 failed\n");
    assert_eq!(unlisted.ok(), "11.0.0.2\nrefused refused\n");
}

#[test]
fn a_host_that_cannot_be_reached_is_no_denial() {
    let ran = online_rig().python_with_sockets(
        "--allow missing.test --allow ok.test:1",
        "print(exchange('missing.test', 443), exchange('ok.test', 1))",
    );
    let errors: Vec<_> =
        ran.network.allowed.iter().map(|allowed| allowed.error.clone().unwrap()).collect();
    assert!(errors[0].contains("does not resolve"), "{errors:?}");
    assert!(errors[1].contains("refused"), "{errors:?}");
    assert!(denials(&ran).is_empty());
    assert_eq!(ran.ok(), "failed failed\n");
}

#[test]
fn an_image_with_a_dangling_resolv_conf_or_no_etc_resolves_a_listed_name() {
    let rig = online_rig();
    let dangling = Layer::new().symlink("etc/resolv.conf", "/run/none/resolv.conf");
    for image in [&Image::busybox().layer(dangling).save(&rig.path("image")), rig.busybox()] {
        let flags = format!("--image {image} --allow ok.test:80");
        assert_eq!(rig.sh(&flags, "wget -qO- http://ok.test").ok(), "hello\n");
    }
}
