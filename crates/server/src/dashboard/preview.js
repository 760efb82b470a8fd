// Opens a port of a session in a new tab, through its preview URL.

import { describeError, pathOf, request } from "./api.js";
import { h } from "./dom.js";
import { withInlineCode } from "./parts.js";
import { redraw, state } from "./store.js";

/** @param {Run} run @param {Event} event */
async function openPreview(run, event) {
  event.preventDefault();
  const port = new FormData(/** @type {HTMLFormElement} */ (event.target)).get("port");
  state.actionError = null;
  try {
    const response = await request(`${pathOf(run)}/previews/${Number(port)}`, { method: "POST" });
    // The sandbox writes that page. With an opener, it could replace this tab with one that asks for the key.
    // guard: preview-has-no-opener
    const features = "noopener,noreferrer";
    window.open((await response.json()).link, "_blank", features);
  } catch (error) {
    state.actionError = describeError(error);
  }
  redraw();
}

/** An operator's key cannot reach into another's session. @param {Run} run @param {Activity} activity */
export function preview(run, activity) {
  const command = `pinfold session preview ${run.id.slice(0, 12)} PORT`;
  return h(
    "section",
    { key: "preview", "aria-label": "Preview" },
    h("h3", {}, "Preview"),
    run.agent === activity.agent
      ? h(
          "form.preview",
          { onsubmit: (event) => openPreview(run, event) },
          h("input", { name: "port", type: "number", min: 1, max: 65535, required: true, placeholder: "Port", "aria-label": "Port" }),
          h("button", {}, "Open preview"),
        )
      : h("p.muted", {}, withInlineCode(`Only its owner's key opens its ports. On the server, \`${command}\` prints a link.`)),
  );
}
