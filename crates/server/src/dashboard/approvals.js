// The Approvals view: the requests that wait for an operator to approve or deny them.

import { askToConfirm } from "./confirm.js";
import { h } from "./dom.js";
import { ago, capitalize, dollars, owner, escapeInvisible } from "./format.js";
import { empty, withInlineCode } from "./parts.js";
import { postAction, state } from "./store.js";

/** @type {View} */
export const approvals = {
  name: "approvals",
  title: "Approvals",
  icon: "M12 3l7 3v5c0 4.5-3 8-7 10-4-2-7-5.5-7-10V6zM9 12l2 2 4-4",

  draw(activity) {
    if (state.approvals.length) return state.approvals.map((request) => card(request, activity));
    const advice =
      "A request waits here when it would reserve more than its agent’s threshold. Set one in `config.toml`, in millionths of a dollar:";
    return empty(
      approvals,
      "Nothing is waiting",
      advice,
      "[agents.NAME.budget]\napproval_threshold_usd = 1_000_000",
    );
  },
};

/** The summary is never shortened, since the end of a command matters as much as its start. @param {Approval} request */
const summary = (request) => h("pre.snippet", {}, request.summary.split("\n").map(escapeInvisible).join("\n"));

/** @param {Approval} request @param {"Approve" | "Deny"} verb */
async function decide(request, verb) {
  const question = `${verb} ${dollars(request.reserved_usd)} for ${owner(request.agent)}?`;
  if (!(await askToConfirm(question, summary(request), verb, verb === "Approve" ? "primary" : "danger"))) return;
  await postAction(`approvals/${request.id}/${verb.toLowerCase()}`, verb === "Approve" ? "Approved." : "Denied.");
}

/** @param {Approval} request @param {Activity} activity */
function card(request, activity) {
  const mayApprove = activity.operator && request.agent !== activity.agent;
  const whoCanApprove = activity.operator
    ? "No key approves its own request. Another operator can"
    : "Only an operator can approve this";
  return h(
    "article.card.request",
    { key: request.id },
    h(
      "header",
      {},
      h(
        "div",
        {},
        h("h2", {}, `${owner(request.agent)} asks to spend up to ${dollars(request.reserved_usd)}`),
        h(
          "p.facts",
          {},
          [capitalize(request.kind), `on ${request.provider}`, ago(request.created_unix, activity)].map((fact) =>
            h("span", {}, fact),
          ),
          h("code.id", {}, request.id),
        ),
      ),
      h(
        "div.buttons",
        {},
        activity.operator && h("button", { onclick: () => decide(request, "Deny") }, "Deny"),
        mayApprove && h("button.primary", { onclick: () => decide(request, "Approve") }, "Approve"),
      ),
    ),
    summary(request),
    !mayApprove &&
      h(
        "p.muted",
        {},
        withInlineCode(`${whoCanApprove}: here with an operator’s key, or with \`pinfold approve ${request.id.slice(0, 12)}\`.`),
      ),
  );
}
