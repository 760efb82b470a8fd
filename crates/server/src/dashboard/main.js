// The entry point. It signs in, and refreshes the page every second while the tab is visible.

import { activity } from "./activity.js";
import { forgetKey, get, hasKey, storeKey, describeError, request } from "./api.js";
import { approvals } from "./approvals.js";
import { patch } from "./dom.js";
import { fleet } from "./fleet.js";
import { images, volumes } from "./inventory.js";
import { shell, signInForm } from "./shell.js";
import { spend } from "./spend.js";
import { route, state } from "./store.js";

const REFRESH_INTERVAL_MS = 1000;
const VIEWS = [activity, approvals, spend, images, volumes, fleet];
const app = /** @type {HTMLElement} */ (document.getElementById("app"));
let timer = 0;
let isLoading = false;
/** Whether a refresh was asked for while another was still loading. */
let isRefreshQueued = false;

const currentView = () => VIEWS.find((view) => view.name === route()[0]) ?? activity;

function draw() {
  const focused = document.activeElement;
  const view = currentView();
  const waiting = state.approvals.length ? `(${state.approvals.length}) ` : "";
  document.title = hasKey() ? `${waiting}${view.title} · Pinfold` : "Sign in · Pinfold";
  patch(app, hasKey() ? shell(VIEWS, view, signOut) : signInForm(signIn));
  // An element loses the focus when it is moved or removed, which would send Tab back to the top.
  if (focused instanceof HTMLElement && focused !== document.activeElement) {
    (focused.isConnected ? focused : app.querySelector("main"))?.focus({ preventScroll: true });
  }
}

async function load() {
  [state.activity, state.approvals] = await Promise.all([get("activity"), get("approvals")]);
  draw();
  await currentView().load?.();
}

async function refresh() {
  clearTimeout(timer);
  isRefreshQueued = isLoading;
  if (isLoading || !hasKey() || document.hidden) return;
  isLoading = true;
  state.loadError = await load().then(() => null, describeError);
  isLoading = false;
  if (state.loadError?.code === "unauthorized") return signOut("revoked");
  draw();
  timer = setTimeout(refresh, isRefreshQueued ? 0 : REFRESH_INTERVAL_MS);
}

/** @param {string} key */
async function signIn(key) {
  // `fetch` throws if a header is not printable ASCII, which would look as if the server were down.
  const checked = request("activity", {}, /^[!-~]+$/.test(key) ? key : "");
  state.loadError = await checked.then(() => null, describeError);
  if (!state.loadError) storeKey(key);
  draw();
  await refresh();
}

/** Reloads the page, so that nothing that one key saw is left for the next. @param {string} [reason] */
function signOut(reason = "") {
  forgetKey();
  history.replaceState(reason, "", location.pathname);
  location.reload();
}

if (history.state === "revoked") {
  state.loadError = { code: "revoked", message: "your key has been revoked", hint: "sign in with another" };
  history.replaceState(null, "");
}
addEventListener("redraw", draw);
addEventListener("refresh", refresh);
document.addEventListener("visibilitychange", refresh);
addEventListener("hashchange", () => {
  state.actionError = null;
  draw();
  void refresh();
});
draw();
void refresh();
