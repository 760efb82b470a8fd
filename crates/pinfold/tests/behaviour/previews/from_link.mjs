// Another site embeds a preview's link, and then a user follows it.

import assert from "node:assert/strict";

import { shows } from "../dashboard/visit.mjs";
import { anotherSite, expectLiveReload, onTheDomain } from "./steps.mjs";

const { LINK } = process.env;

await onTheDomain(async (context) => {
  const page = await anotherSite(context, `<a href="${LINK}">Open</a><iframe src="${LINK}"></iframe>`);
  await shows(page.frameLocator("iframe").locator("h1"), "before");

  // The frame's cookie holds only below the site that embedded it.
  const stranger = await context.newPage();
  assert.equal((await stranger.goto(new URL(LINK).origin)).status(), 401);
  await shows(stranger.locator("h1"), "This preview is private");
  await stranger.close();

  await page.getByRole("link").click();
  await page.waitForURL(`${new URL(LINK).origin}/`);
  await expectLiveReload(page);
});
