"""Stands in for Daytona. Each request and answer must fit the models of its official client."""

import json
import os
import re
import shlex
import time
import uuid
from collections import Counter

import daytona_api_client as api
import daytona_toolbox_api_client as toolbox

from backing import Handler, as_text, note, pinfold, put, serve, start, take_fault

sandboxes, ended = {}, Counter()


def checked(model, fields):
    """The client's models keep unknown fields apart, where a slip in a name would hide."""
    parsed = model.from_dict(fields)
    assert not parsed.additional_properties, parsed.additional_properties
    return parsed


def routed(package, method, path):
    """Whether the client has a call with this method and path."""
    folder = os.path.join(os.path.dirname(package.__file__), "api")
    text = "".join(open(f"{folder}/{name}").read() for name in os.listdir(folder) if ".py" in name)
    calls = re.findall(r"method='(\w+)',\s+resource_path='([^']+)'", text)
    return any(m == method and re.fullmatch(re.sub("{.*?}", "[^/]+", p), path) for m, p in calls)


class Daytona(Handler):
    known = set()

    def route(self, path):
        if not self.has_key:
            return self.reply(401, {"statusCode": 401, "message": "Invalid credentials"})
        if take_fault("lifespan"):
            pinfold("session", "rm", sandboxes.popitem()[1][1])
        _, side, *rest = path.split("/")
        package, call = (api, rest) if side == "api" else (toolbox, rest[1:])
        call = (package, self.command, "/" + "/".join(call))
        assert call in self.known or routed(*call), "the client has no such call"
        self.known.add(call)
        self.platform(rest) if side == "api" else self.tools(rest[0], call[2])

    def platform(self, rest):
        if self.command == "POST":
            return self.create(checked(api.CreateSandbox, json.loads(self.body)))
        if rest == ["snapshots"]:
            page = int(self.query["page"])
            item = {"imageName": f"page-{page}:1"}
            return self.reply(200, {"items": [item], "total": 2, "page": page, "totalPages": 2})
        if rest == ["sandbox"]:
            return self.reply(200, {"items": [], "nextCursor": None})
        if rest[1] not in sandboxes:
            return self.reply(404, {"statusCode": 404, "message": "Sandbox not found"})
        about, session = sandboxes[rest[1]]
        if self.command == "DELETE":
            pinfold("session", "rm", session)
            del sandboxes[rest[1]]
        self.reply(200, checked(api.Sandbox, {**about, "state": "started"}).to_dict())

    def create(self, wish):
        if take_fault("busy"):
            return self.reply(429, {"message": "Slow down"}, Retry_After_sandbox_create=1)
        if wish.name in sandboxes:
            return self.reply(409, {"statusCode": 409, "message": "It exists already"})
        assert wish.ttl_minutes > 0 and wish.auto_delete_interval == 0
        note("wishes", self.body.decode())
        image = wish.build_info.dockerfile_content.split()[1]
        about = {
            "id": str(uuid.uuid4()), "organizationId": "o", "name": wish.name, "user": "u",
            "env": {}, "labels": wish.labels, "public": False, "kvm": False, "target": "t",
            "networkBlockAll": bool(wish.network_block_all) and not take_fault("tier"),
            "domainAllowList": wish.domain_allow_list, "gpu": 0, "state": "pending_build",
            "cpu": wish.cpu, "memory": wish.memory, "disk": wish.disk,
            "toolboxProxyUrl": f"{self.url}/toolbox",
        }
        sandboxes[wish.name] = about, start(image, "--memory", f"{wish.memory}G")
        if take_fault("create"):
            return self.hang_up()
        self.reply(200, checked(api.Sandbox, about).to_dict())

    def tools(self, id, call):
        session = next((own for about, own in sandboxes.values() if about["id"] == id), None)
        if session is None:
            return self.reply(404, {"statusCode": 404, "message": "Sandbox not found"})
        if call == "/files/upload-v2":
            put(session, self.query["path"], self.body)
            return self.reply(200, {})
        if call == "/git/clone":
            asked = checked(toolbox.GitCloneRequest, json.loads(self.body))
            note("clones", f"{asked.url} {asked.branch}")
            pinfold("session", "cp", "origin/.", f"{session}:{asked.path}", check=True)
            return self.reply(200, {})
        asked = checked(toolbox.ExecuteRequest, json.loads(self.body))
        status, out, err = as_text(session, *shlex.split(asked.command))
        if os.path.exists("fault-launch") and "pinfold" not in out and "ready" not in out:
            return self.hang_up() if take_fault("launch") else None
        # A piece of output that is fetched after the command has been seen to end.
        ended[session] += bool(re.match(r"pinfold:\d+:0:", out))
        if ended[session] == 2 and take_fault("slow"):
            time.sleep(5.5)
        self.reply(200, toolbox.ExecuteResponse(exit_code=status, result=out + err).to_dict())


serve(Daytona)
