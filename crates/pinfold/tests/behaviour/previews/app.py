"""A web application for previews to lead to. It listens on each port that it is given."""

import base64
import hashlib
import json
import socket
import struct
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

WEBSOCKET_GUID = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
MEGABYTE = bytes(range(256)) * 4096


class Application(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    requests_on_connection = 0

    def handle_any(self):
        self.requests_on_connection += 1
        url = urlsplit(self.path)
        self.query = parse_qsl(url.query)
        getattr(self, "route_" + url.path.strip("/"), self.route_echo)()

    do_GET = do_HEAD = do_POST = do_PUT = handle_any

    def log_message(self, *_):
        pass

    def start(self, status, headers):
        self.send_response(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()

    def reply(self, text, kind):
        self.start(200, [("Content-Type", kind), ("Content-Length", len(text))])
        self.wfile.write(text.encode())

    def body_parts(self):
        if "Transfer-Encoding" in self.headers:
            while size := int(self.rfile.readline(), 16):
                yield self.rfile.read(size)
                self.rfile.readline()
            self.rfile.readline()
        left = int(self.headers.get("Content-Length", 0))
        while left:
            part = self.rfile.read(min(left, len(MEGABYTE)))
            left -= len(part)
            yield part

    def route_echo(self):
        digest = hashlib.sha256()
        for part in self.body_parts():
            digest.update(part)
        seen = {
            "line": self.requestline,
            "headers": {key.lower(): ", ".join(self.headers.get_all(key)) for key in self.headers},
            "sha256": digest.hexdigest(),
            "port": self.server.server_port,
            "requests_on_connection": self.requests_on_connection,
        }
        self.reply(json.dumps(seen), "application/json")

    def route_page(self):
        self.reply("<title>Page</title><h1>The application</h1>", "text/html")

    def route_worker(self):
        self.reply("", "text/javascript")

    def route_headers(self):
        """Responds with the headers that the query names."""
        self.start(302, [*self.query, ("Content-Length", 0)])

    def route_large(self):
        """Has no length, and ends with the connection, as an HTTP/1.0 server's response does."""
        self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
        for _ in range(int(dict(self.query)["megabytes"])):
            self.wfile.write(MEGABYTE)
        self.close_connection = True

    def route_cut(self):
        self.start(200, [("Transfer-Encoding", "chunked")])
        self.wfile.write(b"4\r\nhalf\r\n")
        self.close_connection = True

    def route_reset(self):
        """Breaks off a response that has no length, once it is released."""
        self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\nhalf")
        released.wait()
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.rfile.close()
        self.connection.close()
        self.close_connection = True

    def route_garbage(self):
        self.wfile.write(b"SSH-2.0-application\r\n")
        self.close_connection = True

    def route_once(self):
        """Drops a connection that is used again, as if its idle timeout had just passed."""
        if self.requests_on_connection == 1:
            return self.route_echo()
        self.close_connection = True

    def route_events(self):
        self.start(200, [("Content-Type", "text/event-stream")])
        self.wfile.write(b"data: first\n\n")
        released.wait()
        self.wfile.write(b"data: second\n\n")
        self.close_connection = True

    def route_release(self):
        released.set()
        self.route_echo()

    def route_socket(self):
        """Accepts a WebSocket, and echoes its bytes until the client has no more."""
        key = self.headers.get("Sec-WebSocket-Key", "") + WEBSOCKET_GUID
        accept = base64.b64encode(hashlib.sha1(key.encode()).digest()).decode()
        upgrade = [("Connection", "Upgrade"), ("Upgrade", "websocket")]
        self.start(101, [*upgrade, ("Sec-WebSocket-Accept", accept)])
        while data := self.rfile.read1(65536):
            self.wfile.write(data)
        self.wfile.write(b"goodbye")
        self.close_connection = True


released = threading.Event()
ThreadingHTTPServer.request_queue_size = 256
for port in sys.argv[1:]:
    server = ThreadingHTTPServer(("127.0.0.1", int(port)), Application)
    threading.Thread(target=server.serve_forever).start()
sys.stdout.write("ready\n")
sys.stdout.flush()
