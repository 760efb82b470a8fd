"""The base classes and helpers of the tests that use E2B's Python SDK."""

import os
import subprocess
import time
import unittest
import urllib.error
import urllib.request

from e2b import Sandbox


class Case(unittest.TestCase):
    template = None

    def create(self, **options):
        sandbox = Sandbox.create(options.pop("template", self.template), **options)
        self.addCleanup(sandbox.kill)
        return sandbox

    def refused(self, words):
        return self.assertRaisesRegex(Exception, words)

    def eventually(self, holds):
        deadline = time.monotonic() + 30
        while not holds():
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.05)


class Shared(Case):
    """Its tests use one sandbox."""

    @classmethod
    def setUpClass(cls):
        cls.sandbox = Sandbox.create(cls.template, envs={"SHARED": "yes"})
        cls.addClassCleanup(cls.sandbox.kill)
        cls.commands, cls.files = cls.sandbox.commands, cls.sandbox.files

    def sh(self, line, **options):
        return self.commands.run(line, **options).stdout


def pinfold(*words):
    return subprocess.check_output([os.environ["PINFOLD"], *words], text=True).strip()


def http(url, data=None, **headers):
    """Gives the status, the body and the headers."""
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    try:
        answer = urllib.request.urlopen(urllib.request.Request(url, data, headers))
    except urllib.error.HTTPError as error:
        answer = error
    with answer:
        return answer.status, answer.read().decode(), answer.headers


def form(*files):
    """The arguments of `http` for an upload."""
    head = '--x\r\nContent-Disposition: form-data; name="file"; filename="{}"\r\n\r\n{}\r\n'
    body = "".join(head.format(*file) for file in files) + "--x--"
    return {"data": body.encode(), "content_type": "multipart/form-data; boundary=x"}
