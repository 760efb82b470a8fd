"""Points most generated requests at things that exist, or nearly all would end at a 404."""

import io
import os
import tarfile
from collections import Counter

import requests
import schemathesis

URL = "http://127.0.0.1:7420/v1"
http = requests.Session()
http.headers["Authorization"] = "Bearer " + os.environ["HOOK_KEY"]
call_counts = Counter()
made = {}


def ask(method, path, **options):
    # The pull timeout is short for the fuzzer's sake, and a busy machine can miss it.
    for _ in range(20):
        response = http.request(method, URL + path, **options)
        if response.ok or "pull-timed-out" not in response.text:
            break
    assert response.ok, response.text
    return response.json() if response.content else None


def upload(name):
    with open(name, "rb") as archive:
        return ask("POST", "/images/archive", data=archive.read())["digest"]


def image():
    if "image" not in made:
        made["image"] = upload("busybox.tar")
    return made["image"]


def session():
    """A running session, in place of any that a request has paused, stopped or deleted."""
    if "session" in made:
        path = "/sessions/" + made["session"]
        if http.get(URL + path).json().get("state") == "running":
            return made["session"]
        http.delete(URL + path)
    made["session"] = ask("POST", "/sessions", json={"image": image()})["id"]
    return made["session"]


def stopped_session():
    """A kept session that can be started."""
    if "kept" not in made or not http.post(f"{URL}/sessions/{made['kept']}/stop?now=true").ok:
        made["kept"] = ask("POST", "/sessions", json={"image": image(), "keep": True})["id"]
        ask("POST", f"/sessions/{made['kept']}/stop?now=true")
    return made["kept"]


def command(session, route):
    """A command that is running, unless the request could wait for its end."""
    waits = route.endswith(("}", "/output"))
    request = {"command": ["echo", "hello"] if waits else ["cat"], "timeout_sec": 1}
    request |= {"terminal": {"rows": 9, "columns": 9}}
    return ask("POST", f"/sessions/{session}/commands", json=request)["id"]


def job():
    return ask("POST", "/jobs?wait=true", json={"image": image(), "command": ["echo", "a"]})["id"]


def volume():
    """A volume, which is made again if a request has deleted the last."""
    http.post(URL + "/volumes", json={"name": "v"})
    return "v"


def context():
    """A tar with a Dockerfile that needs no base image."""
    dockerfile = b"FROM scratch\nCOPY Dockerfile /\n"
    entry, archive = tarfile.TarInfo("Dockerfile"), io.BytesIO()
    entry.size = len(dockerfile)
    with tarfile.open(fileobj=archive, mode="w") as tar:
        tar.addfile(entry, io.BytesIO(dockerfile))
    return archive.getvalue()


def valid_request(route, method):
    """A query and a body that work."""
    run = {"image": image(), "command": ["echo", "hello"]}
    if route.endswith("/archive") and method == "POST":
        with open("busybox.tar", "rb") as archive:
            return {}, archive.read()
    if route == "/v1/images/build":
        return {}, context()
    if route == "/v1/delegate" and method == "POST":
        return {"image": image()}, {"command": "true"}
    if route == "/v1/delegate":
        return {"jobId": job()}, None
    if route == "/v1/images" and method == "DELETE":
        return {"name": ask("POST", f"/sessions/{session()}/snapshot")["digest"]}, None
    if "{id}/files" in route:
        http.delete(f"{URL}/sessions/{session()}/files?path=d/f")
        ask("PUT", f"/sessions/{session()}/files?path=d/f", data=b"0123456789")
    commit = 0
    if "{name}/files" in route or route.endswith("/restore"):
        http.delete(URL + "/volumes/v/files?path=d/f")
        commit = ask("PUT", "/volumes/v/files?path=d/f", data=b"0123456789")["number"]
    return {
        "jobs": ({}, run),
        "sessions": ({}, run),
        "commands": ({}, {"command": run["command"]}),
        "signal": ({}, {"signal": "INT"}),
        "resize": ({}, {"rows": 24, "columns": 80}),
        "snapshot": ({}, {}),
        "{port}": ({}, {}),
        "close": ({}, {"idempotency_key": "closed"}),
        "files": ({"path": "d/f"}, None),
        "stat": ({"path": "d/f"}, None),
        "list": ({"path": "d"}, None),
        "mkdir": ({"path": "d"}, None),
        "move": ({"from": "d/f", "to": "d/g"}, None),
        "images": ({}, {"image": image()}),
        "volumes": ({}, {"name": f"v{call_counts[route, method]}"}),
        "restore": ({"commit": str(commit)}, None),
        "archive": ({"name": image()}, None),
    }.get(route.rsplit("/", 1)[1], ({}, None))


@schemathesis.hook
def before_call(context, case, kwargs):
    """Of each eight requests: one is valid, three are valid but for one generated field, three have
    real ids and nothing else, and one stays as it was generated."""
    route, method = case.operation.path, case.operation.method.upper()
    turn = call_counts[route, method] % 8
    call_counts[route, method] += 1
    if turn == 7:
        return
    if route.endswith("/start"):
        case.path_parameters["id"] = stopped_session()
    elif "{id}" in route:
        case.path_parameters["id"] = session() if "/sessions/" in route else job()
    if "{name}" in route:
        case.path_parameters["name"] = volume()
    if "{port}" in route:
        case.path_parameters["port"] = 8000
    if "{command}" in route:
        case.path_parameters["command"] = command(case.path_parameters["id"], route)
    if turn > 3:
        return
    query, body = valid_request(route, method)
    if turn == 0 and case.headers:
        for name in ["Pinfold-Sandbox", "Pinfold-Build-Secret"]:
            case.headers.pop(name, None)
    case.query = (case.query or {}) | query if turn else query
    if turn and isinstance(body, dict) and isinstance(case.body, dict) and case.body:
        field = sorted(case.body)[call_counts[route, method] % len(case.body)]
        body |= {field: case.body[field]}
    if body is not None and method == "POST":
        case.body = body


@schemathesis.hook
def after_call(context, case, response):
    if response.status_code == 201 and case.operation.path.endswith(("/sessions", "/fork")):
        ask("DELETE", "/sessions/" + response.json()["id"])
