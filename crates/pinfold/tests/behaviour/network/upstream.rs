//! The gate goes through an upstream proxy: a real Squid or tinyproxy, at a private address.

use pinfold::Outcome;

use super::{denials, online_rig};
use crate::rig::{Ran, Rig, eventually, outcome};

const PASSWORD: &str = "pass-7c1e";
/// `me:pass-7c1e` in base64.
const LOGIN: &str = "bWU6cGFzcy03YzFl";
const PROXY: &str = "http://me:pass-7c1e@10.0.0.1:3128";

/// Debian's default rules for ports, and a login.
const SQUID: &str = "
http_port 3128
auth_param basic program /usr/lib/squid/basic_ncsa_auth /dev/shm/passwords
acl SSL_ports port 443
acl users proxy_auth REQUIRED
acl numbers url_regex ^11.0.0.5
http_access deny CONNECT !SSL_ports
http_access deny numbers
http_access allow users
http_access deny all
logformat short %rm %ru %>Hs
access_log stdio:/dev/shm/proxy.log short
buffered_logs off
cache_log /dev/null
cache deny all
pid_filename none
pinger_enable off
visible_hostname proxy
";
const TINYPROXY: &str = "
Port 3128
BasicAuth me pass-7c1e
LogFile \"/dev/shm/proxy.log\"
LogLevel Connect
";

impl Rig {
    /// The proxy has a resolver of its own, and also knows `far.test` and `wiki.internal`.
    fn start_proxy(&self, settings: &str, program: &str) {
        self.write("proxy/settings", settings);
        self.write("proxy/resolv.conf", "nameserver 11.0.0.53\n");
        self.write("proxy/hosts", "11.0.0.1 far.test wiki.internal intranet\n");
        let script = format!(
            "chmod 777 proxy; mount --bind proxy /dev/shm; cd /dev/shm
            mount --bind resolv.conf /etc/resolv.conf; mount --bind hosts /etc/hosts
            echo me:$(openssl passwd -5 {PASSWORD}) >passwords
            PATH=$PATH:/usr/sbin exec {program} /dev/shm/settings"
        );
        self.write("proxy/start", script);
        self.serve_outside("unshare --mount sh -e proxy/start", 3128);
    }

    /// Leaves this machine a way to the proxy and the resolver, and to no server.
    fn cut_direct_route(&self) {
        let script = "ip route del 11.0.0.0/24; ip route add 11.0.0.53 via 11.0.1.2; ip -6 address flush host";
        self.host("sh").args(["-ec", script]).ok();
    }

    fn sh_behind(&self, variables: &[(&str, &str)], flags: &str, script: &str) -> Outcome {
        let flags = format!("--json --image host --timeout 100s {flags}");
        outcome(self.command(&flags, &["sh", "-c", script]).envs(variables.iter().copied()))
    }

    fn expect_in_proxy_log(&self, lines: &[&str]) {
        for line in lines {
            eventually(line, || self.read("proxy/proxy.log").contains(line));
        }
    }
}

fn behind_squid() -> Rig {
    let rig = online_rig();
    rig.start_proxy(SQUID, "squid -N -f");
    rig.cut_direct_route();
    rig
}

fn behind_tinyproxy() -> Rig {
    let rig = online_rig();
    rig.start_proxy(TINYPROXY, "tinyproxy -d -c");
    rig
}

fn errors(outcome: &Outcome) -> Vec<&str> {
    outcome.network.allowed.iter().filter_map(|used| used.error.as_deref()).collect()
}

#[test]
fn listed_hosts_and_secrets_go_through_squid_by_name() {
    let rig = behind_squid();
    rig.set_secret("key", "sk-7f3a9c1e5b2d");
    let script = r#"curl -sS https://ok.test http://ok.test http://ok.test/?again http://far.test
        curl -sS -w '%{http_version}\n' -H "X-Api-Key: $KEY" https://api.test"#;
    let flags = "--allow ok.test --allow ok.test:80 --allow far.test:80 --secret KEY=key@api.test";
    let ran = rig.sh_behind(&[("HTTPS_PROXY", PROXY), ("http_proxy", PROXY)], flags, script);
    assert_eq!(errors(&ran), [""; 0]);
    assert_eq!(ran.ok(), "hello\n".repeat(5) + "2\n");
    rig.expect_in_proxy_log(&[
        "CONNECT ok.test:443",
        "GET http://far.test/",
        "CONNECT api.test:443",
    ]);
    assert!(rig.read("web.log").contains("sk-7f3a9c1e5b2d"));
}

#[test]
fn a_dockerfiles_downloads_go_through_squid() {
    let rig = behind_squid().with_busybox();
    let dockerfile = "FROM busybox\nADD https://ok.test/ /a\nADD http://far.test/ /b\n";
    let mut build = rig.build_command("--tag made --allow ok.test --allow far.test:80", dockerfile);
    build.envs([("HTTPS_PROXY", PROXY), ("http_proxy", PROXY)]).ok();
    assert_eq!(rig.sh("--profile dev --image made", "cat /a /b").ok(), "hello\nhello\n");
    rig.expect_in_proxy_log(&["CONNECT ok.test:443", "GET http://far.test/"]);
}

#[test]
fn an_unlisted_name_goes_by_its_checked_address_unless_squid_forbids_that() {
    let rig = behind_squid();
    let script = "curl -sSk https://ok.test https://apart.test http://other.test
        for host in private.test 10.0.0.1 own.test; do curl -sk https://$host http://$host; done | grep -v denied; true";
    let ran = rig.sh_behind(&[("ALL_PROXY", PROXY)], "--internet", script);
    assert_eq!(ran.ok(), "hello\n".repeat(3));
    rig.expect_in_proxy_log(&[
        "CONNECT 11.0.0.1:443 200",
        "CONNECT 11.0.0.5:443 403",
        "CONNECT apart.test:443 200",
        "GET http://other.test/ 200",
    ]);
    let log = rig.read("proxy/proxy.log");
    assert!(
        ["ok.test", "private", "10.0.0.1", "own"].iter().all(|host| !log.contains(host)),
        "{log}"
    );
}

#[test]
fn a_name_with_a_denied_address_is_never_given_to_squid() {
    let rig = behind_squid();
    // Squid forbids the one address that is left, and would take the name.
    rig.write("hosts", rig.read("hosts") + "11.0.0.5 ok.test\n11.0.0.1 ok.test\n");
    let script = "for scheme in http https; do curl -sf $scheme://ok.test || echo failed; done";
    let ran = rig.sh_behind(&[("ALL_PROXY", PROXY)], "--internet --deny 11.0.0.1", script);
    assert_eq!(errors(&ran).concat().matches("forbids this host").count(), 2, "{:?}", ran.network);
    assert_eq!(ran.ok(), "failed\nfailed\n");
}

#[test]
fn the_job_never_sees_the_login() {
    let rig = behind_squid();
    rig.write("home/config.toml", format!("[network]\nproxy = '{PROXY}'"));
    // Squid quotes the request in its error pages, and in its answer to TRACE.
    let script =
        "env; curl -si http://nowhere.test; curl -si -X TRACE -H 'Max-Forwards: 0' http://ok.test
        curl -s https://nowhere.test; curl -sS http://ok.test";
    let flags = "--image host --internet --result r.json";
    let output =
        rig.command(flags, &["sh", "-c", script]).env("PINFOLD_LOG", "trace").output().unwrap();
    let all = format!("{output:?}{}", rig.read("r.json"));
    assert!(!all.contains(PASSWORD) && !all.contains(LOGIN), "{all}");
    let seen = output.ok();
    assert!(seen.contains("did not reach it") && seen.ends_with("hello\n"), "{seen}");
    assert!(seen.contains("405 Method Not Allowed"), "{seen}");

    let session = rig.session("--allow ok.test:80");
    assert_eq!(session.sh("", "wget -qO- http://ok.test").ok(), "hello\n");
    let stored =
        rig.shell(&format!("grep -rlD skip -e {PASSWORD} -e {LOGIN} --exclude='*.img' home")).ok();
    assert_eq!(stored, "home/config.toml\n");
}

#[test]
fn any_port_and_a_websocket_go_through_tinyproxy_and_a_greeting_is_not_lost() {
    let rig = behind_tinyproxy();
    rig.cut_direct_route();
    rig.write("home/config.toml", format!("[network]\nproxy = '{PROXY}'"));
    let script = r"
print(dial('ok.test', 7002).recv(99))
peer = dial('ok.test', 80); reader = peer.makefile('rb')
peer.sendall(b'GET /app/socket HTTP/1.1\r\nHost: ok.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n')
list(iter(reader.readline, b'\r\n')); peer.sendall(b'ping'); print(reader.read(4))
print(exchange('ok.test', 80, b'GET / HTTP/1.1\r\nHost: ok.test\r\n\r\n' * 3).count('hello'))";
    let ran = rig.python_with_sockets("--allow ok.test:7002 --allow ok.test:80", script);
    assert_eq!(ran.ok(), "b'SSH-2.0-stand-in\\r\\n'\nb'PING'\n3\n");
}

#[test]
fn no_proxy_is_obeyed_and_the_settings_win_over_the_variables() {
    let rig = behind_tinyproxy();
    let script =
        "curl -sS https://ok.test https://a.wild.test https://api.test && curl -sS localhost:11434";
    let flags = "--allow ok.test --allow a.wild.test --allow api.test --inference 11.0.0.1:8080";
    let proxied = |variables: &[(&str, &str)]| {
        let before = rig.read("proxy/proxy.log").len();
        assert_eq!(rig.sh_behind(variables, flags, script).ok(), "hello\n".repeat(4));
        let log = rig.read("proxy/proxy.log").split_off(before);
        ["ok.test", "a.wild.test", "api.test", ":8080"].map(|host| log.contains(host))
    };
    let variables = [("https_proxy", PROXY), ("no_proxy", "ok.test, *.wild.test")];
    assert_eq!(proxied(&variables), [false, false, true, false]);
    assert_eq!(proxied(&[variables[0], ("NO_PROXY", "11.0.0.0/24")]), [false; 4]);
    rig.write("home/config.toml", format!("[network]\nproxy = '{PROXY}'\nno_proxy = ['api.test']"));
    assert_eq!(proxied(&[("HTTPS_PROXY", "socks5://x"), variables[1]]), [true, true, false, false]);
    rig.write("home/config.toml", "[network]\nproxy = ''");
    assert_eq!(proxied(&variables), [false; 4]);
}

#[test]
fn names_are_left_to_the_proxy_where_this_machine_cannot_look_them_up() {
    let rig = behind_tinyproxy();
    rig.cut_direct_route();
    // Queries to this address are dropped.
    rig.host("ip").args(["route", "add", "11.0.9.0/24", "via", "11.0.1.2"]).ok();
    rig.write("resolv.conf", "nameserver 11.0.9.9\n");
    let variables = [("ALL_PROXY", PROXY)];
    let script = "for host in ok.test wiki.internal intranet; do curl -sk https://$host || echo failed; done";
    let ran = rig.sh_behind(&variables, "--internet --deny 10.0.0.0/8 --allow intranet", script);
    assert_eq!(denials(&ran), ["wiki.internal PrivateAddress --allow wiki.internal"]);
    assert_eq!(ran.ok(), "hello\nfailed\nhello\n");

    let script = "curl -sk https://ok.test || echo failed";
    let ran = rig.sh_behind(&variables, "--internet --deny 11.0.0.1", script);
    assert_eq!(denials(&ran), ["ok.test DenyRule -"]);
    assert_eq!(ran.ok(), "failed\n");
}

#[test]
fn where_public_names_resolve_an_unlisted_one_that_does_not_is_not_left_to_the_proxy() {
    let rig = behind_tinyproxy();
    rig.write("hosts", rig.read("hosts") + "11.0.0.53 a.root-servers.net\n");
    let fetch = |flags| {
        let script = "curl -sk https://far.test || echo failed";
        rig.sh_behind(&[("HTTPS_PROXY", PROXY)], flags, script).ok()
    };
    assert_eq!([fetch("--internet"), fetch("--allow far.test")], ["failed\n", "hello\n"]);
}

#[test]
fn the_job_can_neither_reach_the_proxy_nor_get_round_it_by_udp() {
    let rig = behind_tinyproxy();
    // The proxy listens on this public address too.
    rig.write("home/config.toml", format!("[network]\nproxy = 'me:{PASSWORD}@11.0.0.1:3128'"));
    let script = "
print(*[exchange(host, 3128, b'?') for host in ['10.0.0.1', '11.0.0.1', 'ok.test']])
for host in ['ok.test', 'api.test']:
    udp = socket.socket(type=socket.SOCK_DGRAM); udp.settimeout(20); udp.connect((host, 7000)); udp.send(b'a')
    try: print(udp.recv(9))
    except OSError as error: print(type(error).__name__)";
    let ran = rig.python_with_sockets("--internet --allow ok.test:7000/udp", script);
    assert_eq!(ran.network.denied.len(), 3, "{:?}", denials(&ran));
    assert!(errors(&ran)[0].contains("UDP cannot go through the proxy"));
    assert_eq!(ran.ok(), "failed failed failed\nb'A'\nConnectionRefusedError\n");
}

#[test]
fn denying_a_range_cuts_the_tunnels_that_may_lead_into_it() {
    let rig = behind_tinyproxy();
    rig.write("home/config.toml", format!("[network]\nproxy = '{PROXY}'"));
    let session = rig.session("--image host --allow ok.test:7000 --allow apart.test:7000");
    let script = r#"python3 -c "
import select, socket, sys
peers = {socket.create_connection((host, 7000)): host for host in ['ok.test', 'apart.test']}
print('ready', file=sys.stderr, flush=True)
select.select(peers, [], [], 20); print(*[peers[peer] for peer in select.select(peers, [], [], 1)[0]])""#;
    let command = session.start("", script);
    session.cli("network @ --deny 11.0.0.5").ok();
    assert_eq!(session.wait(&command).ok(), "apart.test\n");
}

#[test]
fn a_proxys_refusal_is_in_the_record_with_its_cure() {
    let rig = behind_squid();
    for (proxy, url, cure) in [
        ("10.0.0.1:3128", "https://ok.test", "wants a login (407); put USER:PASSWORD@"),
        (
            "me:wrong@10.0.0.1:3128",
            "http://ok.test",
            "refused the login (407); correct it in ALL_PROXY",
        ),
        (PROXY, "http://ok.test:8080", "forbids this host or port (403)"),
        ("10.0.0.1:1", "https://ok.test", "cannot reach the proxy 10.0.0.1:1"),
        ("10.0.0.1:7002", "https://ok.test", "opened no tunnel"),
    ] {
        let flags = "--allow ok.test --allow ok.test:80 --allow ok.test:8080";
        let ran = rig.sh_behind(&[("ALL_PROXY", proxy)], flags, &format!("! curl -sf {url}"));
        assert!(errors(&ran).concat().contains(cure), "{:?}", ran.network);
        ran.ok();
    }
}

#[test]
fn a_proxy_that_cannot_be_used_stops_only_jobs_with_a_network() {
    let rig = online_rig();
    for proxy in ["socks5://me:pass-7c1e@10.0.0.1", "https://10.0.0.1", "me:pass-7c1e/@10.0.0.1:x"]
    {
        let variables = [("HTTPS_PROXY", proxy)];
        let refusal = rig.sh_behind(&variables, "--allow ok.test", "true").error("invalid-config");
        assert!(refusal.contains("HTTPS_PROXY") && !refusal.contains(PASSWORD), "{refusal}");
        rig.sh_behind(&variables, "", "true").ok();
    }
    rig.write("home/config.toml", "[network]\nproxy = 'socks5://10.0.0.1'");
    rig.session("").cli("network @ --allow ok.test").error("invalid-config");
}
