// Signs in, and keeps the page up to date while it can be seen.

import { activity } from "./activity.js";
import { forgetKey, get, hasKey, keepKey, problemOf, request } from "./api.js";
import { approvals } from "./approvals.js";
import { patch } from "./dom.js";
import { fleet } from "./fleet.js";
import { images, volumes } from "./inventory.js";
import { shell, signInForm } from "./shell.js";
import { spend } from "./spend.js";
import { route, state } from "./store.js";

const PERIOD_MS = 1000;
const VIEWS = [activity, approvals, spend, images, volumes, fleet];
const app = /** @type {HTMLElement} */ (document.getElementById("app"));
let [timer, isLoading, isDue] = [0, false, false];

const current = () => VIEWS.find((view) => view.name === route()[0]) ?? activity;

function draw() {
  const [focused, view] = [document.activeElement, current()];
  const waiting = state.approvals.length ? `(${state.approvals.length}) ` : "";
  document.title = hasKey() ? `${waiting}${view.title} · Pinfold` : "Sign in · Pinfold";
  patch(app, hasKey() ? shell(VIEWS, view, signOut) : signInForm(signIn));
  // An element loses the focus when it moves or goes, which would send Tab back to the top.
  if (focused instanceof HTMLElement && focused !== document.activeElement) {
    (focused.isConnected ? focused : app.querySelector("main"))?.focus({ preventScroll: true });
  }
}

async function load() {
  [state.activity, state.approvals] = await Promise.all([get("activity"), get("approvals")]);
  draw();
  await current().load?.();
}

async function refresh() {
  clearTimeout(timer);
  isDue = isLoading;
  if (isLoading || !hasKey() || document.hidden) return;
  isLoading = true;
  state.trouble = await load().then(() => null, problemOf);
  isLoading = false;
  if (state.trouble?.code === "unauthorized") return signOut("revoked");
  draw();
  timer = setTimeout(refresh, isDue ? 0 : PERIOD_MS);
}

/** @param {string} key */
async function signIn(key) {
  // `fetch` throws on other characters in a header, as if the server were down.
  const checked = request("activity", {}, /^[!-~]+$/.test(key) ? key : "");
  state.trouble = await checked.then(() => null, problemOf);
  if (!state.trouble) keepKey(key);
  draw();
  await refresh();
}

/** Reloads, so that nothing seen with one key is left for the next. @param {string} [reason] */
function signOut(reason = "") {
  forgetKey();
  history.replaceState(reason, "", location.pathname);
  location.reload();
}

if (history.state === "revoked") {
  state.trouble = { code: "revoked", message: "your key has been revoked", hint: "sign in with another" };
  history.replaceState(null, "");
}
addEventListener("redraw", draw);
addEventListener("refresh", refresh);
document.addEventListener("visibilitychange", refresh);
addEventListener("hashchange", () => {
  state.failure = null;
  draw();
  void refresh();
});
draw();
void refresh();
