// The Spend view: what each agent has spent and reserved, against its budget.

import { get } from "./api.js";
import { h } from "./dom.js";
import { dollars, owner, roughDuration } from "./format.js";
import { empty, loading } from "./parts.js";
import { state } from "./store.js";

let loadedAt = -Infinity;

/**
 * For an operator, the server reads a whole day of the ledger, so this is not fetched every second.
 * @param {number} maxAgeMs
 */
export async function loadSpending(maxAgeMs) {
  if (performance.now() - loadedAt < maxAgeMs) return;
  state.spending = await get("spending");
  loadedAt = performance.now();
}

/** @type {View} */
export const spend = {
  name: "spend",
  title: "Spend",
  icon: "M5 20v-7M12 20V4M19 20V9",
  load: () => loadSpending(2000),

  draw(activity) {
    if (!state.spending) return loading();
    const hasBudgetOrSpend = (/** @type {Period} */ totals) =>
      totals.limit_usd !== null || totals.spent_usd + totals.reserved_usd > 0;
    const agents = state.spending.filter(({ day, tick }) => hasBudgetOrSpend(day) || hasBudgetOrSpend(tick));
    if (!agents.length) {
      const advice =
        "Jobs on this machine are free until `config.toml` has prices. Amounts are millionths of a dollar:";
      return empty(
        spend,
        "No budget, and nothing spent today",
        advice,
        "[prices]\ncpu_per_core_sec = 14\n\n[agents.NAME.budget]\nper_day_usd = 5_000_000",
      );
    }
    return h(
      "div.budgets",
      {},
      agents.map(({ agent, day, tick }) =>
        h(
          "article.card.budget",
          { key: owner(agent), "aria-label": owner(agent) },
          h("h2", {}, owner(agent)),
          period("Today", day, activity),
          tick.limit_usd !== null && period("This tick", tick, activity),
        ),
      ),
    );
  },
};

/** @param {string} name @param {Period} period @param {Activity} activity */
function period(
  name,
  { spent_usd: spent, reserved_usd: reserved, limit_usd: limit, remaining_usd: left, resets_at },
  activity,
) {
  const percent = (/** @type {number} */ amount) =>
    Math.min(100, (100 * amount) / Math.max(1, limit ?? 0)).toFixed(2);
  const bar = (/** @type {string} */ part, /** @type {number} */ amount) =>
    h(`path.${part}`, { d: `M0 0H${percent(amount)}V1H0Z` });
  return h(
    "section",
    {},
    h(
      "p.amount",
      {},
      h("span.muted", {}, name),
      h("strong", {}, dollars(spent)),
      h("span.muted", {}, limit === null ? "with no limit" : `of ${dollars(limit)}`),
    ),
    limit !== null &&
      h(
        "svg.meter",
        {
          viewBox: "0 0 100 1",
          preserveAspectRatio: "none",
          role: "meter",
          "aria-label": `${name}: spent and reserved`,
          "aria-valuenow": percent(spent + reserved),
          "data-full": (left ?? 0) <= limit / 10,
        },
        bar("reserved", spent + reserved),
        bar("spent", spent),
      ),
    h(
      "p.facts",
      {},
      h("span", {}, `${dollars(reserved)} reserved`),
      left !== null && h("span", {}, `${dollars(left)} left`),
      h("span", {}, `resets in ${roughDuration(resets_at / 1000 - activity.now_unix)}`),
    ),
  );
}
