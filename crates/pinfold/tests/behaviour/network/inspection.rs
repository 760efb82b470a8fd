//! The gate checks the server name on port 443 and the `Host` header on port 80, and survives malformed input.

use super::{denials, online_rig};
use crate::rig::Ran;

#[test]
fn the_server_name_must_be_the_listed_one_however_the_hello_is_split() {
    let script = r"
def handshake(host, name, split):
    context = ssl.create_default_context(); context.check_hostname = False
    context.set_alpn_protocols(['http/1.1'] + ['%0200d' % n for n in range(9)])
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    try: context.wrap_bio(incoming, outgoing, server_hostname=name).do_handshake()
    except ssl.SSLWantReadError: body = outgoing.read()[5:]
    # Skip the fixed fields, the session id, the cipher suites and the compression methods, to the first extension.
    at = 38; at += 1 + body[at]; at += 2 + int.from_bytes(body[at:at + 2], 'big'); at += 3 + body[at]
    if name:  # The name is the first extension, so move it to the end.
        end = at + 4 + int.from_bytes(body[at + 2:at + 4], 'big'); body = body[:at] + body[end:] + body[at:end]
    assert len(body) > 2000
    record = lambda data: b'\x16\3\1' + len(data).to_bytes(2, 'big') + data
    pieces = [record(body[:999]), record(body[999:])] if split == 'records' else [record(body)[:1], record(body)[1:]]
    peer = dial(host, 443); peer.setsockopt(6, socket.TCP_NODELAY, 1)
    try:
        for piece in pieces: peer.sendall(piece); time.sleep(0.05)
        return peer.recv(1) == b'\x16'
    except OSError: return False
for split in ['bytes', 'records']:
    print(*[handshake('ok.test', name, split) for name in ['ok.test', 'OK.TEST', 'other.test', 'api.test', None]],
          *[handshake('11.0.0.1', name, split) for name in [None, 'other.test']])";
    let ran = online_rig()
        .python_with_sockets("--allow ok.test --allow api.test --allow 11.0.0.1", script);
    assert_eq!(denials(&ran), ["ok.test:443 WrongServerName -", "11.0.0.1:443 WrongServerName -"]);
    assert_eq!(ran.ok(), "True True False False False True False\n".repeat(2));
}

#[test]
fn every_request_on_port_80_must_name_the_listed_host() {
    let rig = online_rig();
    let script = r"
import re
good, bad = b'GET / HTTP/1.1\r\nHost: ok.test\r\n\r\n', b'GET / HTTP/1.1\r\nHost: other.test\r\n\r\n'
for request in [
    good + good.replace(b'ok.test', b'OK.test:80'), bad, good + bad, b'GET / HTTP/1.0\r\n\r\n',
    good[:-2] + b'Host: other.test\r\n\r\n', good.replace(b' / ', b' http://other.test/ '),
    b'CONNECT ok.test:80 HTTP/1.1\r\nHost: ok.test\r\n\r\n',
    good[:-2] + b'Connection: upgrade\r\nUpgrade: websocket\r\n\r\n' + bad,
    good[:-2] + b'Connection: upgrade\r\nUpgrade: h2c\r\n\r\n' + bad,
    good[:-2] + b'Content-Length: %d\r\n\r\n' % len(bad) + bad,
]: print(*re.findall(r'HTTP/1.. (\d+)', exchange('ok.test', 80, request)), end=', ')";
    let ran = rig.python_with_sockets("--allow ok.test:80", script);
    assert_eq!(denials(&ran), ["ok.test:80 WrongHostHeader -"]);
    assert_eq!(ran.ok(), "200 200, 403, 200 403, 403, 403, 403, 403, 200 403, 200 403, 200, ");
    let log = rig.read("web.log");
    assert!(!log.contains("other.test"), "{log}");
    assert!(!log.contains("h2c"), "{log}");
}

#[test]
fn a_websocket_passes() {
    let script = r"
peer = dial('ok.test', 80); reader = peer.makefile('rb')
peer.sendall(b'GET /app/socket HTTP/1.1\r\nHost: ok.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n')
print(list(iter(reader.readline, b'\r\n'))[0][9:12]); peer.sendall(b'ping'); print(reader.read(4))";
    assert_eq!(
        online_rig().python_with_sockets("--allow ok.test:80", script).ok(),
        "b'101'\nb'PING'\n"
    );
}

#[test]
fn malformed_input_costs_one_connection_and_sends_nothing() {
    let script = r"
import random, urllib.request
random.seed(1); udp = socket.socket(type=socket.SOCK_DGRAM)
idle = [dial('ok.test', port) for port in [80, 443]]
for junk in [random.randbytes(random.randrange(1, 600)) for _ in range(60)] + [
    b'\x16\3\1\x40\0\1\xff\xff\xff' + bytes(1 << 20), b'\x16\3\1\0\1\1' * 99999, b'GET / HTTP/1.1\r\n' + b'a: b\r\n' * 999999,
    b'GET /' + b'a' * (1 << 20), b'id\1\0\0\1\0\0\0\0\0\0\xc0\x0c\0\1\0\1',
]:
    udp.sendto(junk[:60000], ('198.18.0.1', 53))
    for host, port in [('ok.test', 80), ('ok.test', 443), ('198.18.0.1', 53)]: exchange(host, port, junk)
print(urllib.request.urlopen('https://api.test').read())
for peer in idle:
    peer.settimeout(40)
    try: assert peer.recv(1) == b''
    except ConnectionResetError: pass";
    let ran = online_rig()
        .python_with_sockets("--allow ok.test --allow ok.test:80 --allow api.test", script);
    assert_eq!(denials(&ran), ["ok.test:80 Malformed -", "ok.test:443 Malformed -"]);
    assert_eq!(ran.network.allowed.len(), 1);
    assert_eq!(ran.ok(), "b'hello\\n'\n");
}

#[test]
fn a_short_secret_that_was_stored_earlier_holds_up_no_download_that_lacks_it() {
    let rig = online_rig();
    // This is 1234 in base64.
    rig.write("www/file", "MTIzNA==\n");
    for value in ["1234", "~"] {
        rig.write("home/secrets/key.json", format!(r#"{{"version":1,"value":"{value}"}}"#));
        let ran = rig.sh_with_tools("--secret KEY=key@api.test", "curl -sS https://api.test/file");
        assert_eq!(ran.ok(), "MTIzNA==\n");
    }
}
