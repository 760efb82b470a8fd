// One job or session: its figures, its output, its hosts, and the button that stops it.

import { get, pathOf } from "./api.js";
import { confirmed } from "./confirm.js";
import { h } from "./dom.js";
import { ago, bytesOf, cpus, dollars, duration, imageName, owner, size, visible } from "./format.js";
import { hosts } from "./hosts.js";
import "./output.js";
import { badge, figure, notice, snippet } from "./parts.js";
import { plot, readings } from "./plot.js";
import { act, redraw, state } from "./store.js";

const MOST_COMMANDS = 100;
/** Of the run on show. Without a `chosen` command, the latest is followed. */
let detail = blank("");
/** @type {Set<string>} */
const stopping = new Set();

/** @param {string} id @returns {{id: string, outcome: Outcome | null, commands: Command[] | null, chosen: string}} */
function blank(id) {
  return { id, outcome: null, commands: null, chosen: "" };
}

/** @param {Run} run */
function detailOf(run) {
  if (detail.id !== run.id) detail = blank(run.id);
  return detail;
}

/** @param {Run} run */
export function titleOf(run) {
  if (run.kind === "session") return `Session ${run.id.slice(0, 8)}`;
  return run.command ? visible(run.command) : `Job ${run.id.slice(0, 8)}`;
}

/** @param {Run} run */
export async function loadRun(run) {
  const own = detailOf(run);
  if (own.outcome) return;
  if (run.kind === "session") own.commands = (await get(`${pathOf(run)}/commands`)).slice(-MOST_COMMANDS);
  if (run.is_live) return;
  const found = await get(pathOf(run));
  own.outcome = run.kind === "session" ? found.outcome : found;
}

/** @param {Run} run */
async function stop(run) {
  const [isJob, isForced] = [run.kind === "job", stopping.has(run.id)];
  const verb = isForced ? "Kill" : "Stop";
  const effect = isForced
    ? "Its processes are killed at once."
    : "Its processes get SIGTERM, and are killed 10 seconds later.";
  const details = [
    snippet(titleOf(run)),
    h("p.muted", {}, `${effect} Files that are not in a volume are lost.`),
  ];
  if (!(await confirmed(`${verb} this ${run.kind}?`, details, verb, "danger"))) return;
  stopping.add(run.id);
  redraw();
  await act(
    `${pathOf(run)}/${isJob ? "cancel" : `stop?now=${isForced}`}`,
    `The ${run.kind} was told to stop.`,
  );
  if (state.failure) stopping.delete(run.id);
}

/** @param {Run} run @param {Activity} activity */
export function drawRun(run, activity) {
  const [{ outcome }, series] = [detailOf(run), readings.get(run.id)];
  const { limits, allowed_hosts: listed, vitals } = series?.gauges ?? {};
  const facts = [
    owner(run.agent),
    run.image && `image ${imageName(run.image)}`,
    `on ${run.provider}`,
    ago(run.created_unix, activity),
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
        plot("Memory", series.memory, bytesOf(limits.memory_mib), size),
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
    hosts(listed, outcome?.network ?? vitals?.network),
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
  const line = (/** @type {Command} */ own) => visible(own.command.join(" ").slice(0, 200));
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
          h("option", { value: "" }, `Latest: ${line(latest)}`),
          commands
            ?.toReversed()
            .map((own) =>
              h(
                "option",
                { key: own.id, value: own.id },
                `${own.id}. ${line(own)} (${own.status ?? "running"})`,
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
