"""Serves small apt, npm and pip repositories on loopback, until its input closes.

An argument is the URL at which another server offers the folder `sources`.
"""

import base64
import hashlib
import http.server
import io
import json
import os
import pathlib
import subprocess
import sys
import tarfile
import threading
import zipfile


def write(path, data, mode=0o644):
    path = pathlib.Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    path.chmod(mode)


def deb(name, postinst):
    control = f"Package: {name}\nVersion: 1.0\nArchitecture: all\nMaintainer: -\nDescription: -\n"
    write(f"{name}/DEBIAN/control", control)
    write(f"{name}/DEBIAN/postinst", f"#!/bin/bash -e\n{postinst}\n", 0o755)
    write(f"{name}/usr/bin/{name}", "#!/bin/sh\necho from apt\n", 0o755)
    subprocess.run(["dpkg-deb", "-b", name, f"{name}.deb"], check=True, stdout=subprocess.DEVNULL)
    data = pathlib.Path(f"{name}.deb").read_bytes()
    digest = hashlib.sha256(data).hexdigest()
    return f"{control}Filename: ./{name}.deb\nSize: {len(data)}\nSHA256: {digest}\n"


def npm(name, url):
    about = {"name": name, "version": "1.0.0"}
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        files = {"package.json": json.dumps(about), "index.js": f"module.exports = '{name}'"}
        for path, text in files.items():
            entry = tarfile.TarInfo(f"package/{path}")
            entry.size = len(text)
            archive.addfile(entry, io.BytesIO(text.encode()))
    write(f"npm/{name}.tgz", packed.getvalue())
    integrity = "sha512-" + base64.b64encode(hashlib.sha512(packed.getvalue()).digest()).decode()
    about["dist"] = {"tarball": f"{url}/npm/{name}.tgz", "integrity": integrity}
    index = {"name": name, "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": about}}
    write(f"npm/{name}", json.dumps(index))


def wheel(name):
    file, info = f"{name}-1.0-py3-none-any.whl", f"{name}-1.0.dist-info"
    write(f"pip/{name}/index.html", f'<!DOCTYPE html><a href="{file}">{file}</a>')
    with zipfile.ZipFile(f"pip/{name}/{file}", "w") as archive:
        archive.writestr(f"{name}.py", f"NAME = '{name}'")
        archive.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        archive.writestr(f"{info}/RECORD", "")


class Handler(http.server.SimpleHTTPRequestHandler):
    def log_request(self, code="-", size="-"):
        with open("requests", "a") as log:
            print(self.path, file=log)

    def log_error(self, *_):
        pass


os.umask(0o022)
os.mkdir("sources")
os.chdir("sources")
write("requests", "")
server, other = (http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) for _ in range(2))
address = sys.argv[1] if sys.argv[1:] else f"http://127.0.0.1:{server.server_port}"
debs = [
    deb("greeter", "chown mail:mail /usr/bin/greeter"),
    deb("wanderer", f"echo 'GET /stray' >/dev/tcp/127.0.0.1/{other.server_port}"),
]
write("Packages", "\n".join(debs))
for package in ["listed", "extra"]:
    npm(f"npm-{package}", address)
    wheel(f"pip_{package}")
    os.rename(f"pip/pip_{package}", f"pip/pip-{package}")
for each in server, other:
    threading.Thread(target=each.serve_forever, daemon=True).start()
print(address, flush=True)
sys.stdin.read()
