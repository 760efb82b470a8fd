// The details of one job or session: its usage, its output, its hosts, and the button that stops it.

import { get, pathOf } from "./api.js";
import { askToConfirm } from "./confirm.js";
import { h } from "./dom.js";
import { ago, mibToBytes, cpus, dollars, duration, imageName, owner, size, escapeInvisible } from "./format.js";
import { hosts } from "./hosts.js";
import "./output.js";
import { badge, figure, notice, snippet } from "./parts.js";
import { plot, readings } from "./plot.js";
import { preview } from "./preview.js";
import { postAction, redraw, state } from "./store.js";

const MAX_COMMANDS = 100;
/** What has been loaded for the selected run. If no command is `chosen`, the latest one's output is shown. */
let detail = emptyDetail("");
/** The ids of the runs that have been told to stop, whose button now kills. @type {Set<string>} */
const stopping = new Set();

/** @param {string} id @returns {{id: string, outcome: Outcome | null, commands: Command[] | null, chosen: string}} */
function emptyDetail(id) {
  return { id, outcome: null, commands: null, chosen: "" };
}

/** @param {Run} run */
function detailOf(run) {
  if (detail.id !== run.id) detail = emptyDetail(run.id);
  return detail;
}

/** @param {Run} run */
export function titleOf(run) {
  if (run.name) return run.name;
  if (run.kind === "session") return `Session ${run.id.slice(0, 8)}`;
  return run.command ? escapeInvisible(run.command) : `Job ${run.id.slice(0, 8)}`;
}

/** @param {Run} run */
export async function loadRun(run) {
  const loaded = detailOf(run);
  if (loaded.outcome) return;
  if (run.kind === "session") loaded.commands = (await get(`${pathOf(run)}/commands`)).slice(-MAX_COMMANDS);
  if (run.is_live) return;
  const found = await get(pathOf(run));
  loaded.outcome = run.kind === "session" ? found.outcome : found;
}

/** @param {Run} run */
async function stop(run) {
  const isJob = run.kind === "job";
  const isForced = stopping.has(run.id);
  const verb = isForced ? "Kill" : "Stop";
  const effect = isForced
    ? "Its processes are killed at once."
    : "Its processes get SIGTERM, and are killed 10 seconds later.";
  const details = [
    snippet(titleOf(run)),
    h("p.muted", {}, `${effect} Files that are not in a volume are lost.`),
  ];
  if (!(await askToConfirm(`${verb} this ${run.kind}?`, details, verb, "danger"))) return;
  stopping.add(run.id);
  redraw();
  await postAction(
    `${pathOf(run)}/${isJob ? "cancel" : `stop?now=${isForced}`}`,
    `The ${run.kind} was told to stop.`,
  );
  if (state.actionError) stopping.delete(run.id);
}

/** @param {Run} run @param {Activity} activity */
export function drawRun(run, activity) {
  const { outcome } = detailOf(run);
  const series = readings.get(run.id);
  const { limits, vitals } = series?.usage ?? {};
  const facts = [
    owner(run.agent),
    run.image && `image ${imageName(run.image)}`,
    `on ${run.provider}`,
    ago(run.created_unix, activity),
    // A name takes the command's place in the heading.
    run.name && run.command && escapeInvisible(run.command),
  ];
  const hasPlots = vitals && series && (run.is_live || series.cpu.length > 1);
  return h(
    "article.card.run",
    { key: run.id, "aria-label": "Details" },
    h(
      "header",
      {},
      h(
        "div",
        {},
        h("h2", { title: titleOf(run) }, titleOf(run)),
        h(
          "p.facts",
          {},
          badge(run.status),
          facts.map((fact) => fact && h("span", {}, fact)),
          h("code.id", {}, run.id),
        ),
      ),
      run.is_live && h("button.stop", { onclick: () => stop(run) }, stopping.has(run.id) ? "Kill" : "Stop"),
    ),
    run.status === "waiting" &&
      h("p.wait", {}, "It runs once it is approved. ", h("a", { href: "#/approvals" }, "See the request")),
    outcome?.error && notice(outcome.error),
    outcome && run.status !== "refused" && totals(outcome),
    limits &&
      hasPlots &&
      h(
        "div.plots",
        {},
        plot("CPU", series.cpu, limits.cpu_millicores / 1000, cpus),
        plot("Memory", series.memory, mibToBytes(limits.memory_mib), size),
      ),
    run.status === "running" &&
      !vitals &&
      h(
        "p.muted",
        {},
        run.provider === "local"
          ? "Figures appear once its command is running."
          : "This provider gives no live figures.",
      ),
    output(run),
    run.kind === "session" && run.status === "running" && preview(run, activity),
    hosts(series?.usage ?? {}, outcome),
  );
}

/** @param {Outcome} outcome */
function totals({ exit_code, usage, cost }) {
  return h(
    "dl.totals",
    {},
    figure("Exit code", String(exit_code ?? "–")),
    figure("Duration", duration(usage.duration_ms)),
    figure("CPU time", duration(usage.cpu_ms)),
    figure("Peak memory", size(usage.peak_memory_bytes)),
    figure("Cost", cost ? dollars(cost.cost_usd) : "–"),
  );
}

/** @param {Run} run */
function output(run) {
  const { commands, chosen } = detailOf(run);
  const command = commands?.find(({ id }) => id === chosen) ?? commands?.at(-1);
  const source =
    run.kind === "job" ? `${pathOf(run)}/output` : command && `${pathOf(run)}/commands/${command.id}/output`;
  /** @param {Event} event */
  const onchange = (event) => {
    detail.chosen = /** @type {HTMLSelectElement} */ (event.target).value;
    redraw();
  };
  const commandLine = (/** @type {Command} */ entry) => escapeInvisible(entry.command.join(" ").slice(0, 200));
  const latest = commands?.at(-1);
  return h(
    "section.output",
    { key: "output" },
    h(
      "header",
      {},
      h("h3", {}, "Output"),
      latest &&
        h(
          "select",
          { "aria-label": "Command", onchange },
          h("option", { value: "" }, `Latest: ${commandLine(latest)}`),
          commands
            ?.toReversed()
            .map((entry) =>
              h(
                "option",
                { key: entry.id, value: entry.id },
                `${entry.id}. ${commandLine(entry)} (${entry.status ?? "running"})`,
              ),
            ),
        ),
    ),
    source
      ? h("run-output", {
          key: source,
          source,
          end: run.output_end,
          tabindex: 0,
          role: "log",
          "aria-live": "off",
          "aria-label": "Output",
        })
      : commands && h("p.muted", {}, "No command has run in this session."),
  );
}
