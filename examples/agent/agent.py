"""Gives a model the tools of `pinfold mcp`, and runs its calls until it answers."""

import argparse
import json
import os
import subprocess
import sys
import urllib.error
import urllib.request
from typing import Any

Json = dict[str, Any]


class Refused(Exception):
    """The MCP server did not take a request."""


class Sandbox:
    """Just enough of an MCP client: a line of JSON out, and a line back."""

    def __init__(self, server: "subprocess.Popen[str]") -> None:
        assert server.stdin and server.stdout
        self.to_server, self.from_server = server.stdin, server.stdout
        self.requests = 0
        hello = self.ask("initialize", {
            "protocolVersion": "2025-11-25",
            "capabilities": {},
            "clientInfo": {"name": "example-agent", "version": "1"},
        })
        self.send({"method": "notifications/initialized"})
        self.instructions: str = hello["instructions"]

    def send(self, message: Json) -> None:
        print(json.dumps({"jsonrpc": "2.0", **message}), file=self.to_server, flush=True)

    def ask(self, method: str, params: Json) -> Json:
        self.requests += 1
        self.send({"id": self.requests, "method": method, "params": params})
        line = self.from_server.readline()
        if not line:
            sys.exit("pinfold mcp has ended")
        answer = json.loads(line)
        if "error" in answer:
            raise Refused(answer["error"]["message"])
        result: Json = answer["result"]
        return result

    def tools(self) -> list[Json]:
        """In the form that a chat endpoint takes."""
        return [
            {"type": "function", "function": {
                "name": tool["name"],
                "description": tool["description"],
                "parameters": tool["inputSchema"],
            }}
            for tool in self.ask("tools/list", {})["tools"]
        ]

    def call(self, name: str, arguments: str) -> str:
        """A mistake goes back as text, so that the model can correct it."""
        try:
            params = {"name": name, "arguments": json.loads(arguments or "{}")}
            return "".join(part["text"] for part in self.ask("tools/call", params)["content"])
        except (json.JSONDecodeError, Refused) as error:
            return f"error: {error}"


def chat(url: str, body: Json) -> Json:
    request = urllib.request.Request(
        f"{url.rstrip('/')}/chat/completions",
        json.dumps(body).encode(),
        {"Content-Type": "application/json"},
    )
    if key := os.environ.get("OPENAI_API_KEY"):
        request.add_unredirected_header("Authorization", f"Bearer {key}")
    try:
        with urllib.request.urlopen(request, timeout=600) as response:
            message: Json = json.load(response)["choices"][0]["message"]
            return message
    except (urllib.error.URLError, TimeoutError) as error:
        sys.exit(f"the model's endpoint failed: {error}")


def solve(sandbox: Sandbox, url: str, model: str, task: str, turns: int) -> str:
    messages: list[Json] = [
        {"role": "system", "content": sandbox.instructions},
        {"role": "user", "content": task},
    ]
    tools = sandbox.tools()
    for _ in range(turns):
        message = chat(url, {"model": model, "messages": messages, "tools": tools})
        if not message.get("tool_calls"):
            return message.get("content") or ""
        messages.append(message)
        for call in message["tool_calls"]:
            name, arguments = call["function"]["name"], call["function"]["arguments"]
            result = sandbox.call(name, arguments)
            # Quoted, so that untrusted output cannot drive the terminal.
            print(f"{name!r} {arguments[:200]!r}\n  -> {result[:200]!r}", file=sys.stderr)
            messages.append({"role": "tool", "tool_call_id": call["id"], "content": result})
    sys.exit(f"the model gave no answer in {turns} turns")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    url = os.environ.get("OPENAI_BASE_URL")
    parser.add_argument("--url", default=url, required=not url,
                        help="an OpenAI-compatible endpoint; OPENAI_BASE_URL by default")
    parser.add_argument("--model", required=True)
    parser.add_argument("--turns", type=int, default=30, help="give up after this many")
    parser.add_argument("task")
    parser.add_argument("flags", nargs="*", help="after --, flags for `pinfold mcp`")
    options = parser.parse_args()
    # Leaving the block closes the server's input, which ends its sandbox.
    with subprocess.Popen(["pinfold", "mcp", *options.flags], encoding="utf-8",
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        print(solve(Sandbox(server), options.url, options.model, options.task, options.turns))


if __name__ == "__main__":
    main()
