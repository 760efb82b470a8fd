// The jobs and sessions, beside the one that is chosen.

import { h } from "./dom.js";
import { ago, cpus, counted, dollars, owner, size } from "./format.js";
import { badge, curl, empty, figure } from "./parts.js";
import { readings, sample } from "./plot.js";
import { drawRun, loadRun, titleOf } from "./run.js";
import { loadSpending } from "./spend.js";
import { route, state } from "./store.js";

/** Each costs a request a second. */
const MOST_SAMPLED = 12;
/** What is shown while the address names nothing. It stays put as newer runs arrive. */
let fallback = "";

/** @param {Run[]} runs */
function chosen(runs) {
  const named = route()[1];
  if (named) return runs.find(({ id }) => id === named);
  const run = runs.find(({ id }) => id === fallback) ?? runs.at(0);
  fallback = run?.id ?? "";
  return run;
}

/** @type {View} */
export const activity = {
  name: "activity",
  title: "Activity",
  icon: "M3 12h4l3-7 4 14 3-7h4",

  async load() {
    const runs = state.activity?.runs ?? [];
    const run = chosen(runs);
    for (const id of readings.keys()) if (runs.every((own) => own.id !== id)) readings.delete(id);
    const sampled = runs.filter((own, index) => own.is_live && (index < MOST_SAMPLED || own === run));
    // One that is not on show may vanish or hang without spoiling the page.
    const samples = sampled.map((own) => (own === run ? sample(own) : sample(own).catch(() => {})));
    await Promise.all([...samples, run && loadRun(run), loadSpending(5000)]);
  },

  draw(now) {
    const [run, isNamed] = [chosen(now.runs), Boolean(route()[1])];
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
      const runs = now.runs.filter((own) => own.is_live === isLive);
      return (
        runs.length > 0 && [
          h("h2", { key: heading }, heading),
          runs.map((own) => entry(own, own === run, now)),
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
        run
          ? drawRun(run, now)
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
  const asked = state.approvals.reduce((sum, own) => sum + own.reserved_usd, 0);
  return h(
    "dl.tiles",
    {},
    figure(
      "Live now",
      String(live.length),
      `${counted(jobs, "job")}, ${counted(live.length - jobs, "session")}`,
    ),
    figure("Awaiting approval", String(state.approvals.length), `${dollars(asked)} requested`),
    figure(
      "Spent today",
      today((day) => day.spent_usd),
      `${today((day) => day.reserved_usd)} reserved`,
    ),
  );
}

/** @param {Run} run @param {boolean} isShown @param {Activity} now */
function entry(run, isShown, now) {
  const series = run.is_live ? readings.get(run.id) : undefined;
  const [cpu, memory] = [series?.cpu.at(-1), series?.memory.at(-1)];
  const load = cpu && memory ? `${cpus(cpu.value)} · ${size(memory.value)}` : ago(run.created_unix, now);
  // The list is one stop for Tab, and the arrows move within it.
  const tabindex = isShown || (run === now.runs[0] && !chosen(now.runs)) ? 0 : -1;
  return h(
    "a",
    { key: run.id, href: `#/activity/${run.id}`, "aria-current": isShown && "true", tabindex },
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
  const at = links.findIndex((link) => link === event.target);
  /** @type {Record<string, number>} */
  const moves = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: links.length - 1 };
  const next = links[moves[/** @type {KeyboardEvent} */ (event).key]];
  if (!next) return;
  event.preventDefault();
  next.focus();
}
