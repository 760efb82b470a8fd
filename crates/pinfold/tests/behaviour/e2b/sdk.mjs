// The JavaScript SDK. The Python tests go deeper into what both share.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { after, test } from "node:test";

const { CommandExitError, Sandbox, TimeoutError } = createRequire(`${process.env.SDKS}/`)("e2b");
const sandbox = await Sandbox.create({ metadata: { "a b": "é&" }, envs: { NAME: "js" } });
after(() => sandbox.kill());

test("commands", async () => {
  assert.equal((await sandbox.commands.run("echo $NAME; whoami")).stdout, "js\nuser\n");
  await assert.rejects(sandbox.commands.run("exit 3"), CommandExitError);
  await assert.rejects(sandbox.commands.run("sleep 100", { timeoutMs: 500 }), TimeoutError);
  assert.equal((await sandbox.commands.run("whoami; pwd", { user: "root" })).stdout, "root\n/root\n");
  assert.equal((await sandbox.files.write("~/own", "text", { user: "root" })).path, "/root/own");
  assert.equal((await sandbox.files.getInfo("own", { user: "root" })).owner, "root");

  const started = await sandbox.commands.run("cat", { background: true, stdin: true });
  await started.disconnect();
  assert.ok((await sandbox.commands.list()).some(({ pid }) => pid === started.pid));
  const again = await sandbox.commands.connect(started.pid);
  await sandbox.commands.sendStdin(started.pid, "fed");
  await sandbox.commands.closeStdin(started.pid);
  assert.equal((await again.wait()).stdout, "fed");
  assert.equal(await sandbox.commands.kill(started.pid), false);
});

test("a terminal", async () => {
  const seen = [];
  const terminal = await sandbox.pty.create({ cols: 80, rows: 24, onData: (bytes) => seen.push(bytes) });
  await sandbox.pty.resize(terminal.pid, { cols: 111, rows: 30 });
  await sandbox.pty.sendInput(terminal.pid, Buffer.from("stty size; exit\n"));
  await terminal.wait();
  assert.match(Buffer.concat(seen).toString(), /30 111/);
});

test("files", async () => {
  const { files } = sandbox;
  const { promise, resolve } = Promise.withResolvers();
  assert.deepEqual([await files.makeDir("dir"), await files.makeDir("dir")], [true, false]);
  const watch = await files.watchDir("dir", resolve);
  await files.write([{ path: "dir/é", data: "one" }, { path: "dir/empty", data: "" }]);
  assert.equal((await promise).name, "é");
  await watch.stop();

  await files.write("dir/packed", "two", { gzip: true, metadata: { kind: "note" } });
  await files.rename("dir/packed", "dir/moved");
  const listed = await files.list("dir");
  assert.deepEqual(listed.map(({ name, size }) => [name, size]), [["empty", 0], ["moved", 3], ["é", 3]]);
  assert.deepEqual(listed[1].metadata, { kind: "note" });
  assert.deepEqual([await files.read("dir/empty"), await files.read("dir/moved")], ["", "two"]);
  assert.equal(await (await fetch(await sandbox.downloadUrl("dir/é"))).text(), "one");
  await files.remove("dir");
  assert.equal(await files.exists("dir"), false);
});

test("the sandbox's life", async () => {
  const [listed] = await Sandbox.list({ query: { metadata: { "a b": "é&" } } }).nextItems();
  assert.equal(listed.sandboxId, sandbox.sandboxId);
  await sandbox.setTimeout(1_000_000);
  assert.ok((await sandbox.getInfo()).endAt > Date.now() + 900_000);
  assert.ok((await sandbox.getMetrics())[0].memUsed > 0);
  await sandbox.files.write("note", "kept");
  assert.deepEqual([await sandbox.pause(), await sandbox.isRunning()], [true, false]);
  await Sandbox.connect(sandbox.sandboxId);

  const { snapshotId } = await sandbox.createSnapshot();
  for (const copy of [await Sandbox.create(snapshotId), ...(await sandbox.fork())]) {
    assert.equal(await copy.files.read("note"), "kept");
    await copy.kill();
    assert.equal(await copy.isRunning(), false);
  }
  assert.equal(await Sandbox.deleteSnapshot(snapshotId), true);
});
