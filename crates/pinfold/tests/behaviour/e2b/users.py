"""A sandbox has E2B's usual user, and under the dev profile root and any others too."""

import base64

from e2b import AuthenticationException, PtySize

from case import Shared, form, http


class Dev(Shared):
    template = "host"

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.commands.run(
            """echo app:x:500:500::/srv:/bin/bash >>/etc/passwd; echo app:x:500: >>/etc/group
            mkdir -p /srv /root && chown 500 /srv && chmod 700 /root && echo hidden >/root/file""",
            user="root",
        )

    def test_a_command_has_its_users_home_and_name(self) -> None:
        line = "echo $(id -u) $(whoami) $USER $HOME $PWD $SHARED"
        for user, expected in [
            (None, "1000 user user /home/user /home/user"),
            ("user", "1000 user user /home/user /home/user"),
            ("root", "0 root root /root /root"),
            ("app", "500 app app /srv /srv"),
        ]:
            self.assertEqual(self.sh(line, user=user), f"{expected} yes\n")
        self.files.make_dir("sub", user="app")
        self.assertEqual(self.sh("pwd", user="app", cwd="~/sub"), "/srv/sub\n")

    def test_a_terminal_belongs_to_its_user(self) -> None:
        terminal = self.sandbox.pty.create(PtySize(rows=24, cols=80), user="app")
        self.sandbox.pty.send_stdin(terminal.pid, b"echo is-$(whoami); exit\n")
        seen: list[bytes] = []
        terminal.wait(on_pty=seen.append)
        self.assertIn(b"is-app", b"".join(seen))

    def test_files_have_their_users_home_owner_and_rights(self) -> None:
        for user, path in [(None, "/home/user/a"), ("root", "/root/a"), ("app", "/srv/a")]:
            self.assertEqual(self.files.write("a", "text", user=user).path, path)
            info = self.files.get_info("~/a", user=user)
            self.assertEqual((info.path, info.owner), (path, user or "user"))
            self.assertEqual(self.files.rename("a", "b", user=user).path, path[:-1] + "b")
            self.assertIn("b", [entry.name for entry in self.files.list("~", user=user)])
            self.files.remove("b", user=user)
        self.assertEqual(self.files.read("file", user="root"), "hidden\n")
        with self.refused("Permission denied"):
            self.files.read("/root/file")

    def test_a_watch_has_its_users_rights(self) -> None:
        with self.refused("Permission denied"):
            self.files.watch_dir("/root")
        watch = self.files.watch_dir("~", user="root")
        self.sh("touch seen", user="root")
        self.eventually(lambda: "seen" in [event.name for event in watch.get_new_events()])
        watch.stop()

    def test_a_signed_url_is_for_one_user(self) -> None:
        self.assertEqual(http(self.sandbox.download_url("file", "root"))[:2], (200, "hidden\n"))
        http(self.sandbox.upload_url("uploaded", "app"), **form(("uploaded", "text")))
        self.assertEqual(self.files.get_info("/srv/uploaded").owner, "app")
        url = self.sandbox.download_url("/root/file")
        self.assertEqual(http(url + "&username=root")[0], 401)
        as_root = "Basic " + base64.b64encode(b"root:").decode()
        self.assertEqual(http(url, authorization=as_root)[0], 403)

    def test_an_unknown_user_is_refused(self) -> None:
        self.assertRaises(AuthenticationException, self.sh, "true", user="nobody-here")
        self.assertRaises(AuthenticationException, self.files.read, "a", user="nobody-here")

    def test_a_fork_has_the_same_users(self) -> None:
        [fork] = self.sandbox.fork()
        self.addCleanup(fork.kill)
        for user in ["user", "app"]:
            self.assertEqual(fork.commands.run("touch f; whoami", user=user).stdout, f"{user}\n")


class Strict(Shared):
    template = "host"

    def test_it_has_one_user(self) -> None:
        line = "id -u; grep NoNewPrivs /proc/self/status"
        self.assertEqual(self.sh(line, user="user"), "1000\nNoNewPrivs:\t1\n")
        with self.refused("allow_root"):
            self.sh("true", user="root")
        with self.refused("allow_root"):
            self.files.read("/etc/passwd", user="root")
