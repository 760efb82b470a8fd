"""What a test's script can call inside the sandbox, to try the servers of `servers.py`."""

import errno
import os  # noqa: F401
import socket
import ssl
import time  # noqa: F401


def dial(host, port):
    return socket.create_connection((host, port), 20)


def exchange(host, port, data=b""):
    """Connects, sends, and reads to the end, or gives `failed`."""
    try:
        with dial(host, port) as peer:
            peer.sendall(data)
            peer.shutdown(socket.SHUT_WR)
            return peer.makefile("rb").read().decode("latin1")
    except OSError:
        return "failed"


def failure(error):
    if isinstance(error, socket.gaierror):
        return "unknown"
    names = {errno.ECONNREFUSED: "refused", errno.ENETUNREACH: "unreachable", None: "timeout"}
    return names.get(error.errno) or errno.errorcode[error.errno]


def reach(host, port=7005):
    """The address at which the server answered, why `connect` failed, or `cut` for a later end."""
    try:
        peer = dial(host, port)
    except OSError as error:
        return failure(error)
    try:
        with peer:
            return peer.recv(99).decode() or "cut"
    except ConnectionError:
        return "cut"


def reach_udp(host, port=7000):
    """`UDP` if the server answered, or why it did not."""
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as peer:
            peer.settimeout(20)
            peer.connect(address)
            peer.send(b"udp")
            return peer.recv(99).decode()
    except OSError as error:
        return failure(error)


def get(host, name):
    """The status of a request to port 80 of `host` whose Host header is `name`."""
    reply = exchange(host, 80, b"GET / HTTP/1.1\r\nHost: %s\r\n\r\n" % name.encode())
    return reply[9:12] or "failed"


def handshake(host, name):
    """`tls` if port 443 of `host` completes a handshake whose server name is `name`."""
    context = ssl.create_default_context()
    context.check_hostname = False
    try:
        with context.wrap_socket(dial(host, 443), server_hostname=name):
            return "tls"
    except OSError:
        return "failed"
