// What the previews' browser tests have in common.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";

import { launch, shows } from "../dashboard/visit.mjs";

/** Runs `check` in a browser for which every name below `example.test` leads to the server. */
export async function onTheDomain(check) {
  const browser = await launch(["--host-resolver-rules=MAP *.example.test 11.0.1.1", "--ignore-certificate-errors"]);
  try {
    await check(await browser.newContext());
  } finally {
    await browser.close();
  }
}

/** Opens a page of an unrelated site. The browser is handed it, and asks no server. */
export async function anotherSite(context, html) {
  const page = await context.newPage();
  await page.route("https://chat.test/", (route) => route.fulfill({ contentType: "text/html", body: html }));
  await page.goto("https://chat.test/");
  return page;
}

/** Edits a module in the sandbox, and expects Vite to swap it into the page that is open. */
export async function expectLiveReload(page) {
  await shows(page.locator("h1"), "before");
  const visible = await page.evaluate(() => {
    window.wasNotReloaded = true;
    const history = [...navigation.entries(), navigation.activation?.from].map((entry) => entry?.url);
    const requests = performance.getEntries().map(({ name }) => name);
    return [location.href, document.referrer, document.cookie, history, requests].join(" ");
  });
  assert.doesNotMatch(visible, /preview_/);

  // An edit is missed if Vite's WebSocket has yet to open, so it is made again until it shows.
  const edit = ["session", "exec", process.env.SESSION, "--", "sed", "-i", "s/before/after/", "main.js"];
  for (let attempts = 0; (await page.locator("h1").innerText()) !== "after"; attempts++) {
    assert.ok(attempts < 30, "the edit never shows");
    execFileSync(process.env.PINFOLD, edit);
    await page.waitForTimeout(500);
  }
  assert.equal(await page.evaluate(() => window.wasNotReloaded), true);
}
