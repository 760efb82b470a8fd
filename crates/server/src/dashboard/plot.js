// Samples the CPU and memory use of live sandboxes, and plots them.

import { get, pathOf } from "./api.js";
import { h } from "./dom.js";
import { duration } from "./format.js";

/**
 * @typedef {{at: number, value: number}} Point
 * @typedef {{usage: LiveUsage, last: Vitals | null, cpu: Point[], memory: Point[]}} Series
 */

/** How far back a plot goes. */
const WINDOW_MS = 300_000;
/** Over a shorter time than this, a CPU rate is mostly the scheduler's noise. */
const MIN_SAMPLE_INTERVAL_MS = 500;
/** The samples of each run, by its id. @type {Map<string, Series>} */
export const readings = new Map();

/** @param {Run} run */
export async function sample(run) {
  /** @type {LiveUsage} */
  const usage = await get(`${pathOf(run)}/vitals`);
  if (!usage.limits) return;
  const series = readings.get(run.id) ?? { usage, last: null, cpu: [], memory: [] };
  const { last } = series;
  const now = usage.vitals;
  readings.set(run.id, series);
  series.usage = { ...usage, vitals: now ?? series.usage.vitals };
  if (!now) return;
  const step = now.age_ms - (last?.age_ms ?? 0);
  if (last && step >= 0 && step < MIN_SAMPLE_INTERVAL_MS) return;
  // A job with a repository moves on to a second sandbox, whose clock starts again.
  if (step < 0) {
    series.cpu = [];
    series.memory = [];
  }
  /** @param {Point[]} points @param {number} value */
  const add = (points, value) => [
    ...points.filter(({ at }) => at > now.age_ms - WINDOW_MS),
    { at: now.age_ms, value },
  ];
  if (now.memory_bytes !== null) series.memory = add(series.memory, now.memory_bytes);
  if (last && step > 0 && now.cpu_ms !== null)
    series.cpu = add(series.cpu, (now.cpu_ms - (last.cpu_ms ?? 0)) / step);
  series.last = now;
}

/** @param {string} name @param {Point[]} points @param {number} limit @param {(value: number) => string} show */
export function plot(name, points, limit, show) {
  const first = points.at(0);
  const last = points.at(-1);
  const peak = Math.max(0, ...points.map(({ value }) => value));
  // The top of the plot is the limit, halved up to five times, so that a small job under a large limit is not a flat line.
  const halvings = Math.min(5, Math.max(0, Math.floor(Math.log2(limit / (peak * 1.1)))));
  const top = Math.max(peak, limit / 2 ** halvings);
  const start = first?.at ?? 0;
  const span = Math.max(10_000, (last?.at ?? 0) - start);
  const x = (/** @type {number} */ at) => (((at - start) / span) * 100).toFixed(2);
  const line = points.map(({ at, value }) => `${x(at)} ${(100 - (value / top) * 100).toFixed(2)}`).join("L");
  const label = last
    ? `${name}: ${show(last.value)} now, ${show(peak)} at most, ${points.length} readings`
    : `${name}: no readings`;
  return h(
    "figure.plot",
    { "data-name": name },
    h(
      "figcaption",
      {},
      h("span", {}, name),
      h("strong", {}, last ? show(last.value) : "–"),
      h("span.muted", {}, `of ${show(limit)}`),
    ),
    h(
      "div.canvas",
      {},
      h(
        "svg",
        { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label },
        [0, 50, 100].map((y) => h("line", { x1: 0, x2: 100, y1: y, y2: y })),
        last && [h("path.area", { d: `M0 100L${line}V100Z` }), h("path.line", { d: `M${line}h0` })],
      ),
      last && h("span.scale", { "aria-hidden": "true" }, show(top)),
    ),
    h(
      "div.axis",
      { "aria-hidden": "true" },
      [start, start + span].map((at) => h("span", {}, at < 1000 ? "0 s" : duration(at - (at % 1000)))),
    ),
  );
}
