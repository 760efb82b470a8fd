//! Sandboxes on a shared network: a server that says who called it, and a client's helpers.

use pinfold::Outcome;

use super::Rig;
use super::session::Session;

/// On port 80 and 443, TCP and UDP, it answers with the caller's address and all that the caller sent. Port 7001 does the
/// same, but only on loopback.
const SERVER: &str = "
import socket, sys, threading
def start(work, *arguments): threading.Thread(target=work, args=arguments).start()
def answer(peer, caller):
    with peer: peer.sendall(caller[0].encode() + b' ' + peer.makefile('rb').read())
def streams(server):
    while True: start(answer, *server.accept())
def datagrams(server):
    while True:
        data, caller = server.recvfrom(65536)
        server.sendto(caller[0].encode() + b' ' + data, caller)
for address in ('0.0.0.0', 80), ('0.0.0.0', 443), ('127.0.0.1', 7001):
    start(streams, socket.create_server(address))
    server = socket.socket(type=socket.SOCK_DGRAM)
    server.bind(address)
    start(datagrams, server)
print('ready', file=sys.stderr, flush=True)
threading.Event().wait()
";

/// `tcp` and `udp` give the server's answer, or the name of the failure.
const CLIENT: &str = "
import os, socket, sys, time
def connect_when_up(host):
    while True:
        try: return socket.create_connection((host, 80), 60)
        except OSError: time.sleep(0.02)
def tcp(host, port=80, data=b'hello'):
    try:
        with socket.create_connection((host, port), 20) as peer:
            peer.sendall(data); peer.shutdown(socket.SHUT_WR)
            return peer.makefile('rb').read().decode()
    except OSError as error: return type(error).__name__
def udp(host, port=80, data=b'hello', timeout=20):
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as peer:
            peer.settimeout(timeout); peer.connect((host, port)); peer.send(data)
            return peer.recv(65536).decode()
    except OSError as error: return type(error).__name__
def addresses(name):
    try: return sorted(socket.gethostbyname_ex(name)[2])
    except OSError: return []
";

impl Rig {
    /// A session that runs the server.
    pub(crate) fn peer(&self, flags: &str) -> Session<'_> {
        let session = self.session(&format!("--image host {flags}"));
        session.serve_peers();
        session
    }

    /// Runs a Python script as a job, with the client's helpers.
    pub(crate) fn call_peers(&self, flags: &str, script: &str) -> Outcome {
        self.python(&format!("--timeout 100s {flags}"), &format!("{CLIENT}{script}"))
    }
}

impl Session<'_> {
    pub(crate) fn serve_peers(&self) {
        self.start("", &format!("exec python3 - <<'END'\n{SERVER}\nEND"));
    }

    /// As [`Rig::call_peers`], as a command of the session's.
    pub(crate) fn call_peers(&self, script: &str) -> Outcome {
        self.sh("--timeout 100s", &client_script(script))
    }
}

/// A shell script that runs `script` with the client's helpers.
pub(crate) fn client_script(script: &str) -> String {
    format!("exec python3 -u - <<'END'\n{CLIENT}{script}\nEND")
}
