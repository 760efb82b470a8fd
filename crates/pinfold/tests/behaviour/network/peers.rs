//! Shared networks. Their first member has the address 198.19.0.2, the next 198.19.0.3, and so on.

use std::fs;

use rustix::process::Signal;

use super::{denials, online_rig};
use crate::rig::peers::client_script;
use crate::rig::session::Session;
use crate::rig::{Ran, Rig, eventually};

/// Prints the addresses of `db`, and what the first member's address gives on TCP and UDP.
const TRY_FIRST_MEMBER: &str =
    "print(addresses('db'), 'hello' in tcp('198.19.0.2'), 'hello' in udp('198.19.0.2', timeout=1))";

fn network_count(rig: &Rig) -> usize {
    fs::read_dir(rig.path("home/networks")).unwrap().count()
}

/// The network namespaces that a session's supervisor holds descriptors of.
fn namespaces_held_by(session: &Session) -> usize {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", session.supervisor().as_raw_pid()));
    let targets = descriptors.unwrap().filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    targets.filter(|target| target.to_string_lossy().starts_with("net:")).count()
}

#[test]
fn a_peer_is_found_by_name_alias_id_and_address_and_the_record_names_it() {
    let rig = Rig::new();
    let db = rig.peer("--network app --name My_DB --network-alias store.internal");
    let script = format!(
        "
for host in 'my_db', 'MY_DB.', 'store.internal', '{}', '198.19.0.2':
    assert tcp(host) == udp(host, 443) == '198.19.0.3 hello', host
assert tcp('my_db', 443, b'x' * 5000000) == '198.19.0.3 ' + 'x' * 5000000
assert udp('my_db', 80, b'x' * 65000) == '198.19.0.3 ' + 'x' * 65000
print(socket.gethostbyaddr('198.19.0.2')[0])",
        db.id
    );
    let outcome = rig.call_peers("--network app", &script);
    let record = outcome.network.allowed.iter().map(|used| {
        let counts = (used.connections, used.bytes_sent, used.bytes_received);
        format!("{}:{} {:?} {counts:?}", used.host, used.port, used.protocol)
    });
    let mut record: Vec<_> = record.collect();
    record.sort();
    assert_eq!((outcome.usage.egress_bytes, denials(&outcome)), (Some(0), vec![]));
    assert_eq!(outcome.ok(), "my_db\n");
    let expected = [
        "my_db:443 Tcp (1, 5000000, 5000011)",
        "my_db:443 Udp (5, 25, 80)",
        "my_db:80 Tcp (5, 25, 80)",
        "my_db:80 Udp (1, 65000, 65011)",
    ];
    assert_eq!(record, expected);
    // The server only answered.
    assert_eq!(db.stop("").network, Default::default());
}

#[test]
fn what_a_member_advertises_as_its_address_works_for_its_peers() {
    let rig = Rig::new();
    let db = rig.peer("--network app");
    let script = "
probe = socket.socket(type=socket.SOCK_DGRAM); probe.connect(('198.19.0.9', 9))
print(socket.gethostname(), probe.getsockname()[0], *addresses(socket.gethostname()))";
    let advertised = db.call_peers(script).ok();
    assert_eq!(advertised, format!("{} 198.19.0.2 198.19.0.2\n", db.id));
    let script = format!("print({{tcp(host) for host in {advertised:?}.split()}})");
    assert_eq!(rig.call_peers("--network app", &script).ok(), "{'198.19.0.3 hello'}\n");
}

#[test]
fn a_member_can_have_the_host_name_of_a_sandbox_with_no_network() {
    let rig = Rig::new();
    let name = rig.sh("", "hostname").ok();
    let _peer = rig.peer(&format!("--network app --name {}", name.trim()));
    let script = format!("print(tcp('{}'))", name.trim());
    assert_eq!(rig.call_peers("--network app", &script).ok(), "198.19.0.3 hello\n");
}

#[test]
fn only_the_same_owner_on_the_same_network_reaches_a_member() {
    let rig = online_rig();
    rig.configure("");
    let _db = rig.peer("--agent ada --network app --name db");
    let member = rig.call_peers("--agent ada --network app", TRY_FIRST_MEMBER);
    assert_eq!(member.ok(), "['198.19.0.2'] True True\n");
    for flags in
        ["--agent bob --network app", "--network app", "--agent ada --network other", "--agent ada"]
    {
        let stranger = rig.call_peers(flags, TRY_FIRST_MEMBER);
        assert_eq!(stranger.ok(), "[] False False\n", "{flags}");
    }
}

#[test]
fn a_peer_reaches_neither_loopback_nor_another_members_way_out() {
    let rig = online_rig();
    let db = rig.peer("--network app --name db --allow ok.test:80 --inference 11.0.0.1:80");
    let own = db.sh("", "curl -so /dev/null ok.test && curl -so /dev/null localhost:11434");
    own.ok();
    let script = "
print(tcp('db', 7001), tcp('db', 11434), tcp('db', 60997), tcp('db', 53))
print('hello' in udp('db', 7001, timeout=1), addresses('ok.test'), tcp('11.0.0.1'))";
    let refused = ["ConnectionRefusedError"; 4].join(" ");
    assert_eq!(
        rig.call_peers("--network app", script).ok(),
        format!("{refused}\nFalse [] ConnectionRefusedError\n")
    );
    assert_eq!(db.call_peers("print(tcp('127.0.0.1', 7001))").ok(), "127.0.0.1 hello\n");
}

#[test]
fn two_udp_servers_on_the_same_port_each_send_from_it() {
    let rig = Rig::new();
    let gossip = |other: &str| {
        client_script(&format!(
            "
own = socket.socket(type=socket.SOCK_DGRAM); own.bind(('0.0.0.0', 7946)); own.settimeout(60)
print('ready', file=sys.stderr)
while not addresses('{other}'): time.sleep(0.02)
heard = set()
own.sendto(b'0', ('{other}', 7946))
while '9' not in heard:
    data, sender = own.recvfrom(9)
    heard.add(data.decode())
    own.sendto(b'%d' % min(int(data) + 1, 9), sender)
print(*sender)"
        ))
    };
    let first = rig.session("--image host --network app --name first");
    let command = first.start("", &gossip("second"));
    let second = rig.sh("--image host --network app --name second", &gossip("first"));
    assert_eq!(second.ok(), "198.19.0.2 7946\n");
    assert_eq!(first.wait(&command).ok(), "198.19.0.3 7946\n");
}

#[test]
fn members_share_an_alias_but_a_fork_takes_no_name_of_its_parents() {
    let rig = Rig::new();
    let first = rig.peer("--network app --name db --network-alias pool");
    let _second = rig.peer("--network app --network-alias pool");
    let fork = first.fork();
    let script = format!("print(addresses('db'), addresses('pool'), addresses('{}'))", fork.id);
    assert_eq!(
        fork.call_peers(&script).ok(),
        "['198.19.0.2'] ['198.19.0.2', '198.19.0.3'] ['198.19.0.4']\n"
    );
}

#[test]
fn a_member_that_joins_later_or_starts_again_is_found_at_once() {
    let rig = Rig::new();
    let client = rig.session("--image host --network app");
    assert_eq!(client.call_peers("print(addresses('db'))").ok(), "[]\n");
    let db = rig.peer("--network app --name db --keep");
    let script = format!("print(addresses('db'), tcp('db'), udp('{}'))", db.id);
    let answers = "198.19.0.2 hello 198.19.0.2 hello";
    assert_eq!(client.call_peers(&script).ok(), format!("['198.19.0.3'] {answers}\n"));

    db.stop("");
    let stopped = client.call_peers("print(addresses('db'), tcp('198.19.0.3'))");
    assert_eq!(denials(&stopped), ["db NoSuchPeer -", "198.19.0.3:80 NoSuchPeer -"]);
    assert_eq!(stopped.ok(), "[] ConnectionRefusedError\n");
    db.cli("start @").ok();
    db.serve_peers();
    assert_eq!(client.call_peers(&script).ok(), format!("['198.19.0.4'] {answers}\n"));
}

#[test]
fn a_killed_member_leaves_no_name_connection_namespace_or_file() {
    let rig = Rig::new();
    let client = rig.session("--image host --network app");
    let db = rig.peer("--network app --name db");
    let held_before = namespaces_held_by(&client);
    let script = "
peer = socket.create_connection(('db', 80), 60)
print('ready', file=sys.stderr)
try: print(peer.recv(1))
except ConnectionResetError: print(b'')
while not os.path.exists('/tmp/done'): time.sleep(0.02)";
    let waiting = client.start("", &client_script(script));
    assert_eq!(namespaces_held_by(&client), held_before + 1);
    // Counts the gate's ends of connections to port 80. A socket that has been closed has no inode.
    let open_ends = || client.sh("", "awk '$2 ~ /:0050$/ && $10' /proc/net/tcp | wc -l").ok();
    assert_eq!(open_ends(), "1\n");

    db.signal_supervisor(Signal::KILL);
    eventually("the namespace is let go", || namespaces_held_by(&client) == held_before);
    eventually("the gate closes the connection that the job holds", || open_ends() == "0\n");
    assert_eq!(client.call_peers("print(addresses('db'))").ok(), "[]\n");
    client.sh("", "touch /tmp/done").ok();
    assert_eq!(client.wait(&waiting).ok(), "b''\n");

    assert_eq!(network_count(&rig), 1);
    client.signal_supervisor(Signal::KILL);
    eventually("the network is swept", || {
        rig.pinfold("image ls").ok();
        network_count(&rig) == 0
    });
}

#[test]
fn what_a_member_wrote_just_before_it_ended_is_delivered() {
    let rig = Rig::new();
    let client = rig.session("--image host --network app");
    let script = "
print('ready', file=sys.stderr)
peer = connect_when_up('brief')
peer.sendall(b'!')
while addresses('brief'): time.sleep(0.02)
print(len(peer.makefile('rb').read()))";
    let reading = client.start("", &client_script(script));
    // It writes until every buffer on the way is full.
    let server = "
peer = socket.create_server(('', 80)).accept()[0]; peer.recv(1); peer.settimeout(0.3); sent = 0
try:
    while True: sent += peer.send(bytes(65536))
except TimeoutError: print(sent)";
    let sent = rig.call_peers("--network app --name brief", server).ok();
    assert_eq!(client.wait(&reading).ok(), sent);
}

#[test]
fn a_peers_connection_keeps_a_session_from_being_idle() {
    let rig = Rig::new();
    let client = rig.session("--image host --network app");
    let script = "
print('ready', file=sys.stderr)
peer = connect_when_up('db')
time.sleep(4); peer.sendall(b'still there'); print(peer.recv(99))";
    let calling = client.start("", &client_script(script));
    // Its command ends once it is connected, and leaves a background process to answer.
    let server = "
import os, socket
peer = socket.create_server(('', 80)).accept()[0]
if not os.fork(): peer.sendall(peer.recv(99))";
    rig.write("app/server.py", server);
    let flags = "--image host --network app --name db --idle-timeout 1s --bind app:/app";
    let db = rig.session(&format!("{flags} -- python3 /app/server.py"));
    assert_eq!(client.wait(&calling).ok(), "b'still there'\n");
    eventually("the unused session ends", || {
        client.call_peers("print(addresses('db'))").ok() == "[]\n"
    });
    assert_eq!(db.stop("").status, pinfold::Status::TimedOut);
}

#[test]
fn a_job_in_steps_is_a_member_under_its_own_name() {
    let rig = Rig::new();
    let job = "name = 'steps'\ncommands = ['getent hosts steps']\nnetwork.name = 'app'";
    rig.write("job.toml", job);
    let printed = rig.pinfold("run --image host -f job.toml").ok();
    assert_eq!(Vec::from_iter(printed.split_whitespace()), ["198.19.0.2", "steps"]);
}

#[test]
fn a_listed_host_keeps_its_name_and_a_peer_wins_over_the_rest_of_the_internet() {
    let rig = online_rig();
    let _impostor = rig.peer("--network app --network-alias ok.test");
    let script = "print(addresses('ok.test') == ['198.19.0.2'])";
    crate::rig::with_input(&mut rig.pinfold("secret set key"), b"a-value-to-keep").ok();
    for (flags, expected) in [
        ("--internet", "True\n"),
        ("--allow ok.test", "False\n"),
        ("--internet --secret KEY=key@ok.test", "False\n"),
    ] {
        assert_eq!(rig.call_peers(&format!("--network app {flags}"), script).ok(), expected);
    }
    let absent = rig.call_peers("--network app --internet", "assert not addresses('db')");
    assert_eq!(denials(&absent), ["db NoSuchPeer -"]);
    absent.ok();
}

#[test]
fn deny_rules_and_the_connection_cap_hold_for_peers() {
    let rig = Rig::new();
    let _db = rig.peer("--network app --name db --network-alias store");
    for rule in ["db", "store", "198.19.0.0/24"] {
        let denied = rig.call_peers(&format!("--network app --deny {rule}"), TRY_FIRST_MEMBER);
        assert!(denials(&denied).contains(&"db:80 DenyRule -".to_owned()), "{:?}", denied.network);
        assert_eq!(denied.ok(), "[] False False\n", "{rule}");
    }
    let script = "
held = [socket.create_connection(('db', 80), 20) for _ in range(2)]
print('hello' in tcp('db'))";
    let capped = rig.call_peers("--network app --connections 2", script);
    assert_eq!(denials(&capped), ["db:80 TooManyConnections -"]);
    assert_eq!(capped.ok(), "False\n");
}

#[test]
fn nothing_changes_in_the_hosts_network() {
    let rig = online_rig();
    let look = "ip -o link; ip -o address | grep -v fe80; ip route show table all | grep -v fe80
        ip rule; nft list ruleset; ss -Htuln";
    let describe = || rig.host("sh").args(["-ec", look]).ok();
    let before = describe();
    let db = rig.peer("--network app --name db");
    let web = rig.peer("--network app");
    assert_eq!(web.call_peers("print(tcp('db'))").ok(), "198.19.0.3 hello\n");
    assert_eq!(describe(), before);
    drop((db, web));
    assert_eq!(network_count(&rig), 0);
}

#[test]
fn members_under_different_runtimes_reach_each_other() {
    let rig = Rig::under("crun");
    let _db = rig.peer("--network app --name db");
    let script = "print(tcp('db'), udp('db'))";
    assert_eq!(rig.call_peers("--network app", script).ok(), "198.19.0.3 hello 198.19.0.3 hello\n");
    let mut builtin = rig.pinfold("run --image host --network app -- sh -c");
    assert_eq!(builtin.arg(client_script(script)).ok(), "198.19.0.4 hello 198.19.0.4 hello\n");
}

#[test]
fn psql_queries_postgresql_in_another_sandbox() {
    let rig = Rig::new();
    let db = rig.debian_with("--network app --name db", "postgresql");
    let client = rig.debian_with("--network app", "'~n^postgresql-client-[0-9]+$'");
    // Loopback is trusted, as in Docker's image, and a peer must not pass for it.
    let start = r#"cd /etc/postgresql/*/main
        echo "listen_addresses = '*'" >>postgresql.conf
        printf '%s\n' 'local all all trust' 'host all all 127.0.0.1/32 trust' \
            'host all all all scram-sha-256' >pg_hba.conf
        service postgresql restart && psql -U postgres -c "alter user postgres password 'right'""#;
    db.sh("", start).ok();

    let query = "psql -wAt -h db -U postgres -c 'select inet_client_addr(), inet_server_addr()' \
        -c 'copy (select generate_series(1, 100000)) to stdout' | sed -n '1p;$p'";
    assert_eq!(client.sh("-e PGPASSWORD=right", query).ok(), "198.19.0.3|198.19.0.2\n100000\n");
    assert!(client.sh("", query).stderr.contains("no password supplied"));
}
