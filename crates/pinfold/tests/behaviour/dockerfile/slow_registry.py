"""A registry whose image `endless` has a layer that never ends. It never answers for `silent`."""

import hashlib
import json
import platform
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

TYPES = "application/vnd.oci.image."
LAYER = {"mediaType": TYPES + "layer.v1.tar", "digest": "sha256:" + "1" * 64, "size": 64 << 20}
CONFIG = json.dumps(
    {
        "os": "linux",
        "architecture": "amd64" if platform.machine() == "x86_64" else "arm64",
        "rootfs": {"type": "layers", "diff_ids": [LAYER["digest"]]},
    }
).encode()
CONFIG_DIGEST = "sha256:" + hashlib.sha256(CONFIG).hexdigest()
MANIFEST = json.dumps(
    {
        "schemaVersion": 2,
        "mediaType": TYPES + "manifest.v1+json",
        "config": {
            "mediaType": TYPES + "config.v1+json",
            "digest": CONFIG_DIGEST,
            "size": len(CONFIG),
        },
        "layers": [LAYER],
    }
).encode()


class Registry(BaseHTTPRequestHandler):
    def do_GET(self):
        if "/silent/" in self.path:
            Path("holding").touch()
            time.sleep(1000)
        elif self.path.endswith(LAYER["digest"]):
            self.begin(LAYER["size"])
            Path("holding").touch()
            while True:
                self.wfile.write(bytes(512))
                time.sleep(0.01)
        else:
            body = CONFIG if self.path.endswith(CONFIG_DIGEST) else MANIFEST
            self.begin(len(body))
            self.wfile.write(body)

    def begin(self, length):
        self.send_response(200)
        self.send_header("Content-Length", length)
        self.end_headers()

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", 5000), Registry)
server.handle_error = lambda *_: None
Path("listening").touch()
server.serve_forever()
