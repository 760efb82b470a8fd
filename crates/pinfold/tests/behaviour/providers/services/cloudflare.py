"""Stands in for Cloudflare's bridge. Each request must fit the OpenAPI document in its package.

As there, a container that is not used for `sleepAfter` is lost, and the next request for its id
silently gets a new one. Time here is the length of ./clock, in seconds.
"""

import base64
import json
import os
import re
import secrets
import sys
import threading

import jsonschema_rs

from backing import Handler, as_text, note, pinfold, put, serve, start, take_fault

with open(os.path.join(sys.prefix, "cloudflare-bridge.json")) as file:
    DOCUMENT = json.load(file)
SLEEP_AFTER = 600
sessions, last_used, starting = {}, {}, threading.Lock()


def now():
    return os.path.getsize("clock") if os.path.exists("clock") else 0


def container(id):
    with starting:
        time = now()
        if id in sessions and (time - last_used[id] >= SLEEP_AFTER or take_fault("restart")):
            pinfold("session", "rm", sessions.pop(id))
        if id not in sessions:
            sessions[id] = start(sys.argv[1])
        last_used[id] = time
        note("uses", time)
        return sessions[id]


def operation(method, path):
    for pattern, methods in DOCUMENT["paths"].items():
        pattern = re.sub("{.*?}", "[a-z2-7]+", pattern.replace("{path}", ".+"))
        if re.fullmatch(pattern, path) and method.lower() in methods:
            return methods[method.lower()]
    raise AssertionError("the bridge has no such route")


def check(content, value):
    schema = content["content"]["application/json"]["schema"]
    jsonschema_rs.validate({**schema, "components": DOCUMENT["components"]}, value)


class Bridge(Handler):
    def route(self, path):
        self.operation = operation(self.command, path)
        _, _, _, id, verb, rest = (path.split("/", 5) + [""] * 3)[:6]
        if not self.has_key:
            return self.answer(401, {"error": "Unauthorized", "code": "unauthorized"})
        if path == "/v1/openapi.json":
            return self.reply(200, DOCUMENT)
        if not id:
            name = base64.b32encode(secrets.token_bytes(15)).decode().lower()
            return self.answer(200, {"id": name})
        if self.command == "DELETE":
            if id in sessions:
                pinfold("session", "rm", sessions.pop(id))
            return self.reply(204)
        if take_fault("busy"):
            return self.reply(503, {"error": "instance limit reached", "code": "capacity_exceeded"})
        session = container(id)
        if verb == "file":
            assert rest.startswith("workspace/") and len(self.body) <= 32 << 20
            put(session, f"/{rest}", self.body)
            return self.answer(200, {"ok": True})
        asked = json.loads(self.body)
        check(self.operation["requestBody"], asked)
        status, *streams = as_text(session, *asked["argv"])
        encoded = (base64.b64encode(text.encode()).decode() for text in streams)
        events = [*zip(["stdout", "stderr"], encoded), ("exit", json.dumps({"exit_code": status}))]
        text = "".join(f"event: {name}\ndata: {data}\n\n" for name, data in events if data)
        self.reply(200, text.encode(), Content_Type="text/event-stream")

    def answer(self, status, body):
        if "content" in (described := self.operation["responses"][str(status)]):
            check(described, body)
        self.reply(status, body)


serve(Bridge)
