// A server with jobs, a session, waiting requests, an image, a volume and a fleet.

import assert from "node:assert/strict";

import { ADA_KEY, api, BOB_KEY, eventually, OPERATOR_KEY, reach, shows, signIn, visit } from "./visit.mjs";

const HTML = "<img src=x onerror=alert(1)><b>bold</b>";
const sh = (line, more) => ({ command: ["sh", "-c", line], ...more });

const live = await api(
  ADA_KEY,
  "jobs",
  sh(
    `echo '${HTML}'; printf '\\033[31mred\\033[0m \\377\\n' >&2; curl -s https://ok.test https://other.test
  exec python3 -uc 'import time
held = b"x" * (64 << 20)
for n in range(9999): sum(range(300000)); print("tick", n); time.sleep(0.1)'`,
    { network: { mode: "ALLOWLIST", egress_rules: ["ok.test", "api.test:8443"] } },
  ),
);
const wanted = await api(ADA_KEY, "jobs", sh(`echo granted # ${HTML}\u202e`, { max_cost_usd: 2_000_000 }));
const unwanted = await api(ADA_KEY, "jobs", sh("echo unwanted", { max_cost_usd: 3_000_000 }));
await api(ADA_KEY, "volumes", { name: "notes" });
const session = await api(BOB_KEY, "sessions", { name: "scratch-pad" });
await api(BOB_KEY, `sessions/${session.id}/commands?wait=true`, sh("echo earlier"));
await api(BOB_KEY, `sessions/${session.id}/commands?wait=true`, sh("seq 200000"));

await visit(async (page) => {
  const [details, log] = [page.getByRole("article", { name: "Details" }), page.getByRole("log")];
  const [view, entry] = [
    (name) => page.getByRole("link", { name }).first(),
    ({ id }) => page.locator(`.runs a[href$="${id}"]`),
  ];
  const button = (within, name) => within.getByRole("button", { name, exact: true });
  const request = ({ id }) => page.locator(".request", { hasText: id });
  const confirm = (name) => reach(page, button(page.getByRole("dialog"), name));
  const assertOnlyText = async () =>
    assert.equal(await page.locator("main img, main b, dialog img").count(), 0);

  // An agent sees only its own, and is told who can approve.
  await signIn(page, ADA_KEY);
  await entry(live).waitFor();
  assert.equal(await page.locator(".runs a").count(), 3);
  await view("Approvals").click();
  await shows(request(wanted), "Only an operator can approve this");
  assert.equal(await page.locator("main button").count(), 0);
  await page.getByRole("button", { name: "Sign out" }).click();

  // Output arrives as it is written, and stays text.
  await signIn(page, OPERATOR_KEY);
  await entry(live).click();
  await shows(log, "tick 0");
  const ticks = async () => (await log.textContent()).split("tick").length;
  const before = await ticks();
  await eventually("more output comes", async () => (await ticks()) > before);
  assert.ok((await log.textContent()).includes(HTML));
  assert.equal(await log.locator(".stderr").first().textContent(), "red \ufffd\n");
  assert.ok((await details.getByRole("heading").first().textContent()).includes(HTML));
  await assertOnlyText();

  // The plots are of what it really uses.
  const plotted = (name) => details.locator(`[data-name=${name}]`);
  const points = async (name) =>
    (await plotted(name).locator("path.line").getAttribute("d")).split("L").length;
  await eventually(
    "both plots have points",
    async () => (await points("CPU")) >= 2 && (await points("Memory")) >= 3,
  );
  await shows(plotted("Memory").locator("figcaption"), /Memory(6[4-9]|[7-9]\d|1\d\d)(\.\d)? MiBof 512 MiB/);
  await shows(plotted("CPU").locator("strong"), /^(0\.0[1-9]|0\.[1-9]\d|1\.\d\d) CPU$/);

  const hosts = details.locator(".hosts li");
  await shows(hosts, /^Allowedok\.test1 connection · .*B in$/);
  await shows(hosts, /^Allowedapi\.test:8443Not used$/);
  await shows(hosts, /^Deniedother\.testNot on its list/);

  // The arrows move through the list, and the focus outlasts the page's updates.
  await entry(live).focus();
  await page.keyboard.press("Home");
  const all = await page.locator(".runs a").evaluateAll((links) => links.map((link) => link.hash));
  for (let steps = all.indexOf(`#/activity/${session.id}`); steps > 0; steps--)
    await page.keyboard.press("ArrowDown");
  await page.waitForResponse(/v1\/activity/);
  await page.keyboard.press("Enter");

  // Of a megabyte of output, only the end is kept.
  await shows(details.getByRole("heading"), "scratch-pad");
  await shows(log, /199999\s200000\s*$/);
  assert.equal((await log.textContent()).length, 200_000);
  await page.setViewportSize({ width: 1100, height: 600 });
  await eventually("it keeps to the end", () =>
    log.evaluate((element) => element.scrollHeight - element.scrollTop - element.clientHeight < 2),
  );
  await page.getByLabel("Command").selectOption({ index: 2 });
  await shows(log, "earlier");
  await plotted("Memory").locator("path.line").waitFor({ state: "attached" });
  await reach(page, button(details, "Stop"));
  await confirm("Stop");
  await details.locator(".totals").waitFor();
  assert.equal((await api(BOB_KEY, `sessions/${session.id}`)).state, "ended");

  // An approver sees the whole command, with nothing hidden in it. Escape decides nothing.
  await view("Approvals").click();
  await shows(request(wanted), "ada asks to spend up to $2.00");
  assert.ok((await request(wanted).locator("pre").textContent()).includes(`\ncommand: sh -c 'echo granted # ${HTML}\\u{202e}'\n`));
  await reach(page, button(request(unwanted), "Approve"));
  await page.getByRole("dialog").waitFor();
  await page.keyboard.press("Escape");
  await reach(page, button(request(wanted), "Approve"));
  await assertOnlyText();
  await confirm("Approve");
  assert.equal((await api(ADA_KEY, `jobs/${wanted.id}?wait=true`)).stdout, "granted\n");
  await reach(page, button(request(unwanted), "Deny"));
  await confirm("Deny");
  assert.equal((await api(ADA_KEY, `jobs/${unwanted.id}?wait=true`)).error.code, "approval-denied");
  await shows(page.locator(".empty"), "Nothing is waiting");

  await view("Activity").click();
  await entry(unwanted).click();
  await shows(details.getByRole("alert"), "the operator denied it");
  await entry(live).click();
  await button(details, "Stop").click();
  await confirm("Stop");
  await shows(details.locator(".badge"), "Cancelled");
  await shows(details.locator(".totals"), /Exit code143.*Cost\$0\.01/);
  assert.equal((await api(ADA_KEY, `jobs/${live.id}`)).status, "cancelled");

  await view("Spend").click();
  await shows(page.getByRole("article", { name: "ada" }), /\$0\.02of \$10\.00\$0\.00 reserved\$9\.98 left/);
  assert.equal(await page.getByRole("meter").getAttribute("aria-valuenow"), "0.20");
  await shows(page.getByRole("article", { name: "bob" }), "$0.01with no limit");

  const rows = page.locator("tbody tr");
  await view("Images").click();
  const { images } = await api(OPERATOR_KEY, "inventory");
  await shows(rows, images[0].digest.slice(0, 19));
  await shows(rows, "<b>named");
  await assertOnlyText();
  await view("Volumes").click();
  await shows(rows, /^notesada/);
  await view("Fleet").click();
  await shows(rows, "Active");
  assert.equal(await rows.filter({ hasText: /Active.*100%/ }).count(), 2);
  // Policy keeps this agent from the fleet.
  assert.deepEqual(await api(BOB_KEY, "runners"), []);

  // A job that had no network says so, and lists what it tried.
  const offline = await api(ADA_KEY, "jobs?wait=true", sh("curl -s https://other.test"));
  await view("Activity").click();
  await entry(offline).click();
  await shows(details.getByRole("region", { name: "Hosts" }), /It had no network\.Denied\s*other\.test/);
});
