// The dashboard opens a session's Vite server, on localhost.

import assert from "node:assert/strict";

import { ADA_KEY, SERVER, signIn, visit } from "../dashboard/visit.mjs";
import { expectLiveReload } from "./steps.mjs";

await visit(async (page) => {
  await signIn(page, ADA_KEY);
  await page.getByLabel("Port", { exact: true }).fill("5173");
  const opened = page.context().waitForEvent("page");
  await page.getByRole("button", { name: "Open preview" }).click();
  const preview = await opened;
  await preview.waitForURL(`http://5173-${process.env.SESSION}.localhost:${new URL(SERVER).port}/`);
  assert.deepEqual(await preview.evaluate(() => [window.opener === null, sessionStorage.length]), [true, 0]);
  await expectLiveReload(preview);
});
