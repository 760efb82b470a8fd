"""Creating, listing, pausing, forking and killing sandboxes, through E2B's Python SDK."""

import os
import time

from e2b import (
    Sandbox, SandboxNotFoundException, SandboxQuery, SandboxState, Template, TimeoutException,
    Volume,
)

from case import Case, http, pinfold


class Sandboxes(Case):
    def test_info_listing_and_kill(self):
        tag = {"a&b=c": "é %2F+"}
        made = [self.create(metadata=tag, cpu_count=2, memory_mb=200) for _ in range(3)]
        self.create(metadata={"a&b=c": "other"})
        info = made[0].get_info()
        self.assertEqual((info.cpu_count, info.memory_mb, info.metadata), (2, 200, tag))
        self.assertAlmostEqual((info.end_at - info.started_at).total_seconds(), 300, delta=30)
        pages = Sandbox.list(SandboxQuery(metadata=tag), limit=2)
        listed = [[item.sandbox_id for item in pages.next_items()] for _ in range(2)]
        ids = [sandbox.sandbox_id for sandbox in made]
        self.assertEqual((listed, pages.has_next), ([[ids[2], ids[1]], [ids[0]]], False))

        running = made[0].commands.run("sleep 100", background=True)
        self.assertEqual([made[0].kill(), made[0].kill(), made[0].is_running()], [1, 0, 0])
        self.assertRaisesRegex(TimeoutException, "was killed", running.wait)
        self.assertRaises(SandboxNotFoundException, made[0].connect)

    def test_a_timeout_moves_both_ways_and_may_pause(self):
        longer = self.create(timeout=4)
        longer.set_timeout(100)
        shorter = self.create()
        shorter.set_timeout(1)
        sleeper = self.create(timeout=4, lifecycle={"on_timeout": "pause", "auto_resume": True})
        self.eventually(lambda: sleeper.get_info().state == SandboxState.PAUSED)
        self.assertEqual((longer.is_running(), shorter.is_running()), (True, False))
        sleeper.set_timeout(1)
        for _ in range(2):
            pinfold("session", "resume", sleeper.sandbox_id)
            self.eventually(lambda: sleeper.get_info().state == SandboxState.PAUSED)
        self.assertEqual(sleeper.commands.run("echo woken").stdout, "woken\n")
        before = longer.get_info().end_at
        self.assertEqual(longer.connect(timeout=1).get_info().end_at, before)
        with self.refused("cannot be extended"):
            longer.set_timeout(25 * 3600)

    def test_a_pause_keeps_processes_and_stops_the_timeout(self):
        sandbox = self.create()
        pid = sandbox.commands.run("sleep 100", background=True).pid
        self.assertEqual([sandbox.pause(), sandbox.pause(), sandbox.is_running()], [1, 0, 0])
        sandbox.set_timeout(1)
        time.sleep(1.2)
        [paused] = Sandbox.list(SandboxQuery(state=[SandboxState.PAUSED])).next_items()
        resumed = Sandbox.connect(paused.sandbox_id)
        self.assertEqual([item.pid for item in resumed.commands.list()], [pid])

    def test_snapshots_and_forks_have_the_files(self):
        sandbox = self.create(envs={"KEPT": "1"})
        sandbox.files.write("/data/note", "first")
        with Sandbox.create(sandbox.create_snapshot("library/work").snapshot_id):
            sandbox.files.write("/data/note", "second")
            snapshot = sandbox.create_snapshot("work")
        listed = sandbox.list_snapshots().next_items()
        self.assertEqual([item.snapshot_id for item in listed], [snapshot.snapshot_id])
        for copy in [Sandbox.create(snapshot.snapshot_id), *sandbox.fork(count=2)]:
            self.assertEqual(copy.files.read("/data/note"), "second")
            copy.files.write("/data/note", "own")
            said = copy.commands.run("echo $E2B_SANDBOX_ID $KEPT").stdout
            self.assertTrue(copy.kill())
        self.assertEqual(said, f"{copy.sandbox_id} 1\n")
        self.assertEqual([Sandbox.delete_snapshot("work") for _ in range(2)], [True, False])
        key = {"authorization": "Bearer " + os.environ["E2B_API_KEY"]}
        self.assertEqual(http(os.environ["E2B_API_URL"] + "/v1/images", **key)[1], "[]")

    def test_metrics_are_measured(self):
        sandbox = self.create()
        line = "head -c 30M /dev/zero >file; sync file; python3 -c 'x = b\"x\" * 10**8\nwhile 1: 0'"
        sandbox.commands.run(line, background=True)

        def is_busy():
            last = sandbox.get_metrics()[-1]
            return last.cpu_used_pct > 5 and last.mem_used > 10**8 and last.disk_used > 3 * 10**7

        self.eventually(is_busy)
        self.assertEqual(sandbox.get_metrics()[0].mem_total, 2 << 30)

    def test_a_volume_outlives_its_sandbox(self):
        key = {"authorization": "Bearer " + os.environ["E2B_API_KEY"]}
        http(os.environ["E2B_API_URL"] + "/v1/volumes", b'{"name": "notes"}', **key)
        with Sandbox.create(volume_mounts={"/data": "notes"}) as first:
            first.files.write("/data/a", "kept")
        second = self.create(volume_mounts={"/code": "notes"})
        self.assertEqual(second.commands.run("cat /code/a").stdout, "kept")
        second.kill()
        with self.refused("Permission denied"):
            self.create(volume_mounts={"/etc/notes": "notes"})
        self.assertEqual(pinfold("session", "ls", "--json"), "[]")

    def test_a_repeated_request_makes_one_sandbox(self):
        ids = {self.create(idempotency_key="once").sandbox_id for _ in range(2)}
        self.assertEqual(len(ids), 1)

    def test_what_is_not_supported_says_so(self):
        sandbox = self.create()
        transform = {"ok.test": [{"transform": {"headers": {"a": "b"}}}]}
        for call in [
            lambda: sandbox.pause(keep_memory=False),
            lambda: sandbox.set_paused_retention(3600),
            lambda: sandbox.create_snapshot(mode="full"),
            lambda: self.create(network={"allow_out": ["0.0.0.0/0"]}),
            lambda: self.create(network={"rules": transform}),
            lambda: self.create(network={"allow_public_traffic": True}),
            lambda: self.create(template="base", mcp={"duckduckgo": {}}),
            lambda: Template.build(Template().from_base_image(), "built"),
            lambda: Volume.create("made"),
        ]:
            with self.refused("Pinfold does not support"):
                call()
