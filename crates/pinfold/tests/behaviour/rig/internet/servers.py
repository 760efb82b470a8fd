"""Scripted servers, for behaviour that nginx and dnsmasq cannot be asked for."""

import base64
import contextlib
import ctypes
import gzip
import itertools
import os
import socket
import ssl
import struct
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def background(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


def serve_tcp(port, handle, family=socket.AF_INET):
    listener = socket.create_server(("", port), family=family, backlog=1024)

    def accept():
        while True:
            background(handle, listener.accept()[0])

    background(accept)


def serve_udp(address, answer):
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    server = socket.socket(family, socket.SOCK_DGRAM)
    server.bind(address)

    def receive():
        while True:
            data, sender = server.recvfrom(65536)
            server.sendto(answer(data), sender)

    background(receive)


def log(entry):
    with open("counts.log", "a") as file:
        file.write(f"{entry}\n")


def count(peer):
    """Reads to end-of-file, then replies with the count, late if the first byte was `w`."""
    with peer:
        try:
            data = peer.makefile("rb").read()
        except ConnectionResetError:
            return log("reset")
        log(len(data))
        time.sleep(2 * data.startswith(b"w"))
        peer.sendall(b"%d" % len(data))


def never_close(peer):
    peer.sendall(b"open")
    time.sleep(1000)


def ssh(peer):
    with peer:
        peer.sendall(b"SSH-2.0-stand-in\r\n")


def reset(peer):
    with peer:
        peer.recv(1)
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def own_address(peer):
    with peer:
        peer.sendall(peer.getsockname()[0].encode())


class App(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    # Closing on an unread upload discards any reply that the kernel is still holding back.
    disable_nagle_algorithm = True
    released = threading.Event()

    def head(self, status, *headers):
        self.wfile.write("\r\n".join([f"HTTP/1.1 {status} X", *headers, "", ""]).encode())
        self.close_connection = True

    def do_GET(self):
        key = self.headers.get("X-Api-Key", "").encode()
        if self.path == "/events":
            self.head(200, "Content-Type: text/event-stream")
            self.wfile.write(b"first\n" + key[:5])
            self.released.wait()
            self.wfile.write(key[5:] + b"\n")
        elif self.path == "/release":
            self.released.set()
            self.head(204)
        elif self.path == "/slow":
            self.head(200, "Content-Length: 10")
            for _ in range(10):
                time.sleep(1)
                self.wfile.write(b"x")
        elif self.path == "/compressed":
            self.head(200, "Content-Encoding: gzip")
            self.wfile.write(gzip.compress(key))
        elif self.path == "/file":
            self.head(200)
            with open("www/file", "rb") as file, contextlib.suppress(ConnectionError):
                self.wfile.write(file.read())
        elif self.path.startswith("/redirect"):
            self.head(302, "Location: " + (self.path.partition("?")[2] or "redirect"))
        elif self.path == "/short":
            self.head(200, "Content-Length: 10")
            self.wfile.write(b"half\n")
        elif self.path == "/untidy":
            self.head(200, "X-Folded: a", " b", "X-Spaced : c")
            self.wfile.write(b"whole\n")
        elif self.path == "/trailer":
            self.head(200, "Transfer-Encoding: chunked", "Trailer: X-Seen")
            self.wfile.write(b"4\r\nbody\r\n0\r\nX-Seen: %s\r\n\r\n" % key)
        elif self.path == "/never":
            self.rfile.read()
            log("left")
        elif self.path == "/frames":
            self.head(101, "Upgrade: websocket", "Connection: upgrade")
            extensions = self.headers.get("Sec-WebSocket-Extensions", "none").encode()
            self.wfile.write(b"\x81%c%s" % (len(extensions), extensions))
            self.wfile.write(b"\x82\x7e" + struct.pack("!H", 20000) + bytes(20000))
            self.rfile.read(1)
            self.wfile.write(b"\x81%c%s" % (len(key), key))
        elif self.path == "/socket":
            self.head(101, "Upgrade: websocket", "Connection: upgrade")
            self.wfile.write(self.rfile.read(4).upper())

    def handle_expect_100(self):
        return self.head(401) if self.path == "/refuse" else super().handle_expect_100()

    def do_PUT(self):
        if self.path == "/early":
            return self.head(413, "Content-Length: 0")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        while "Transfer-Encoding" in self.headers and (size := int(self.rfile.readline(), 16)):
            body += self.rfile.read(size + 2)[:-2]
        self.head(200)
        self.wfile.write(b"%d %s\n" % (len(body), body[:14].strip(b"\0")))

    def log_message(self, *_):
        pass


class Git(BaseHTTPRequestHandler):
    """Git's own server for the folder `repos`. A name that starts with `private` takes a token."""

    def do_GET(self):
        path, _, query = self.path.partition("?")
        login = base64.b64decode(self.headers.get("Authorization", "")[6:])
        if path.startswith("/private") and not login.endswith(b":the-true-token"):
            return self.wfile.write(b"HTTP/1.0 401 X\r\nWWW-Authenticate: Basic\r\n\r\n")
        variables = {
            "GIT_PROJECT_ROOT": os.path.abspath("repos"), "GIT_HTTP_EXPORT_ALL": "1",
            "REQUEST_METHOD": self.command, "PATH_INFO": path, "QUERY_STRING": query,
            "CONTENT_TYPE": self.headers.get("Content-Type", ""),
            "GIT_PROTOCOL": self.headers.get("Git-Protocol", ""),
        }
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        command = ["/usr/bin/git", "http-backend"]
        answer = subprocess.run(command, input=body, env=variables, capture_output=True).stdout
        status = answer[8:11] if answer.startswith(b"Status: ") else b"200"
        self.wfile.write(b"HTTP/1.0 %s X\r\n%s" % (status, answer))

    do_POST = do_GET


ROTATION = itertools.cycle(["11.0.0.2", "11.0.0.3", "11.0.0.4"])
REBINDING, TURNING = itertools.tee(itertools.chain(["11.0.0.2"], itertools.repeat("10.0.0.1")))
MOVING = itertools.chain(["11.0.0.2"], itertools.repeat("11.0.0.3"))
ADDRESSES = {
    b"rotate": ROTATION, b"rebind": REBINDING, b"turn": TURNING, b"moved": MOVING,
    b"last": itertools.repeat("11.0.0.1"),
}
# Each answer holds one hop alone, so the resolver must follow the chain itself.
ALIASES = {b"hop": b"next", b"next": b"last"}


def scripted_dns(query):
    end = query.index(b"\0", 12) + 5
    label, wants_a = query[13:13 + query[12]].lower(), query[end - 4:end - 2] == b"\0\1"
    records = []
    if label in ALIASES:
        records.append((5, b"\4" + ALIASES[label] + b"\10scripted\4test\0"))
    elif wants_a and label in ADDRESSES:
        records.append((1, socket.inet_aton(next(ADDRESSES[label]))))
    reply = query[:2] + struct.pack("!5H", 0x8180, 1, len(records), 0, 0) + query[12:end]
    for kind, data in records:
        reply += struct.pack("!3HIH", 0xC00C, kind, 1, 1, len(data)) + data
    return reply


HANDLERS = {7000: count, 7001: never_close, 7002: ssh, 7004: reset, 7005: own_address}
for port, handle in HANDLERS.items():
    serve_tcp(port, handle)
serve_tcp(7005, own_address, socket.AF_INET6)
for address in "11.0.0.1", "11.0.0.5", "10.0.0.1", "2a00::1", "2a00::5", "fd00::1":
    serve_udp((address, 7000), bytes.upper)
serve_udp(("11.0.0.1", 443), bytes.upper)
serve_udp(("127.0.0.1", 5353), scripted_dns)
background(ThreadingHTTPServer(("", 7003), App).serve_forever)
background(ThreadingHTTPServer(("127.0.0.1", 7007), Git).serve_forever)
# This one closes its connections without TLS's close_notify.
secure = ThreadingHTTPServer(("", 7006), App)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("server.crt", "server.key")
secure.socket = context.wrap_socket(secure.socket, server_side=True)
background(secure.serve_forever)
# The rest listen on the host, whose network namespace is descriptor 3.
outside = open("/proc/thread-self/ns/net")
assert ctypes.CDLL(None).setns(3, 0) == 0
serve_tcp(7005, own_address)
serve_tcp(7005, own_address, socket.AF_INET6)
serve_udp(("11.0.1.1", 7000), bytes.upper)
# `Rig::outside` finds the servers' namespace through this thread.
assert ctypes.CDLL(None).setns(outside.fileno(), 0) == 0
print("ready", flush=True)
# The test's end closes this, which ends PID 1 and everything else here.
sys.stdin.read()
