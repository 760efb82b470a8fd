"""A CI runner that is slow or broken, in the way that the path names."""

import json

from backing import Handler, note, serve

PENDING = {"jobId": 7}
DONE = {"jobId": 7, "done": True, "exitCode": 0}
SCRIPTS = {
    "/at-once": [{"exitCode": 125, "stdout": "hello\n"}],
    "/flaky": [PENDING, 503, None, PENDING, {**DONE, "stdout": "hello\n"}],
    "/silent": [DONE],
    "/lossy": [{**DONE, "stdout": "\ufffd"}],
    "/never": [PENDING] * 999,
    "/error": [503],
    "/hang-up": [None],
    "/garbage": [b"<html>"],
    "/no-code": [PENDING, {"jobId": 7, "done": True, "stdout": "hello\n"}],
    "/forgetful": [PENDING, 404],
}


class Runner(Handler):
    def route(self, path):
        if self.command == "HEAD":
            return self.reply(405)
        if self.command == "POST":
            note("posts", json.dumps(json.loads(self.body), sort_keys=True))
        else:
            assert self.query == {"token": "hidden-4e", "jobId": "7"}
        match SCRIPTS[path].pop(0):
            case None:
                self.hang_up()
            case int(status):
                self.reply(status)
            case body:
                self.reply(200, body)


serve(Runner)
