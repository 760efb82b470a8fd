// Opens the dashboard, and fails if the page logs an error, leaves its origin or puts a key in a URL.

import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";

const { chromium } = createRequire(import.meta.url)("playwright-core");
export const { SERVER, OPERATOR_KEY, ADA_KEY, BOB_KEY } = process.env;
const TIMEOUT_MS = 30_000;

export const launch = (flags = []) =>
  chromium.launch({
    executablePath: process.env.CHROMIUM,
    args: ["--disable-gpu", "--disable-quic", "--no-proxy-server", ...flags],
  });

/** `check` gets the page and its errors so far. It must remove those that it expects. */
export async function visit(check) {
  const browser = await launch();
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 }, colorScheme: "light" });
  const [errors, urls] = [[], []];
  page.setDefaultTimeout(TIMEOUT_MS);
  page.on(
    "console",
    (message) => ["error", "warning"].includes(message.type()) && errors.push(message.text()),
  );
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("request", (request) => urls.push(request.url()));
  try {
    await page.goto(SERVER);
    await check(page, errors);
    assert.deepEqual(errors, []);
    assert.ok(urls.includes(`${SERVER}/v1/activity`));
    assert.deepEqual(
      urls.filter((url) => !url.startsWith(`${SERVER}/`) || /pinfold_\w{64}/.test(url)),
      [],
    );
  } catch (error) {
    console.error(errors, (await page.locator("body").innerText()).slice(0, 4000));
    throw error;
  } finally {
    await browser.close();
  }
}

export async function signIn(page, key) {
  await page.getByLabel("Key").fill(key);
  await page.keyboard.press("Enter");
}

export async function eventually(what, holds) {
  for (const deadline = Date.now() + TIMEOUT_MS; !(await holds()); await sleep(50)) {
    assert.ok(Date.now() < deadline, `never happened: ${what}`);
  }
}

/** Waits until the text of what `locator` finds matches. */
export const shows = (locator, hasText) => locator.filter({ hasText }).first().waitFor();

/** Presses Tab until the focus is on what `locator` finds, and then Enter. */
export async function reach(page, locator) {
  await locator.waitFor();
  for (let presses = 0; !(await locator.evaluate((element) => element === document.activeElement)); presses++) {
    assert.ok(presses < 40, `Tab never reaches ${locator}`);
    await page.keyboard.press("Tab");
  }
  assert.equal(await locator.evaluate((element) => getComputedStyle(element).outlineStyle), "solid");
  await page.keyboard.press("Enter");
}

/** A GET, or a POST of `body`. */
export async function api(key, path, body) {
  const headers = { Authorization: `Bearer ${key}` };
  const response = await fetch(
    `${SERVER}/v1/${path}`,
    body ? { method: "POST", headers, body: JSON.stringify(body) } : { headers },
  );
  const text = await response.text();
  assert.ok(response.ok, text);
  return JSON.parse(text);
}
