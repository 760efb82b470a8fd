"""Policy, budget and network rules hold for E2B's sandboxes."""

from e2b import ALL_TRAFFIC

from case import Case


class NoBase(Case):
    def test_the_error_names_the_one_command(self):
        with self.refused("pinfold image build base"):
            self.create()
        with self.refused("host_image"):
            self.create(template="host")


class Policy(Case):
    template = "host"

    def test_rules_and_budget(self):
        with self.refused("max_execution_time_secs"):
            self.create(timeout=101)
        with self.refused("max_memory_mb"):
            self.create(timeout=50, memory_mb=257)
        sandbox = self.create(timeout=50)
        with self.refused("cannot be extended"):
            sandbox.set_timeout(101)
        with self.refused("max_file_size_bytes"):
            sandbox.files.write("large", "x" * 1001, gzip=True)
        paid, refused = sandbox.fork(count=2)
        self.assertTrue(paid.kill())
        self.assertIn("per_day_usd", str(refused))
        with self.refused("per_day_usd"):
            self.create(timeout=50)


class Network(Case):
    template = "host"

    def reached(self, sandbox):
        urls = "https://ok.test http://ok.test https://other.test http://{b.cdn,api}.test"
        line = f"for url in {urls}; do curl -sm 20 $url >/dev/null && echo $url; done; true"
        return sandbox.commands.run(line).stdout.split()

    def test_rules(self):
        listed = ["https://ok.test", "http://ok.test", "https://other.test"]
        for options, reached in [
            ({}, listed),
            ({"allow_internet_access": False}, []),
            ({"network": {"deny_out": ["11.0.0.1"]}}, []),
            ({"network": {"allow_out": ["b.cdn.test"]}}, ["http://b.cdn.test"]),
        ]:
            with self.create(**options) as sandbox:
                self.assertEqual(self.reached(sandbox), reached, options)
        with self.refused("allowed_hosts"):
            self.create(network={"allow_out": ["api.test"]})

    def test_narrowing_cuts_connections_and_holds_in_a_fork(self):
        sandbox = self.create()
        line = "exec 3<>/dev/tcp/ok.test/80; printf 'HEAD / HTTP/1.1\r\nHost: ok.test\r\n\r\n' >&3"
        line += "; head -1 <&3 >open; cat <&3"
        held = sandbox.commands.run(line, background=True, timeout=20)
        self.eventually(lambda: sandbox.files.exists("open") and sandbox.files.read("open"))
        sandbox.update_network({"allow_out": ["other.test"], "deny_out": [ALL_TRAFFIC]})
        self.assertRaisesRegex(Exception, "reset by peer", held.wait)
        [fork] = sandbox.fork()
        with fork:
            for each in [sandbox, fork]:
                self.assertEqual(self.reached(each), ["https://other.test"])
        sandbox.update_network({"allow_out": ["b.cdn.test"]})
        with self.refused("allowed_hosts"):
            sandbox.update_network({"allow_out": ["api.test"]})
        self.assertEqual(self.reached(sandbox), ["http://b.cdn.test"])
        sandbox.update_network({})
        self.assertEqual(len(self.reached(sandbox)), 3)
