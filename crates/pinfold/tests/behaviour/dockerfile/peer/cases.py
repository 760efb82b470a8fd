"""Builds the cases of the TOML files beside it, and compares two builders' images.

    cases.py build pinfold|podman PROGRAM    prints the facts of every case's image, as JSON
    cases.py compare PINFOLD.json PODMAN.json    prints each difference that no case allows

Each table of those files is a case, whose image is named localhost/CASE. Its keys are:

    dockerfile    what is built
    context       a shell script that makes the context, in an empty folder
    flags         more flags for the build, in which CONTEXT is that folder
    for_podman    an equivalent Dockerfile, where Podman 4.3 lacks a feature
    differs       where Podman departs from Docker: `because` says how. Pinfold must have
                  Docker's values of `facts`, and none of the paths in `absent`.
"""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

from images import describe_archive, differences

FILES = ["base", "language", "copying", "running", "unequal"]
CONTEXT_TIME = "@1500000000"


def read_cases():
    cases = {}
    for name in FILES:
        cases |= tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text())
    return cases


def run(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", **options)
    if done.returncode != 0:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")


def make_context(folder, script, dockerfile):
    """The context belongs to the working folder's owner, who is the one that builds."""
    owner = Path.cwd().stat()
    folder.mkdir(parents=True)
    (folder / "Dockerfile").write_text(dockerfile)
    os.chown(folder, owner.st_uid, owner.st_gid)
    os.chown(folder / "Dockerfile", owner.st_uid, owner.st_gid)
    script += f"\nfind . -exec touch --no-dereference --date={CONTEXT_TIME} {{}} +"
    run(["sh", "-ec", script], cwd=folder, user=owner.st_uid, group=owner.st_gid, umask=0o022)


def build_arguments(name, case, dockerfile):
    folder = Path("contexts", name).absolute()
    make_context(folder, case.get("context", ""), dockerfile)
    flags = [flag.replace("CONTEXT", str(folder)) for flag in case.get("flags", [])]
    return ["--tag", f"localhost/{name}", *flags, folder]


def build_with_pinfold(program, cases):
    images = {}
    for name, case in cases.items():
        run([program, "image", "build", *build_arguments(name, case, case["dockerfile"])])
        run([program, "image", "save", f"localhost/{name}", f"{name}.tar"])
        images |= describe_archive(f"{name}.tar")
    return images


def build_with_podman(program, cases):
    # Only Docker's format has HEALTHCHECK, SHELL and ONBUILD. One layer for a build is quicker.
    flags = "--format=docker --identity-label=false --layers=false --pull-never --network=host"
    for name, case in cases.items():
        dockerfile = case.get("for_podman", case["dockerfile"])
        run([program, "build", *flags.split(), *build_arguments(name, case, dockerfile)])
    names = [f"localhost/{name}" for name in cases]
    archive = Path("all.tar").absolute()
    run([program, "save", "--multi-image-archive", "--output", archive, *names])
    return describe_archive(archive)


def compare(cases, pinfold, podman):
    for name, case in cases.items():
        ours, theirs = (images[f"localhost/{name}:latest"] for images in (pinfold, podman))
        differs = case.get("differs", {})
        absent = tuple(f"{path} " for path in differs.get("absent", []))
        expected = {fact: value for fact, value in theirs.items() if not fact.startswith(absent)}
        expected |= differs.get("facts", {})
        for fact, (found, wanted) in differences(ours, expected).items():
            print(f"{name}: {fact} is {json.dumps(found)}, not {json.dumps(wanted)}")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["build", "pinfold", program]:
            json.dump(build_with_pinfold(program, read_cases()), sys.stdout)
        case ["build", "podman", program]:
            json.dump(build_with_podman(program, read_cases()), sys.stdout)
        case ["compare", *files]:
            compare(read_cases(), *(json.loads(Path(file).read_text()) for file in files))
        case _:
            sys.exit(__doc__)
