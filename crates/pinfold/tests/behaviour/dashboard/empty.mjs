// A server on which nothing has run, used without a mouse.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";

import { ADA_KEY, eventually, OPERATOR_KEY, reach, shows, signIn, visit } from "./visit.mjs";

await visit(async (page, errors) => {
  const storage = () => page.evaluate(() => [{ ...sessionStorage }, { ...localStorage }, document.cookie]);

  // A bad key is explained, and not kept.
  await signIn(page, "pinfold_wrong☃");
  await shows(page.getByRole("alert"), "unknown or revoked");
  assert.deepEqual(await storage(), [{}, {}, ""]);
  await eventually("the browser reports it", () => errors.length);
  assert.match(errors.pop(), /401/);

  // A good one lasts through a reload, and no longer than the tab.
  await signIn(page, ` ${OPERATOR_KEY} `);
  await shows(page.locator(".who"), /boss\s*Operator/);
  await page.reload();
  await shows(page.locator(".who"), "boss");
  assert.deepEqual(await storage(), [{ "pinfold-key": OPERATOR_KEY }, {}, ""]);

  // Each empty view says how to fill it.
  for (const [name, heading, example] of [
    ["Activity", "Nothing has run yet", "/v1/jobs"],
    ["Approvals", "Nothing is waiting", "approval_threshold_usd"],
    ["Spend", "No budget", "per_day_usd"],
    ["Images", "No images", "/v1/images"],
    ["Volumes", "No volumes", "/v1/volumes"],
    ["Fleet", "No runners", "pinfold fleet dev"],
  ]) {
    await reach(page, page.getByRole("link", { name }));
    await shows(page.locator(".empty h2"), heading);
    assert.ok((await page.locator(".empty pre").innerText()).includes(example));
    assert.equal(await page.title(), `${name} · Pinfold`);
  }

  // The theme follows the system, until it is chosen.
  const isDark = () =>
    page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)) < 64);
  assert.equal(await isDark(), false);
  await page.emulateMedia({ colorScheme: "dark" });
  await eventually("the page is dark", isDark);
  await reach(page, page.getByRole("button", { name: "Use the light theme" }));
  await page.reload();
  await shows(page.locator(".who"), "boss");
  assert.equal(await isDark(), false);

  await page.setViewportSize({ width: 360, height: 700 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);

  await reach(page, page.getByRole("button", { name: "Sign out" }));
  await page.getByLabel("Key").waitFor();
  assert.deepEqual((await storage())[0], {});

  // A key that is revoked is signed out.
  await signIn(page, ADA_KEY);
  await shows(page.locator(".who"), /ada\s*Agent/);
  assert.deepEqual(errors, []);
  execFileSync(process.env.PINFOLD, ["key", "revoke", "ada"]);
  await shows(page.getByRole("alert"), "Your key has been revoked");
  assert.deepEqual((await storage())[0], {});
  // Its requests were refused, or cut.
  assert.deepEqual(
    errors.splice(0).filter((error) => !error.startsWith("Failed to load resource")),
    [],
  );

  // Even a mistake in the page's own code could not turn text into elements.
  await assert.rejects(
    page.evaluate(() => (document.body.innerHTML = "<b>")),
    /TrustedHTML/,
  );
  await eventually("the browser reports it", () => errors.pop());
});
