"""API keys, sandbox tokens and signed URLs open only what they should."""

import os

from e2b import AuthenticationException, Sandbox, SandboxNotFoundException

from case import Case, form, http, pinfold

URL = os.environ["E2B_API_URL"]


class Access(Case):
    template = "host"

    def test_another_agent_finds_nothing(self):
        sandbox, bob = self.create(), {"api_key": pinfold("key", "create", "bob")}
        snapshot = sandbox.create_snapshot().snapshot_id
        for call in [Sandbox.connect, Sandbox.get_info, Sandbox.pause, Sandbox.fork]:
            self.assertRaises(SandboxNotFoundException, call, sandbox.sandbox_id, **bob)
        self.assertFalse(Sandbox.kill(sandbox.sandbox_id, **bob))
        self.assertEqual(Sandbox.list(**bob).next_items(), [])
        self.assertEqual(Sandbox.list_snapshots(**bob).next_items(), [])
        self.assertFalse(Sandbox.delete_snapshot(snapshot, **bob))
        self.assertRaises(AuthenticationException, Sandbox.create, "host", api_key="e2b_00")

    def test_a_token_opens_one_sandbox(self):
        sandbox, other = self.create(), self.create()

        def health(token, **more):
            more.update(e2b_sandbox_id=sandbox.sandbox_id, x_access_token=token)
            return http(URL + "/health", **more)[0]

        tokens = [sandbox._envd_access_token, other._envd_access_token, ""]
        self.assertEqual([health(token) for token in tokens], [204, 401, 401])
        self.assertEqual(health(tokens[0], e2b_sandbox_port="3000"), 422)
        self.assertEqual(http(URL + "/v1/sessions", authorization="Bearer " + tokens[0])[0], 401)

    def test_a_signature_covers_its_path_its_direction_and_its_time(self):
        sandbox = self.create()
        sandbox.files.write_files([{"path": name, "data": name} for name in "ab"])
        read, write = sandbox.download_url("a", None, 60), sandbox.upload_url("a")
        self.assertEqual(http(read)[:2], (200, "a"))
        for url, options in [
            (read.replace("path=a", "path=b"), {}),
            (read + "0", {}),
            (read, form(("a", "changed"))),
            (write, {}),
            (sandbox.download_url("a", use_signature_expiration=-5), {}),
            (read.replace("/files", "/health"), {}),
        ]:
            self.assertEqual(http(url, **options)[0], 401, url)
        self.assertEqual(http(write, **form(("b", "one"), ("b", "two")))[0], 400)
        self.assertEqual(sandbox.files.read("b"), "b")

    def test_tokens_are_revoked_with_their_key(self):
        sandbox, before = self.create(), set(pinfold("key", "ls").split())
        second = Sandbox.connect(sandbox.sandbox_id, api_key=pinfold("key", "create", "ada"))
        url = second.download_url("/etc/hostname")
        self.assertEqual(http(url)[0], 200)
        [key] = [word for word in set(pinfold("key", "ls").split()) - before if len(word) == 16]
        pinfold("key", "revoke", key)
        self.assertEqual(http(url)[0], 401)
        self.assertEqual(http(sandbox.download_url("/etc/hostname"))[0], 200)
