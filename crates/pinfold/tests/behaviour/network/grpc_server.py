"""A gRPC server on port 7010, which logs to grpc.log. Its messages are plain bytes."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import grpc


def log(entry):
    with open("grpc.log", "a") as file:
        file.write(f"{entry}\n")


def key(context):
    return dict(context.invocation_metadata()).get("x-api-key", "")


def echo(requests, _):
    yield from requests


def login(_, context):
    metadata = dict(context.invocation_metadata())
    log(f"{key(context)} {metadata['key-bin'].decode()}")
    context.set_trailing_metadata([("done", "yes")])
    yield b"welcome"


def refuse(_, context):
    context.send_initial_metadata([("early", key(context))])
    context.set_trailing_metadata([("late", key(context)), ("late-bin", key(context).encode())])
    context.abort(grpc.StatusCode.UNAUTHENTICATED, f"bad key {key(context)}")


def leak(_, context):
    yield b"x" * 5000 + key(context).encode()


def wait(_, context):
    context.add_callback(lambda: log("cancelled"))
    yield b"waiting"
    while context.is_active():
        time.sleep(0.05)


def flood(requests, _):
    size = int(next(requests))
    while True:
        yield bytes(size)


def die(*_):
    yield b"dying"
    time.sleep(0.3)
    os._exit(0)


methods = {f.__name__: grpc.stream_stream_rpc_method_handler(f)
           for f in [echo, login, refuse, leak, wait, flood, die]}
# It compresses whenever the client accepts that.
server = grpc.server(ThreadPoolExecutor(200), compression=grpc.Compression.Gzip)
server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test", methods)])
identity = [open(name, "rb").read() for name in ["server.key", "server.crt"]]
server.add_secure_port("0.0.0.0:7010", grpc.ssl_server_credentials([identity]))
server.start()
server.wait_for_termination()
