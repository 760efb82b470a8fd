// A dialog that asks before an action that cannot be undone. Lists update live, so a click may hit the wrong row.

import { h, patch } from "./dom.js";

/**
 * @param {string} question
 * @param {import("./dom.js").Child} details
 * @param {string} verb
 * @param {"primary" | "danger"} style
 * @returns {Promise<boolean>}
 */
export function askToConfirm(question, details, verb, style) {
  const container = /** @type {HTMLElement} */ (document.getElementById("question"));
  return new Promise((resolve) => {
    /** @param {boolean} answer */
    const close = (answer) => {
      container.querySelector("dialog")?.close();
      patch(container, null);
      resolve(answer);
    };
    patch(
      container,
      h(
        "dialog.card",
        { "aria-labelledby": "asked", onclose: () => close(false) },
        h("h2", { id: "asked" }, question),
        details,
        h(
          "div.buttons",
          {},
          h("button", { autofocus: true, onclick: () => close(false) }, "Cancel"),
          h(`button.${style}`, { onclick: () => close(true) }, verb),
        ),
      ),
    );
    container.querySelector("dialog")?.showModal();
  });
}
