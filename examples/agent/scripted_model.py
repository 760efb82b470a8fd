"""A stand-in for a model. Usage: scripted_model.py COMMAND...

Serves a chat endpoint on loopback, and runs COMMAND with its address in OPENAI_BASE_URL.
"""

import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

# It writes a script with a mistake, runs it, finds the mistake and mends it.
CALLS: list[tuple[str, dict[str, str]]] = [
    ("write", {"path": "add.py", "content": "print(sum(range(1, 100)))\n"}),
    ("run", {"command": "python3 add.py"}),
    ("grep", {"pattern": "range", "glob": "*.py"}),
    ("edit", {"path": "add.py", "old_string": "100", "new_string": "101"}),
    ("run", {"command": "python3 add.py"}),
]


def next_message(messages: list[dict[str, Any]]) -> dict[str, Any]:
    results = [message["content"] for message in messages if message["role"] == "tool"]
    if len(results) == len(CALLS):
        return {"role": "assistant", "content": f"It printed {results[-1].splitlines()[0]}."}
    name, arguments = CALLS[len(results)]
    function = {"name": name, "arguments": json.dumps(arguments)}
    call = {"id": f"call-{len(results)}", "type": "function", "function": function}
    return {"role": "assistant", "content": None, "tool_calls": [call]}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        offered = {tool["function"]["name"] for tool in request["tools"]}
        if self.path != "/v1/chat/completions" or not offered >= {name for name, _ in CALLS}:
            self.send_error(400, "expected a chat completion with Pinfold's tools")
            return
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        answer = {"choices": [{"index": 0, "message": next_message(request["messages"])}]}
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, format: str, *args: Any) -> None:
        """The agent prints each turn itself."""


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/v1"
    own = {"OPENAI_BASE_URL": url, "OPENAI_API_KEY": "", "no_proxy": "127.0.0.1"}
    sys.exit(subprocess.call(sys.argv[1:], env={**os.environ, **own}))


if __name__ == "__main__":
    main()
