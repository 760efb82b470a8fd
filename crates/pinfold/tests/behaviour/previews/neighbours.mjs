// A user has two previews open on one domain. They are the same site, so the browser sends each one's cookie for the other.

import assert from "node:assert/strict";

import { onTheDomain } from "./steps.mjs";

const { LINK, NEIGHBOURS_LINK } = process.env;
const { origin } = new URL(LINK);

const opensSocket = (url) =>
  new Promise((resolve) => {
    const socket = new WebSocket(url.replace("https", "wss"));
    socket.addEventListener("open", () => resolve(true));
    socket.addEventListener("error", () => resolve(false));
  });

/** The status that `page` is sent for the request that `act` makes to `url`. */
async function statusOf(page, url, act) {
  const [response] = await Promise.all([page.waitForResponse(url), page.evaluate(act, url)]);
  return response.status();
}

await onTheDomain(async (context) => {
  const [own, neighbour] = [await context.newPage(), await context.newPage()];
  await own.goto(LINK.replace("/?", "/page?"));
  await neighbour.goto(NEIGHBOURS_LINK.replace("/?", "/page?"));

  const post = (url) => void fetch(url, { method: "POST", mode: "no-cors", credentials: "include" }).catch(() => {});
  const frame = (url) => void document.body.append(Object.assign(document.createElement("iframe"), { src: url }));
  for (const [page, allowed] of [[own, true], [neighbour, false]]) {
    assert.equal(await page.evaluate(opensSocket, `${origin}/socket`), allowed);
    assert.equal(await statusOf(page, `${origin}/page?framed`, frame), allowed ? 200 : 403);
    const script = (url) =>
      new Promise((resolve) => {
        const [onload, onerror] = [() => resolve(true), () => resolve(false)];
        document.body.append(Object.assign(document.createElement("script"), { src: url, onload, onerror }));
      });
    assert.equal(await page.evaluate(script, `${origin}/worker`), allowed);
  }
  assert.equal(await statusOf(own, `${origin}/echo`, post), 200);

  // The API gives a preview's page nothing that it can read, even where no key is needed.
  const read = (url) => fetch(url).then((response) => response.text(), () => "unreadable");
  const health = "https://api.example.test:7420/healthz";
  assert.equal(await neighbour.evaluate(read, health), "unreadable");
  assert.equal((await (await context.newPage()).goto(health)).status(), 200);

  // Cookies that a neighbour sets for the whole domain do not take the place of the token's.
  await neighbour.evaluate(() => {
    for (const name of ["pinfold-preview", "__Host-pinfold-preview"]) {
      document.cookie = `${name}=tossed; Domain=previews.example.test; Path=/; Secure`;
    }
  });
  const seen = await own.evaluate(read, "/echo");
  assert.equal(JSON.parse(seen).headers.cookie, undefined);

  const register = () => navigator.serviceWorker.register("/worker").then(() => "registered", String);
  assert.match(await own.evaluate(register), /403/);

  const submit = (url) => {
    const form = Object.assign(document.createElement("form"), { action: url, method: "POST" });
    document.body.appendChild(form).submit();
  };
  assert.equal(await statusOf(neighbour, `${origin}/echo`, submit), 403);
});
