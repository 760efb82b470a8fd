"""Stands in for Apple's `container` 1.2, and takes only flags that its command reference lists."""

import argparse
import json
import pathlib
import sys

from backing import note, pinfold, start

PROCESS = ["--env", "--env-file", "--user", "--workdir", "--ulimit"]
MACHINE = ["--cpus", "--memory", "--name", "--entrypoint", "--network", "--shm-size", "--progress"]
LISTS = ["--cap-add", "--cap-drop", "--label", "--mount", "--tmpfs", "--volume"]
VERBS = {
    "system status": ([], []),
    "image pull": ([], ["--scheme", "--progress", "--platform"]),
    "image inspect": ([], []),
    "image list": (["--quiet", "--verbose"], ["--format"]),
    "run": (["--detach", "--init", "--read-only", "--no-dns", "--rm"], PROCESS + MACHINE + LISTS),
    "exec": (["--detach", "--interactive", "--tty"], PROCESS),
    "delete": (["--force", "--all"], []),
}


class Parser(argparse.ArgumentParser):
    def error(self, message):
        note(HERE / "violations", message)
        sys.exit(64)


def variables(path):
    lines = pathlib.Path(path).read_text().splitlines() if path else []
    return [f"--env={line}" for line in lines if not line.startswith("COWBOY_")]


def kept(kind, name):
    return HERE / f"{kind}-{name.replace('/', '_')}"


def found(kind, name):
    if not kept(kind, name).exists():
        sys.exit(f'Error: notFound: "{kind} not found: {name}"')
    return kept(kind, name).read_text()


HERE = pathlib.Path(sys.argv.pop(1))
parser = Parser(allow_abbrev=False)
verb = next((own for own in VERBS if " ".join(sys.argv[1:]).startswith(own)), None)
switches, options = VERBS.get(verb) or parser.error(f"no such command: {sys.argv}")
for flag in switches + options:
    action = "store_true" if flag in switches else "append" if flag in LISTS else "store"
    parser.add_argument(flag, action=action)
parser.add_argument("words", nargs=argparse.REMAINDER)
given = parser.parse_args(sys.argv[1 + len(verb.split()):])
name, *rest = given.words or [""]

if verb == "image pull":
    digest = pinfold("image", "pull", name, capture_output=True, text=True).stdout.strip()
    kept("image", name).write_text(digest) if digest else sys.exit("Error: notFound")
elif verb == "image inspect":
    variant = {"platform": {"os": "linux", "architecture": "arm64"}, "config": {"config": {}}}
    about = {"name": name, "descriptor": {"digest": found("image", name)}}
    print(json.dumps([{"configuration": about, "variants": [variant]}]))
elif verb == "image list":
    print(*(path.name[6:] for path in HERE.glob("image-*")), sep="\n")
elif verb == "run":
    found("image", name)
    if not (given.detach and given.network == "none" and given.read_only):
        parser.error("the container is not confined")
    flags = ["--cpus", str(int(given.cpus)), "--memory", given.memory, "--user", given.user]
    kept("container", given.name).write_text(start(name, *flags, *variables(given.env_file)))
elif verb == "exec":
    flags = ["-i"] * given.interactive + variables(given.env_file)
    sys.exit(pinfold("session", "exec", found("container", name), *flags, "--", *rest).returncode)
elif verb == "delete":
    pinfold("session", "rm", found("container", name))
    kept("container", name).unlink()
