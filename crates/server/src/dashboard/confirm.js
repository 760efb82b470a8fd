// Asks before something that cannot be undone. Lists move, so a click may land on the wrong row.

import { h, patch } from "./dom.js";

/**
 * @param {string} question
 * @param {import("./dom.js").Child} details
 * @param {string} verb
 * @param {"primary" | "danger"} look
 * @returns {Promise<boolean>}
 */
export function confirmed(question, details, verb, look) {
  const place = /** @type {HTMLElement} */ (document.getElementById("question"));
  return new Promise((resolve) => {
    /** @param {boolean} answer */
    const close = (answer) => {
      place.querySelector("dialog")?.close();
      patch(place, null);
      resolve(answer);
    };
    patch(
      place,
      h(
        "dialog.card",
        { "aria-labelledby": "asked", onclose: () => close(false) },
        h("h2", { id: "asked" }, question),
        details,
        h(
          "div.buttons",
          {},
          h("button", { autofocus: true, onclick: () => close(false) }, "Cancel"),
          h(`button.${look}`, { onclick: () => close(true) }, verb),
        ),
      ),
    );
    place.querySelector("dialog")?.showModal();
  });
}
