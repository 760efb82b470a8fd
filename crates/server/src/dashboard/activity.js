// The Activity view: a list of jobs and sessions, beside the details of the selected one.

import { h } from "./dom.js";
import { ago, cpus, pluralize, dollars, owner, size } from "./format.js";
import { badge, curl, empty, figure } from "./parts.js";
import { readings, sample } from "./plot.js";
import { drawRun, loadRun, titleOf } from "./run.js";
import { loadSpending } from "./spend.js";
import { route, state } from "./store.js";

/** How many live runs have their usage plotted. Each costs one request a second. */
const MAX_SAMPLED_RUNS = 12;
/** The run that is shown while the URL names none. It is remembered so that newer runs do not replace it. */
let defaultRunId = "";

/** @param {Run[]} runs */
function selectedRun(runs) {
  const idInUrl = route()[1];
  if (idInUrl) return runs.find(({ id }) => id === idInUrl);
  const run = runs.find(({ id }) => id === defaultRunId) ?? runs.at(0);
  defaultRunId = run?.id ?? "";
  return run;
}

/** @type {View} */
export const activity = {
  name: "activity",
  title: "Activity",
  icon: "M3 12h4l3-7 4 14 3-7h4",

  async load() {
    const runs = state.activity?.runs ?? [];
    const selected = selectedRun(runs);
    for (const id of readings.keys()) {
      if (!runs.some((run) => run.id === id)) readings.delete(id);
    }
    const sampled = runs.filter((run, index) => run.is_live && (index < MAX_SAMPLED_RUNS || run === selected));
    // Only the selected run's errors are shown. Another run may have been removed since it was listed.
    const samples = sampled.map((run) => (run === selected ? sample(run) : sample(run).catch(() => {})));
    await Promise.all([...samples, selected && loadRun(selected), loadSpending(5000)]);
  },

  draw(now) {
    const selected = selectedRun(now.runs);
    const isNamed = Boolean(route()[1]);
    if (!now.runs.length) {
      const advice =
        "Jobs and sessions appear here as they start, with their output, CPU, memory and hosts. Try one:";
      return [
        tiles(now),
        empty(
          activity,
          "Nothing has run yet",
          advice,
          curl("jobs", { image: "alpine", command: ["echo", "hello"] }),
        ),
      ];
    }
    /** @param {string} heading @param {boolean} isLive */
    const group = (heading, isLive) => {
      const runs = now.runs.filter((run) => run.is_live === isLive);
      return (
        runs.length > 0 && [
          h("h2", { key: heading }, heading),
          runs.map((run) => listItem(run, run === selected, now)),
        ]
      );
    };
    return [
      tiles(now),
      h(
        "div.split",
        { "data-named": isNamed },
        h("a.back", { href: "#/activity" }, "← All jobs and sessions"),
        h(
          "nav.card.runs",
          { "aria-label": "Jobs and sessions", onkeydown },
          group("Live", true),
          group("Ended", false),
        ),
        selected
          ? drawRun(selected, now)
          : empty(
              activity,
              "Not among the latest",
              "Only the last 50 that ended are listed. `/v1/outcomes` has the rest.",
            ),
      ),
    ];
  },
};

/** @param {Activity} now */
function tiles({ runs }) {
  const live = runs.filter((run) => run.is_live && run.status !== "waiting");
  const jobs = live.filter((run) => run.kind === "job").length;
  /** @param {(day: Period) => number} part */
  const today = (part) =>
    state.spending ? dollars(state.spending.reduce((sum, { day }) => sum + part(day), 0)) : "–";
  const requested = state.approvals.reduce((sum, request) => sum + request.reserved_usd, 0);
  return h(
    "dl.tiles",
    {},
    figure(
      "Live now",
      String(live.length),
      `${pluralize(jobs, "job")}, ${pluralize(live.length - jobs, "session")}`,
    ),
    figure("Awaiting approval", String(state.approvals.length), `${dollars(requested)} requested`),
    figure(
      "Spent today",
      today((day) => day.spent_usd),
      `${today((day) => day.reserved_usd)} reserved`,
    ),
  );
}

/** @param {Run} run @param {boolean} isSelected @param {Activity} now */
function listItem(run, isSelected, now) {
  const series = run.is_live ? readings.get(run.id) : undefined;
  const cpu = series?.cpu.at(-1);
  const memory = series?.memory.at(-1);
  const load = cpu && memory ? `${cpus(cpu.value)} · ${size(memory.value)}` : ago(run.created_unix, now);
  // Tab stops at only one item of the list. The arrow keys move between the items.
  const tabindex = isSelected || (run === now.runs[0] && !selectedRun(now.runs)) ? 0 : -1;
  return h(
    "a",
    { key: run.id, href: `#/activity/${run.id}`, "aria-current": isSelected && "true", tabindex },
    h("code", {}, titleOf(run)),
    h(
      "span.meta",
      {},
      badge(run.status),
      h("span.agent", {}, now.operator && owner(run.agent)),
      h("span.load", {}, load),
    ),
  );
}

/** @param {Event} event */
function onkeydown(event) {
  const links = Array.from(/** @type {HTMLElement} */ (event.currentTarget).querySelectorAll("a"));
  const index = links.findIndex((link) => link === event.target);
  /** @type {Record<string, number>} */
  const moves = { ArrowDown: index + 1, ArrowUp: index - 1, Home: 0, End: links.length - 1 };
  const next = links[moves[/** @type {KeyboardEvent} */ (event).key]];
  if (!next) return;
  event.preventDefault();
  next.focus();
}
