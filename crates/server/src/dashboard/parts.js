// Small components that several views share.

import { h } from "./dom.js";
import { capitalize } from "./format.js";

/** @typedef {import("./dom.js").Child} Child */

/** @type {Record<string, [label: string, tone: string]>} */
const BADGES = {
  running: ["Running", "live"],
  active: ["Active", "good"],
  completed: ["Completed", "good"],
  waiting: ["Waiting", "warn"],
  paused: ["Paused", "warn"],
  draining: ["Draining", "warn"],
  failed: ["Failed", "bad"],
  failed_oom: ["Out of memory", "bad"],
  timed_out: ["Timed out", "bad"],
  refused: ["Refused", "bad"],
  denied: ["Denied", "bad"],
  dead: ["Dead", "bad"],
  allowed: ["Allowed", "good"],
};

/** @param {string} name */
export function badge(name) {
  const [label, tone] = BADGES[name] ?? [capitalize(name), "plain"];
  return h("span.badge", { "data-tone": tone }, label);
}

/** @param {string} path */
export const icon = (path) =>
  h("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true" }, h("path", { d: path }));

/** @param {string} text */
export const snippet = (text) => h("pre.snippet", {}, text);

/** Renders the parts of a sentence that are in backticks as code. @param {string} text */
export const withInlineCode = (text) => text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));

/** Shows an error. @param {ErrorInfo} error @param {Child} [button] */
export function notice({ message, hint }, button) {
  return h(
    "div.notice",
    { role: "alert" },
    h("p", {}, h("strong", {}, withInlineCode(`${capitalize(message)}.`)), " ", withInlineCode(`${capitalize(hint)}.`)),
    button,
  );
}

/**
 * What a view shows when it has nothing to list.
 * @param {View} view @param {string} heading @param {string} advice @param {string} [example]
 */
export function empty(view, heading, advice, example) {
  return h(
    "section.card.empty",
    {},
    icon(view.icon),
    h("h2", {}, heading),
    h("p.muted", {}, withInlineCode(advice)),
    example && snippet(example),
  );
}

export const loading = () => h("p.muted", {}, "Loading…");

/** @param {string} label @param {Child} value @param {Child} [note] */
export const figure = (label, value, note) =>
  h("div", {}, h("dt", {}, label), h("dd", {}, value), note && h("dd.muted", {}, note));

/**
 * @param {string} label
 * @param {string[]} headings A heading that starts with `#` marks a column of numbers.
 * @param {Child[][]} rows
 */
export function table(label, headings, rows) {
  const cellClass = (/** @type {number} */ column) => (headings[column].startsWith("#") ? ".number" : "");
  return h(
    "div.card.table",
    { tabindex: 0, role: "region", "aria-label": label },
    h(
      "table",
      {},
      h(
        "thead",
        {},
        h(
          "tr",
          {},
          headings.map((text, column) => h(`th${cellClass(column)}`, { scope: "col" }, text.replace("#", ""))),
        ),
      ),
      h(
        "tbody",
        {},
        rows.map((cells) =>
          h(
            "tr",
            {},
            cells.map((cell, column) => h(`td${cellClass(column)}`, {}, cell)),
          ),
        ),
      ),
    ),
  );
}

/** A curl command that can be pasted into a shell. @param {string} path @param {object} body */
export function curl(path, body) {
  return `curl ${new URL(`v1/${path}`, location.href).href} \\\n  -H "Authorization: Bearer $KEY" \\\n  -d '${JSON.stringify(body)}'`;
}
