//! HTTP/2 and gRPC to a secret's host.

use std::fs;

use pinfold::Outcome;

use super::{denials, online_rig};
use crate::rig::{Ran, Rig, eventually};

const SECRET_VALUE: &str = "sk-7f3a%9c1e5b2d";
const FLAGS: &str =
    "--secret KEY=key@api.test --secret GRPC=key@api.test:7010 --secret NODE=key@api.test:7011";
/// `call` starts a call, and `status` reads it to its end.
const GRPC_CLIENT: &str = "
import grpc, os, queue, time
def connect(port=7010, variable='GRPC', options=()):
    global channel, key
    channel = grpc.secure_channel(f'api.test:{port}', grpc.ssl_channel_credentials(), options)
    key = os.environ[variable]
def call(method, requests=(), **options):
    metadata = [('x-api-key', key), ('key-bin', key.encode())]
    return channel.stream_stream(f'/test/{method}')(iter(requests), metadata=metadata, timeout=60, **options)
def status(replies):
    try: return list(replies)
    except grpc.RpcError as error: return error.code().name
connect()
";

fn rig_with_secret() -> Rig {
    let rig = online_rig();
    rig.set_secret("key", SECRET_VALUE);
    rig
}

fn rig_with_grpc_server() -> Rig {
    let rig = rig_with_secret();
    rig.write("grpc_server.py", include_str!("grpc_server.py"));
    rig.serve_outside("/usr/bin/python3 grpc_server.py", 7010);
    rig
}

fn rig_with_node_server() -> Rig {
    let rig = rig_with_secret();
    rig.write("http2_server.js", include_str!("http2_server.js"));
    rig.serve_outside("node http2_server.js", 7011);
    rig
}

fn grpc_client(rig: &Rig, script: &str) -> Outcome {
    let script = format!("{GRPC_CLIENT}{script}");
    rig.exec(&format!("--image host --timeout 100s {FLAGS}"), &["/usr/bin/python3", "-c", &script])
}

#[test]
fn a_client_gets_the_version_that_it_would_agree_on_with_the_server() {
    let rig = rig_with_secret();
    // Port 443 speaks both versions, 8443 only HTTP/1.1, and 7006 has no ALPN.
    let script = r#"get() { curl -sS -o /dev/null -w '%{http_version} %{http_code}, ' "$@"; }
        get --http2 -H "X-Api-Key: $KEY" https://api.test; get --http1.1 https://api.test
        get --http2 https://api.test:8443; get --http2 https://api.test:7006/untidy
        head -c 900K /dev/zero | get --http2 -T - https://api.test/app/"#;
    let flags = format!("{FLAGS} --secret A=key@api.test:8443 --secret B=key@api.test:7006");
    let ran = rig.sh_with_tools(&flags, script);
    let connections = Vec::from_iter(ran.network.allowed.iter().map(|used| used.connections));
    assert_eq!(connections, [3, 1, 1]);
    assert!(ran.network.allowed.iter().all(|used| used.error.is_none()), "{:?}", ran.network);
    assert_eq!(ran.ok(), "2 200, 1.1 200, 1.1 200, 1.1 200, 2 200, ");
    assert!(rig.read("web.log").contains(SECRET_VALUE));
}

#[test]
fn every_stream_must_name_the_secrets_host() {
    let rig = rig_with_secret();
    let script = "
const session = require('http2').connect('https://api.test');
const ask = (headers) => new Promise((done) => session.request({'x-api-key': process.env.KEY, ...headers})
    .on('response', (reply) => done(reply[':status'])).resume());
Promise.all([
    {}, {':authority': 'other.test'}, {':authority': 'api.test:8443'}, {':authority': 'api.test', host: 'other.test'},
    {':method': 'CONNECT', ':authority': 'api.test:443'}, {host: 'api.test'}, {},
].map(ask)).then((statuses) => { console.log(statuses.join(' ')); session.destroy(); });";
    let ran = rig.exec(&format!("--image host --timeout 100s {FLAGS}"), &["node", "-e", script]);
    assert_eq!(denials(&ran), ["api.test:443 WrongHostHeader -"]);
    assert_eq!(ran.ok(), "200 403 403 403 403 200 200\n");
    assert_eq!(rig.read("web.log").matches("https api.test").count(), 3);
    assert!(!rig.read("web.log").contains("other.test"));
}

#[test]
fn grpc_calls_carry_the_secret_and_stream_both_ways() {
    let rig = rig_with_grpc_server();
    let script = "
replies = call('login'); print(list(replies), *replies.trailing_metadata()[0])
# Each message is sent only once the last has come back.
requests = queue.Queue(); replies = call('echo', iter(requests.get, None))
for message in [b'a', b'', os.urandom(3_000_000), b'no line end']:
    requests.put(message); assert next(replies) == message
requests.put(None); print(status(replies))
print(status(call('echo', [bytes(9999)], compression=grpc.Compression.Gzip)) == [bytes(9999)])
calls = [call('echo', [b'%d' % n] * 20) for n in range(50)]
print(all(status(replies) == [b'%d' % n] * 20 for n, replies in enumerate(calls)))";
    let ran = grpc_client(&rig, script);
    let used = &ran.network.allowed[0];
    assert_eq!((used.connections, &used.error), (1, &None));
    assert_eq!(ran.ok(), "[b'welcome'] done yes\n[]\nTrue\nTrue\n");
    assert_eq!(rig.read("grpc.log"), format!("{SECRET_VALUE} {SECRET_VALUE}\n"));
}

#[test]
fn a_grpc_reply_cannot_show_the_secret_and_its_siblings_go_on() {
    let script = "
requests = queue.Queue(); sibling = call('echo', iter(requests.get, None))
replies = call('refuse'); print(status(replies), replies.details())
print(*[value for _, value in [*replies.initial_metadata(), *replies.trailing_metadata()]])
print(status(call('leak')))
requests.put(b'alive'); print(next(sibling)); requests.put(None)";
    let ran = grpc_client(&rig_with_grpc_server(), script);
    assert_eq!(denials(&ran), ["api.test:7010 SecretInDownload -", "api.test:7010 SecretEchoed -"]);
    let mask = "*".repeat(SECRET_VALUE.len());
    let expected =
        format!("UNAUTHENTICATED bad key {mask}\n{mask} {mask} b'{mask}'\nINTERNAL\nb'alive'\n");
    assert_eq!(ran.ok(), expected);
}

#[test]
fn a_message_that_was_compressed_unasked_is_searched_or_refused() {
    let script = "connect(7011, 'NODE'); print(*[status(call(name)) for name in ['gzip', 'gzip_key', 'snappy_key']])";
    let ran = grpc_client(&rig_with_node_server(), script);
    assert_eq!(denials(&ran), ["api.test:7011 SecretInDownload -"]);
    assert!(ran.network.allowed[0].error.as_ref().unwrap().contains("turn off compression"));
    assert_eq!(ran.ok(), "[b'harmless'] INTERNAL INTERNAL\n");
}

#[test]
fn each_side_learns_when_the_other_gives_up() {
    let rig = rig_with_grpc_server();
    let script = "
replies = call('wait'); next(replies); replies.cancel()
while not os.path.exists('/mnt/grpc.log'): time.sleep(0.05)
print(status(call('die')), status(call('echo')))";
    let script = format!("{GRPC_CLIENT}{script}");
    let flags = format!("--image host --timeout 60s --bind .:/mnt {FLAGS}");
    let ran = rig.exec(&flags, &["/usr/bin/python3", "-c", &script]);
    assert_eq!(ran.ok(), "UNAVAILABLE UNAVAILABLE\n");
    assert_eq!(rig.read("grpc.log"), "cancelled\n");
}

#[test]
fn a_client_moves_to_a_new_connection_when_the_server_retires_one() {
    let script = "base=https://api.test:7011; curl -sS $base/goaway $base/ $base/goaway $base/";
    let ran = rig_with_node_server().sh_with_tools(FLAGS, script);
    assert_eq!(ran.network.allowed[0].connections, 3);
    assert_eq!(ran.ok(), "bye\nhello\n".repeat(2));
}

#[test]
fn a_request_and_its_trailers_are_delivered_although_the_job_exits_at_once() {
    let rig = rig_with_node_server();
    // At this rate, most of the body is still in the gate when the job ends.
    let script = "
const stream = require('http2').connect('https://api.test:7011')
    .request({':method': 'POST', ':path': '/count'}, {waitForTrailers: true});
stream.on('wantTrailers', () => { stream.sendTrailers({checksum: 'abc'}); setTimeout(process.exit, 100); });
stream.end(Buffer.alloc(100000));";
    let flags = format!("--image host --timeout 100s --bandwidth 60K {FLAGS}");
    let ran = rig.exec(&flags, &["node", "-e", script]);
    assert_eq!(ran.network.allowed[0].error, None);
    ran.ok();
    let log = || fs::read_to_string(rig.path("http2.log")).unwrap_or_default();
    eventually("the request arrives", || log() == "trailer abc\n100000 bytes\n");
}

#[test]
fn a_stream_of_tiny_messages_that_is_not_read_holds_up_no_other() {
    let script = "
connect(options=[('grpc.http2.bdp_probe', 0), ('grpc.http2.lookahead_bytes', 100)])
stalled = call('flood', [b'1']); next(stalled); time.sleep(2)
print(status(call('echo', [b'a'])), all(next(stalled) == b'\\0' for _ in range(2000)))";
    assert_eq!(grpc_client(&rig_with_grpc_server(), script).ok(), "[b'a'] True\n");
}

#[test]
fn downloads_that_start_together_can_be_read_one_after_another() {
    let rig = rig_with_secret();
    rig.write("www/part", "x".repeat(3 << 20));
    // With full windows, the streams that wait would spend the whole budget.
    let script = "
const session = require('http2').connect('https://api.test');
const streams = Array.from({length: 24}, () => session.request({':path': '/part'}).pause());
setTimeout(async () => {
    let total = 0;
    for (const stream of streams) for await (const piece of stream) total += piece.length;
    console.log(total >> 20); session.destroy();
}, 2000);";
    let ran = rig.exec(&format!("--image host --timeout 100s {FLAGS}"), &["node", "-e", script]);
    assert_eq!(ran.ok(), "72\n");
}

#[test]
fn stalled_streams_take_bounded_memory() {
    let rig = rig_with_secret();
    // Each of these streams has a window of 2 MiB at the server, 400 MiB in all.
    let script = "
const sessions = Array.from({length: 50}, () => require('http2').connect('https://api.test'));
for (const session of sessions) {
    for (let count = 0; count < 4; count++) session.request({':path': '/large'}).pause();
}
setTimeout(() => require('child_process').exec('curl -sS https://api.test/large | wc -c', (_, out) => {
    console.log(out.trim());
    sessions.pop().request().pipe(process.stdout);
    setTimeout(() => sessions.forEach((session) => session.destroy()), 500);
}), 3000);";
    rig.write("client/stall.js", script);
    let flags = format!("--image host --timeout 100s --bind client:/mnt {FLAGS}");
    let mut job = rig.start(&flags, "ready; read go; node /mnt/stall.js");
    let status = format!("/proc/{}/status", job.child.id());
    let peak_kib = || -> u64 {
        let status = fs::read_to_string(&status).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    };
    let before = peak_kib();
    drop(job.child.stdin.take());
    assert_eq!(job.line(), "67108864", "another connection must still get through");
    assert!(peak_kib() < before + (80 << 10), "{} KiB against {before}", peak_kib());
    assert_eq!(job.line(), "hello", "a connection must go on once the others give memory back");
}
