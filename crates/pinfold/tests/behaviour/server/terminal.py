"""The cases of terminal.rs: terminal.py CASE URL SESSION_PATH, with KEY and PINFOLD set."""

import json
import os
import subprocess
import sys
import threading
from contextlib import contextmanager

import requests
from websockets.exceptions import ConnectionClosedError, InvalidStatus
from websockets.sync.client import connect

CASE, URL, SESSION = sys.argv[1:]
http = requests.Session()
http.trust_env = False
http.headers["Authorization"] = "Bearer " + os.environ["KEY"]


def start(line, terminal={"rows": 40, "columns": 120}):
    commands = f"{URL}{SESSION}/commands"
    answer = http.post(commands, json={"command": ["sh", "-c", line], "terminal": terminal})
    assert answer.status_code == 202, answer.text
    return f"{commands}/{answer.json()['id']}"


def attach(command, cursor=0):
    return connect(
        f"ws{command[4:]}/terminal?cursor={cursor}",
        additional_headers={"Authorization": http.headers["Authorization"]},
        proxy=None,
        max_size=None,
    )


def read_until(socket, text):
    seen = b""
    while text not in seen:
        seen += socket.recv(timeout=30)
    return seen


def read_all(socket):
    """The bytes, and the text frame that ends them."""
    pieces = []
    while isinstance(message := socket.recv(timeout=30), bytes):
        pieces.append(message)
    return b"".join(pieces), json.loads(message)


@contextmanager
def raises(kind):
    caught = []
    try:
        yield caught
    except kind as error:
        caught.append(error)
    assert caught, f"no {kind.__name__}"


def size_at_start():
    for _ in range(50):
        with attach(start("stty size")) as socket:
            seen, end = read_all(socket)
            assert (seen, end["outcome"]["status"]) == (b"40 120\r\n", "completed"), end
            assert list(socket) == [] and socket.close_code == 1000


def shell():
    command = start("trap 'stty size' WINCH; trap 'exit 7' INT; echo ready;"
                    "while :; do sleep 0.1; done")
    with attach(command) as socket:
        seen = read_until(socket, b"ready\r\n")
        socket.send(json.dumps({"type": "resize", "rows": 50, "columns": 100}))
        seen += read_until(socket, b"50 100\r\n")
    assert http.post(command + "/resize", json={"rows": 24, "columns": 80}).status_code == 204
    with attach(command, len(seen)) as socket:
        assert read_until(socket, b"\n") == b"24 80\r\n"
        socket.send(b"\x03")
        assert read_all(socket)[1]["outcome"]["exit_code"] == 7


def bulk():
    sent = bytes(range(256)) * 256
    with attach(start(f"stty raw -echo; printf ready; head -c {32 * len(sent)}")) as socket:
        read_until(socket, b"ready")
        threading.Thread(target=lambda: [socket.send(sent) for _ in range(32)]).start()
        assert read_all(socket)[0] == sent * 32


def mistakes():
    with raises(InvalidStatus) as caught:
        attach(start("true", terminal=None))
    assert json.loads(bytes(caught[0].response.body))["code"] == "no-terminal"

    command = start("sleep 100")
    assert http.get(command + "/terminal").json()["code"] == "invalid-request"
    with attach(command) as socket:
        socket.send("ls")
        assert read_all(socket)[1]["error"]["code"] == "invalid-request"

    with attach(command) as socket:
        socket.send(bytes((1 << 20) + 1))
        assert read_all(socket)[1]["error"]["code"] == "body-too-large"
        with raises(ConnectionClosedError):
            socket.recv(timeout=30)
        assert socket.close_code == 1009
    with raises(InvalidStatus):
        attach(command, 1)

    def pinfold(*words):
        return subprocess.check_output([os.environ["PINFOLD"], *words], text=True).strip()

    with attach(command) as socket, raises(ConnectionClosedError):
        pinfold("key", "revoke", "ada")
        socket.recv(timeout=30)
    http.headers["Authorization"] = "Bearer " + pinfold("key", "create", "ada")
    assert http.get(command).json()["status"] is None


globals()[CASE]()
