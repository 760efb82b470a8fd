"""A stand-in for a version 1 supervisor.

It holds that release's lock and takes its request to stop, and no other.

Arguments: `local` or `delegated`, the session's folder, and the folder that the real supervisor
left when it ended.
"""

import fcntl
import os
import shutil
import socket
import struct
import sys

kind, folder, ended = sys.argv[1:]
os.chdir(folder)
if kind == "local":
    fcntl.flock(os.open(".", os.O_RDONLY), fcntl.LOCK_EX)
    stop, reply = b'{"stop":{"now":false}}\n', b'{"Ok":null}\n'
else:
    fcntl.flock(os.open("lock", os.O_RDONLY), fcntl.LOCK_SH)
    stop, reply = (
        struct.pack(">I", len(text)) + text for text in (b'{"Stop":{"now":false}}', b'{"Ok":null}')
    )

listener = socket.socket(socket.AF_UNIX)
listener.bind("socket")
listener.listen()
listener.settimeout(60)
print("listening", flush=True)
client, _ = listener.accept()
request = client.recv(len(stop), socket.MSG_WAITALL)
if request != stop:
    sys.exit(f"not the request to stop: {request!r}")
client.sendall(reply)
shutil.copytree(ended, ".", dirs_exist_ok=True)
