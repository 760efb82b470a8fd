"""What the stand-ins share: real sandboxes, from a Pinfold of their own, and a small server."""

import http.server
import json
import os
import subprocess
import sys
import threading
import urllib.parse

KEY = "key-3f9a"


def pinfold(*words, **how):
    variables = {**os.environ, "PINFOLD_HOME": os.environ["FAR_HOME"]}
    return subprocess.run([os.environ["FAR_PINFOLD"], *words], env=variables, **how)


def start(image, *flags):
    words = ["session", "new", "--image", image, *flags]
    return pinfold(*words, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def as_text(session, *command):
    """Bytes that are not UTF-8 are lost, as they are at the real services."""
    ran = pinfold("session", "exec", session, "--", *command, capture_output=True)
    return ran.returncode, ran.stdout.decode(errors="replace"), ran.stderr.decode(errors="replace")


def put(session, path, data):
    pinfold("session", "cp", "-", f"{session}:{path}", input=data, check=True)


def note(name, text):
    with open(name, "a") as file:
        print(text, file=file)


def take_fault(name):
    """A test asks for one fault by making a file."""
    try:
        os.remove(f"fault-{name}")
        return True
    except FileNotFoundError:
        return False


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle_any(self):
        url = urllib.parse.urlsplit(self.path)
        self.query = dict(urllib.parse.parse_qsl(url.query))
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.has_key = self.headers.get("Authorization") == f"Bearer {KEY}"
        note("calls", f"{self.command} {url.path}")
        try:
            self.route(url.path)
        except ConnectionError:
            pass
        except Exception as error:
            note("violations", f"{self.command} {url.path}: {error!r}")
            self.reply(400, {"message": repr(error)})

    do_GET = do_POST = do_PUT = do_DELETE = do_HEAD = handle_any

    def reply(self, status, body=b"", **headers):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(data), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else data)

    def hang_up(self):
        self.close_connection = True

    def log_message(self, *_):
        pass


def serve(handler):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
    server.handle_error = lambda *_: None  # A client that is killed resets its connection.
    handler.url = f"http://127.0.0.1:{server.server_port}"
    handler.disable_nagle_algorithm = True
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(handler.url, flush=True)
    sys.stdin.read()
