"""Usage: scenarios.py SCENARIO PINFOLD [FLAGS FOR `pinfold mcp`], with URL and KEY set."""

import asyncio
import json
import os
import re
import sys
from contextlib import asynccontextmanager

import httpx2
from mcp import Client, MCPError, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client

SCENARIO, PINFOLD, *FLAGS = sys.argv[1:]
REVISIONS = {"auto": "2026-07-28", "legacy": "2025-11-25"}
DONE = "[exit code 0]\n"


class Model:
    def __init__(self, client):
        self.client = client
        self.handle = {}

    async def call(self, tool, arguments):
        return await self.client.call_tool(tool, {**self.handle, **arguments})

    async def reply(self, tool, is_error, arguments):
        result = await self.call(tool, arguments)
        [part] = result.content
        assert result.is_error == is_error and len(part.text) < 40_000, (arguments, part.text)
        return part.text

    async def succeeds(self, tool, **arguments):
        return await self.reply(tool, False, arguments)

    async def fails(self, tool, expected, **arguments):
        text = await self.reply(tool, True, arguments)
        assert expected in text, text
        return text

    async def sh(self, command):
        text = await self.succeeds("run", command=command)
        assert text.endswith(DONE), text
        return text.removesuffix(DONE)

    async def until(self, command):
        await self.sh(f"until {command}; do sleep 0.02; done")

    async def read_to_end(self, path, byte_offset):
        """Follows the notes to the end."""
        text = await self.succeeds("read", path=path, byte_offset=byte_offset)
        more = re.search(r"\n\[There is more: go on with byte_offset (\d+)\.\]\n\Z", text)
        return text[: more.start()] + await self.read_to_end(path, int(more[1])) if more else text


def assert_equal(seen, expected):
    assert seen == expected, f"{seen!r:.2000} is not {expected!r:.2000}"


@asynccontextmanager
async def connect(transport, mode="auto"):
    headers = {"Authorization": f"Bearer {os.environ['KEY']}"}
    async with httpx2.AsyncClient(headers=headers, timeout=60, trust_env=False) as http:
        if transport == "http":
            server = streamable_http_client(f"{os.environ['URL']}/mcp", http_client=http)
        else:
            home = {"PINFOLD_HOME": os.environ["PINFOLD_HOME"]}
            server = StdioServerParameters(command=PINFOLD, args=["mcp", *FLAGS], env=home)
        async with Client(server, mode=mode, read_timeout_seconds=60) as client:
            assert_equal(client.protocol_version, REVISIONS[mode])
            model = Model(client)
            if (transport, mode) == ("http", "auto"):
                model.handle = (await model.call("create_sandbox", {})).structured_content
            yield model


async def everywhere():
    async def one(transport, mode):
        async with connect(transport, mode) as model:
            await listing(model)
            await file_tools(model)
            await commands(model)
            await cancelling(model)
            await model.succeeds("reset")
            assert_equal(await model.sh("ls -A; pgrep -c sleep || true"), "0\n")

    # At once, so that any two that shared a sandbox would see each other's files.
    await asyncio.gather(
        *(one(transport, mode) for transport in ("stdio", "http") for mode in REVISIONS)
    )


async def listing(model):
    tools = (await model.client.list_tools()).tools
    more = ["create_sandbox", "delete_sandbox"] if model.handle else []
    assert_equal(
        [tool.name for tool in tools], "run read write edit glob grep reset".split() + more
    )
    for tool in tools:
        takes_handle = "sandbox_id" in tool.input_schema.get("required", [])
        assert_equal(takes_handle, bool(model.handle) and tool.name != "create_sandbox")
        assert len(tool.description) > 80 and tool.input_schema["additionalProperties"] is False
        for argument in tool.input_schema["properties"].values():
            assert argument["description"] and isinstance(argument["type"], str), tool
    try:
        await model.client.call_tool("bash", {})
        raise AssertionError("an unknown tool was taken")
    except MCPError as error:
        assert "use one of: run, read" in str(error)


async def file_tools(model):
    assert_equal(await model.succeeds("glob", pattern="**"), "[Nothing matches.]\n")
    await model.succeeds("write", path="src/deep/a.py", content="one\ntwo é\none\n")
    await model.succeeds("write", path="/workspace/b $(x).txt", content="Two; `id` (\n")
    await model.succeeds("write", path=".git/c.py", content="two\n")
    assert_equal(await model.succeeds("read", path="src/deep/a.py"), "1\tone\n2\ttwo é\n3\tone\n")
    assert_equal(
        await model.succeeds("read", path="src/deep/a.py", offset=2, limit=1),
        "2\ttwo é\n[There is more: go on with offset 3.]\n",
    )
    await model.fails("read", "ends at line 3", path="src/deep/a.py", offset=4)
    await model.fails("read", "error[file-not-found]", path="missing")
    await model.fails("read", "error[invalid-path]", path="../etc/passwd")
    await model.fails("write", "error[file-denied]", path="/etc/new", content="")

    edit = {"path": "src/deep/a.py", "new_string": "$1"}
    await model.fails("edit", "2 times, at lines 1, 3", old_string="one", **edit)
    await model.fails("edit", "is not in the file", old_string="o.e", **edit)
    assert "line 2" in await model.succeeds("edit", old_string="é\none", **edit)
    await model.succeeds("edit", old_string="o", replace_all=True, **edit)
    assert_equal(
        await model.succeeds("read", path="src/deep/a.py", byte_offset=0), "$1ne\ntw$1 $1\n"
    )

    assert_equal(await model.succeeds("glob", pattern="*"), ".git/\nb $(x).txt\nsrc/\n")
    assert_equal(
        await model.succeeds("glob", pattern="**/*.{py,txt}"), "b $(x).txt\nsrc/deep/a.py\n"
    )
    assert_equal(
        await model.succeeds("glob", pattern="/workspace/src/*/a.p?"), "/workspace/src/deep/a.py\n"
    )
    assert_equal(await model.succeeds("glob", pattern="**/", path="src"), "src/deep/\n")
    await model.fails("glob", "error[file-not-found]", pattern="*", path="missing")
    first, second = "b $(x).txt:1:Two; `id` (\n", "src/deep/a.py:2:tw$1 $1\n"
    assert_equal(await model.succeeds("grep", pattern="^tw", ignore_case=True), first + second)
    assert_equal(await model.succeeds("grep", pattern="w", glob="*.py"), second)
    assert_equal(await model.succeeds("grep", pattern=r"\d$", path="src/deep/a.py"), second)
    assert_equal(await model.succeeds("grep", pattern="; `id` (", literal=True), first)
    await model.fails("grep", "set `literal`", pattern="; `id` (")

    await model.succeeds("write", path="dos", content="\ufeffone\r\ntwo\r\n")
    await model.succeeds("edit", path="dos", old_string="one\ntwo", new_string="one\nmore\n2")
    edited = await model.succeeds("read", path="dos", byte_offset=0)
    assert_equal(edited, "\ufeffone\r\nmore\r\n2\r\n")
    assert_equal(await model.succeeds("grep", pattern="^one$", path="dos"), "dos:1:one\n")


async def commands(model):
    assert_equal(
        await model.sh("[[ -f src/deep/a.py ]] && id -u; sleep 777 >/dev/null 2>&1 &"), "1000\n"
    )
    assert_equal(
        await model.fails("run", "", command="printf oops >&2; exit 3"), "oops\n[exit code 3]\n"
    )
    await model.fails("run", "raise timeout_sec", command="sleep 60", timeout_sec=1)
    await model.fails("run", "missing field `command`")
    assert_equal(await model.sh("pgrep -c sleep"), "1\n")


async def cancelling(model):
    call = asyncio.create_task(model.call("run", {"command": "sleep 888; touch late"}))
    await model.until("pgrep -fx 'sleep 888' >/dev/null")
    call.cancel()
    await model.until("! pgrep -fx 'sleep 888' >/dev/null")
    assert_equal(await model.sh("pgrep -c sleep; test ! -e late"), "1\n")


async def no_programs():
    async with connect("stdio") as model:
        await model.fails("run", "error[command-not-found]", command="grep")
        await file_tools(model)
        assert_equal(
            await model.succeeds("grep", pattern="^hello$", path="/"), "/etc/motd:1:hello\n"
        )


async def long_and_awkward():
    async with connect("stdio") as model:
        for command, whole in [
            ("seq 30000", "".join(f"{number}\n" for number in range(1, 30001))),
            ("printf '☃%.0s' {1..30000}; echo", "☃" * 30000 + "\n"),
        ]:
            shown = await model.sh(command)
            head, note, tail = re.split(r"\[(\d+ bytes are left out.*)\]\n", shown)
            read_call = json.loads(re.search(r"\{.*\}", note)[0])
            start = whole.encode()[: read_call["byte_offset"]].decode()
            assert_equal(head.rstrip("\n"), start.rstrip("\n"))
            assert len(head) > 1000 and len(tail) > 1000 and whole.endswith(tail)
            assert_equal(start + await model.read_to_end(**read_call), whole)
        assert_equal(
            await model.succeeds("grep", pattern="^15000$", path="output:1"),
            "output:1:15000:15000\n",
        )

        note = re.search(r"were not kept.*(\{.*\})", await model.sh("seq 700000"))
        read_call = json.loads(note[1])
        assert len(await model.succeeds("read", **read_call)) > 20_000
        await model.fails(
            "read", f"from byte_offset {read_call['byte_offset']}", path=read_call["path"]
        )

        await model.sh("""seq 100000 > many; printf 'a\\0needle' > binary; truncate -s 900M huge
            printf '%9000s needle\\nnext' '' > wide; mkfifo pipe; ln -s . loop; : > empty
            mkdir locked; chmod 0 locked; printf 'caf\\351 old\\r\\n' > latin; chmod 750 latin""")
        assert (await model.succeeds("read", path="many")).endswith("go on with offset 2001.]\n")
        assert_equal(await model.succeeds("read", path="many", offset=100000), "100000\t100000\n")
        assert (await model.succeeds("read", path="wide")).endswith("byte_offset 2000.]\n2\tnext\n")
        assert_equal(await model.read_to_end("wide", 9001), "needle\nnext")
        assert_equal(await model.succeeds("read", path="empty"), "[It is empty.]\n")
        for path, expected in [("binary", "od -c"), ("huge", "binary"), ("pipe", "not a regular")]:
            await model.fails("read", expected, path=path)
        await model.fails("edit", "such as sed", path="huge", old_string="a", new_string="b")
        await model.sh("ln latin .hard")
        await model.succeeds("edit", path="latin", old_string="old", new_string="new")
        assert_equal(await model.sh("stat -c %a latin; cat -v .hard"), "750\ncafM-i new^M\n")
        await model.sh("rm .hard")
        assert_equal(
            await model.succeeds("grep", pattern="needle"),
            f"wide:1:…{'needle':>300}\n[Files or folders that could not be read: 1.]\n",
        )
        *found, note = (await model.succeeds("grep", pattern="1", path="many")).splitlines()
        assert len(found) == 500 and "narrow the pattern" in note


async def confined():
    for transport in "stdio", "http":
        async with connect(transport) as model:
            assert "ok.test:80" in model.client.instructions
            for tool, arguments in [
                ("run", {"command": "touch ran", "image": "python"}),
                ("run", {"command": "touch ran", "network": {"egress_rules": ["api.test:80"]}}),
                ("reset", {"memory": "4G"}),
                ("write", {"path": "ran", "content": "", "profile": "dev"}),
            ]:
                await model.fails(tool, "only the operator sets", **arguments)
            await model.fails("write", "only one user", path="ran", content="", user="root")
            assert_equal(await model.sh(f"ls; echo {transport} >> /mnt/volumes/notes/log"), "")
            await model.succeeds("reset")
            assert_equal(await model.sh("tail -n 1 /mnt/volumes/notes/log"), f"{transport}\n")
            assert_equal((await model.sh("curl -sS http://ok.test")).strip(), "hello")
            await model.fails("run", "[Denied api.test", command="curl -sS http://api.test")
            await model.fails("run", "error[out-of-memory]", command="python3 -c 'b\"x\" * 2**27'")
            await model.sh(f"ln -s {os.environ['PINFOLD_HOME']}/config.toml link")
            await model.fails("read", "error[file-not-found]", path="link")


async def expiry():
    async def one(transport):
        async with connect(transport) as model:
            await model.sh("touch draft; sleep 1.2")
            await asyncio.sleep(2)
            note, rest = (await model.sh("ls; echo ran")).split("\n", 1)
            assert "idle for 1" in note and "files and processes are gone" in note, note
            assert_equal(rest, "ran\n")

    await asyncio.gather(one("stdio"), one("http"))


asyncio.run(asyncio.wait_for(globals()[SCENARIO](), 100))
