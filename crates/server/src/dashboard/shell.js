// The frame around every view, and the sign-in form that is shown instead until there is a key.

import { h } from "./dom.js";
import { icon, notice, snippet } from "./parts.js";
import { redraw, state } from "./store.js";
import { themeButton } from "./theme.js";

const SIGN_OUT_ICON = "M10 4H6a2 2 0 0 0-2 2v12a2 2 0 0 0 2 2h4M15 8l4 4-4 4M19 12H9";

const brand = () =>
  h("div.brand", {}, h("img", { src: "dashboard/icon.svg", alt: "", width: 28, height: 28 }), "Pinfold");

/** @param {(key: string) => unknown} signIn */
export function signInForm(signIn) {
  const { loadError } = state;
  const wrongKey = {
    code: "unauthorized",
    message: "that key is unknown or revoked",
    hint: "paste all of it, or make a new one",
  };
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    signIn(/** @type {HTMLInputElement} */ (document.getElementById("key")).value.trim());
  };
  return h(
    "main.entrance",
    {},
    h(
      "form.card",
      { onsubmit },
      h("header", {}, brand(), themeButton()),
      h("h1", {}, "Sign in"),
      h(
        "p.muted",
        {},
        "An agent’s key shows its own work. An operator’s key shows everyone’s, and can approve.",
      ),
      h("label", { for: "key" }, "Key"),
      // The input has no `name`, so submitting the form can never put the key in a URL.
      h("input", {
        id: "key",
        type: "password",
        required: true,
        autofocus: true,
        autocomplete: "off",
        placeholder: "pinfold_…",
      }),
      loadError && notice(loadError.code === "unauthorized" ? wrongKey : loadError),
      h("button.primary", {}, "Sign in"),
      h(
        "footer",
        {},
        h("p.muted", {}, "No key yet? Run this where the server runs:"),
        snippet("pinfold key create me --operator"),
      ),
    ),
  );
}

/** @param {View[]} views @param {View} shown @param {() => void} signOut */
export function shell(views, shown, signOut) {
  const { activity, loadError, actionError } = state;
  /** @param {View} view */
  const link = (view) => {
    const count = view.name === "approvals" ? state.approvals.length : 0;
    return h(
      "a",
      { href: `#/${view.name}`, "aria-current": view === shown && "page" },
      icon(view.icon),
      view.title,
      count > 0 && h("span.count", {}, String(count)),
    );
  };
  const dismiss = () => {
    state.actionError = null;
    redraw();
  };
  return h(
    "div.shell",
    {},
    h("button.skip", { onclick: () => document.querySelector("main")?.focus() }, "Skip to content"),
    h(
      "aside",
      {},
      brand(),
      h("nav", { "aria-label": "Views" }, views.map(link)),
      h(
        "div.account",
        {},
        h(
          "div.who",
          {},
          h("strong", {}, activity?.agent),
          activity && h("span.muted", {}, activity.operator ? "Operator" : "Agent"),
        ),
        themeButton(),
        h(
          "button.plain",
          { onclick: () => signOut(), "aria-label": "Sign out", title: "Sign out" },
          icon(SIGN_OUT_ICON),
        ),
      ),
    ),
    h(
      "main",
      { tabindex: -1 },
      h(
        "header.title",
        {},
        h("h1", {}, shown.title),
        h("span.pulse", { "data-stale": Boolean(loadError) }, loadError ? "Retrying" : "Live"),
      ),
      loadError && notice(loadError),
      actionError && h("div.failure", {}, notice(actionError, h("button", { onclick: dismiss }, "Dismiss"))),
      h("div.view", { key: shown.name }, activity && shown.draw(activity)),
    ),
    h("p.unseen", { role: "status" }, state.announcement),
  );
}
