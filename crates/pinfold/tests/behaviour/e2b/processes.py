"""Commands and terminals, through E2B's Python SDK."""

import asyncio
import hashlib
import time

from e2b import (
    AsyncSandbox, CommandExitException, InvalidArgumentException, NotFoundException, PtySize,
    TimeoutException,
)

from case import Shared


class Processes(Shared):
    def test_base_has_what_the_sdks_expect(self):
        line = """whoami; pwd; echo $HOME $E2B_SANDBOX_ID; git --version >/dev/null &&
            mkdir /app && touch /usr/local/bin/x /opt/x && python3 -c 'print(6 * 7)'"""
        expected = f"user\n/home/user\n/home/user {self.sandbox.sandbox_id}\n42\n"
        self.assertEqual(self.sh(line), expected)
        self.assertEqual(self.sh("sudo whoami"), "root\n")

    def test_variables_folders_and_both_streams(self):
        self.files.make_dir("sub")
        ran = self.commands.run("echo $SHARED $OWN; pwd >&2", envs={"OWN": "$(x)"}, cwd="~/sub")
        self.assertEqual((ran.stdout, ran.stderr), ("yes $(x)\n", "/home/user/sub\n"))
        with self.assertRaisesRegex(InvalidArgumentException, "/home/user/missing"):
            self.sh("true", cwd="missing")
        with self.refused("/no/shell"):
            self.sh("true", shell=["/no/shell", "-c"])

    def test_a_command_waits_for_the_client_that_started_it(self):
        running = self.commands.run("head -c 100000000 /dev/zero", background=True)
        time.sleep(3)
        self.assertEqual(sum(len(stdout or "") for stdout, _, _ in running), 100_000_000)

    def test_failures_keep_their_status(self):
        for line, status, error in [
            ("exit 3", 3, "exit status 3"),
            ("kill -9 $$", -1, "signal: 9"),
            ("exec python3 -c 'b\"x\" * 2**32'", -1, "memory"),
        ]:
            with self.assertRaises(CommandExitException) as caught:
                self.sh(line)
            self.assertEqual(caught.exception.exit_code, status)
            self.assertIn(error, caught.exception.error)

    def test_long_output_arrives_whole(self):
        self.assertEqual(self.sh("seq 400000").split(), [str(n + 1) for n in range(400000)])

    def test_a_background_command_is_listed_rejoined_and_fed(self):
        started = self.commands.run("echo $$ >pid; cat", background=True, stdin=True)
        started.disconnect()
        [listed] = [item for item in self.commands.list() if item.pid == started.pid]
        self.assertEqual((listed.args[-1], listed.envs), ("echo $$ >pid; cat", {}))
        again = self.commands.connect(started.pid)
        again.send_stdin("fed")
        again.close_stdin()
        self.assertEqual(again.wait().stdout, "fed")
        self.assertEqual(int(self.files.read("pid")), started.pid)
        with self.assertRaises(NotFoundException):
            self.commands.connect(started.pid)

    def test_streamed_input(self):
        pieces = [bytes([n]) * 100_000 for n in range(9)]
        started = self.commands.run("sha256sum", background=True, stdin=True)
        self.commands.stream_input(started.pid, pieces)
        started.close_stdin()
        self.assertIn(hashlib.sha256(b"".join(pieces)).hexdigest(), started.wait().stdout)

    def test_kill(self):
        started = self.commands.run("sleep 100", background=True)
        with self.refused("input"):
            started.send_stdin("it has none")
        self.assertTrue(started.kill())
        self.assertRaises(CommandExitException, started.wait)
        self.assertFalse(started.kill())

    def test_a_timeout_ends_the_process(self):
        with self.assertRaises(TimeoutException):
            self.sh("sleep 101", timeout=1)
        self.eventually(lambda: all("sleep 101" not in item.args for item in self.commands.list()))

    def test_a_terminal(self):
        pty, seen = self.sandbox.pty, []
        terminal = pty.create(PtySize(rows=24, cols=80))
        pty.resize(terminal.pid, PtySize(rows=30, cols=111))
        pty.send_stdin(terminal.pid, b"stty size; exit\n")
        terminal.wait(on_pty=seen.append)
        self.assertIn(b"30 111\r\n", b"".join(seen))

    def test_the_async_sdk(self):
        async def work():
            sandbox, events = await AsyncSandbox.connect(self.sandbox.sandbox_id), asyncio.Queue()
            watch = await sandbox.files.watch_dir("/tmp", events.put_nowait)
            ran = await sandbox.commands.run("mkdir /tmp/seen; echo async")
            event = await asyncio.wait_for(events.get(), 30)
            await watch.stop()
            return ran.stdout, event.name, event.type.value

        self.assertEqual(asyncio.run(work()), ("async\n", "seen", "create"))
