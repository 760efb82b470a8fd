//! A job's own servers and the gate never get in each other's way.

use super::online_rig;
use crate::rig::Ran;

const LISTED: &str =
    "--allow ok.test --allow ok.test:80 --allow ok.test:7005 --allow ok.test:7000/udp";

/// `serve` listens on TCP and UDP and answers `own`. `outside` tries the real servers.
const SCRIPT: &str = "
import threading
def serve(host, port, reuses=0):
    family = socket.AF_INET6 if ':' in host else socket.AF_INET
    tcp, udp = socket.socket(family), socket.socket(family, socket.SOCK_DGRAM)
    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, reuses)
    tcp.bind((host, port)); tcp.listen(); udp.bind((host, port))
    def accept():
        while True: tcp.accept()[0].sendall(b'own')
    def receive():
        while True: udp.sendto(b'own', udp.recvfrom(999)[1])
    for work in accept, receive: threading.Thread(target=work, daemon=True).start()
def outside(host='ok.test'):
    print(reach(host), reach_udp(host), get(host, 'ok.test'), handshake(host, 'ok.test'))
ports = [53, 80, 443, 7000, 7005]
";
const OUTSIDE: &str = "11.0.0.1 UDP 200 tls\n";

#[test]
fn a_job_binds_any_port_before_it_uses_that_port_outside() {
    let rig = online_rig();
    for flags in [LISTED, "--internet"] {
        for host in ["0.0.0.0", "::"] {
            let script = format!(
                "{SCRIPT}
for port in ports: serve('{host}', port)
outside(); print({{try_('127.0.0.1', port) for port in ports for try_ in [reach, reach_udp]}})"
            );
            let seen = rig.python_with_sockets(flags, &script).ok();
            assert_eq!(seen, format!("{OUTSIDE}{{'own'}}\n"), "{flags}, {host}");
        }
    }
}

#[test]
fn a_job_binds_any_port_while_it_uses_that_port_outside() {
    let rig = online_rig();
    for flags in [LISTED, "--internet"] {
        for host in ["0.0.0.0", "::"] {
            let script = format!(
                "{SCRIPT}
outside(); held = [dial('ok.test', port) for port in [80, 443, 7005]]
for port in ports: serve('{host}', port, reuses=1)
outside(); print(reach('127.0.0.1'), reach_udp('127.0.0.1'))"
            );
            let seen = rig.python_with_sockets(flags, &script).ok();
            assert_eq!(seen, format!("{OUTSIDE}{OUTSIDE}own own\n"), "{flags}, {host}");
        }
    }
}

#[test]
fn a_closed_connection_leaves_its_port_free() {
    let rig = online_rig();
    // The gate's end of a connection closes just after the job's. TIME_WAIT would outlast these tries.
    let script = format!(
        "{SCRIPT}
outside(); exchange('ok.test', 7000)
for port in ports:
    for _ in range(1000):
        try: serve('0.0.0.0', port); break
        except OSError: time.sleep(0.01)
    print(reach('127.0.0.1', port))"
    );
    for flags in [LISTED, "--internet"] {
        let seen = rig.python_with_sockets(flags, &script).ok();
        assert_eq!(seen, format!("{OUTSIDE}{}", "own\n".repeat(5)), "{flags}");
    }
}

#[test]
fn a_jobs_server_never_answers_for_an_outside_address() {
    let rig = online_rig();
    let script = format!(
        "{SCRIPT}
for port in [7000, 7005, 9000]: serve('::', port)
for host in ['11.0.0.1', '2a00::1']:
    print(reach(host), reach_udp(host), reach(host, 9000), reach_udp(host, 9000))"
    );
    for (flags, expected) in [
        (
            "",
            format!("unreachable refused unreachable refused\n{}\n", ["unreachable"; 4].join(" ")),
        ),
        (LISTED, "refused refused refused refused\n".repeat(2)),
        ("--internet", "11.0.0.1 UDP refused refused\n2a00::1 UDP refused refused\n".into()),
    ] {
        assert_eq!(rig.python_with_sockets(flags, &script).ok(), expected, "{flags}");
    }
}

#[test]
fn binding_an_outside_address_fails() {
    let rig = online_rig();
    let script = format!(
        "{SCRIPT}
for host in ['11.0.0.1', '10.0.0.1', '2a00::1']:
    try: serve(host, 9000); print('bound')
    except OSError as error: print(failure(error))"
    );
    for flags in ["", LISTED, "--internet"] {
        let seen = rig.python_with_sockets(flags, &script).ok();
        assert_eq!(seen, "EADDRNOTAVAIL\n".repeat(3), "{flags}");
    }
}

#[test]
fn a_job_reaches_its_own_server_at_the_address_that_it_connects_from() {
    let script = format!(
        "{SCRIPT}
serve('0.0.0.0', 9000)
print(reach(dial('ok.test', 7005).getsockname()[0], 9000), reach(socket.gethostname(), 9000))"
    );
    assert_eq!(online_rig().python_with_sockets("--internet", &script).ok(), "own own\n");
}
