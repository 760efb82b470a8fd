// Keeps the readings of live sandboxes, and draws them.

import { get, pathOf } from "./api.js";
import { h } from "./dom.js";
import { duration } from "./format.js";

/**
 * @typedef {{at: number, value: number}} Point
 * @typedef {{gauges: Gauges, last: Vitals | null, cpu: Point[], memory: Point[]}} Series
 */

const SPAN_MS = 300_000;
/** Over less than this, a rate is mostly the scheduler's noise. */
const SHORTEST_STEP_MS = 500;
/** @type {Map<string, Series>} */
export const readings = new Map();

/** @param {Run} run */
export async function sample(run) {
  /** @type {Gauges} */
  const gauges = await get(`${pathOf(run)}/vitals`);
  if (!gauges.limits) return;
  const series = readings.get(run.id) ?? { gauges, last: null, cpu: [], memory: [] };
  const [{ last }, now] = [series, gauges.vitals];
  readings.set(run.id, series);
  series.gauges = { ...gauges, vitals: now ?? series.gauges.vitals };
  if (!now) return;
  const step = now.age_ms - (last?.age_ms ?? 0);
  if (last && step >= 0 && step < SHORTEST_STEP_MS) return;
  // A job with a repository moves on to a second sandbox, whose clock starts again.
  if (step < 0) [series.cpu, series.memory] = [[], []];
  /** @param {Point[]} points @param {number} value */
  const add = (points, value) => [
    ...points.filter(({ at }) => at > now.age_ms - SPAN_MS),
    { at: now.age_ms, value },
  ];
  if (now.memory_bytes !== null) series.memory = add(series.memory, now.memory_bytes);
  if (last && step > 0 && now.cpu_ms !== null)
    series.cpu = add(series.cpu, (now.cpu_ms - (last.cpu_ms ?? 0)) / step);
  series.last = now;
}

/** @param {string} name @param {Point[]} points @param {number} limit @param {(value: number) => string} show */
export function plot(name, points, limit, show) {
  const [first, last] = [points.at(0), points.at(-1)];
  const peak = Math.max(0, ...points.map(({ value }) => value));
  // Halved until the line is readable, so that a small job is not flat under a large limit.
  const top = Math.max(
    peak,
    limit / 2 ** Math.min(5, Math.max(0, Math.floor(Math.log2(limit / (peak * 1.1))))),
  );
  const [start, span] = [first?.at ?? 0, Math.max(10_000, (last?.at ?? 0) - (first?.at ?? 0))];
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
