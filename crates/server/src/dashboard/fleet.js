// The Fleet view: the runners of the fleet that the server's machine has joined.

import { get } from "./api.js";
import { h } from "./dom.js";
import { mibToBytes, size } from "./format.js";
import { badge, empty, loading, table } from "./parts.js";
import { state } from "./store.js";

/** @type {Runner[] | null} */
let runners = null;

/** @type {View} */
export const fleet = {
  name: "fleet",
  title: "Fleet",
  icon: "M4 4h16v6H4zM4 14h16v6H4zM8 7h.01M8 17h.01",

  async load() {
    runners = await get("runners");
  },

  draw(activity) {
    if (!runners) return !state.loadError && loading();
    if (!runners.length) {
      const policyNote = activity.operator ? "" : ", or your policy leaves it out";
      return empty(
        fleet,
        "No runners",
        `A fleet spreads jobs across machines. This server has not joined one that has runners${policyNote}. To try one:`,
        "pinfold fleet dev",
      );
    }
    const headings = [
      "Runner",
      "State",
      "#Tasks",
      "#Completed",
      "#Failed",
      "#CPUs",
      "#Memory",
      "#GPUs",
      "#Reputation",
    ];
    return table(
      "Runners",
      headings,
      runners.map((runner) => [
        h("code", { title: runner.address }, runner.address.slice(0, 16)),
        badge(runner.state),
        ...[runner.tasks, runner.tasks_completed, runner.tasks_failed, runner.cpu_millicores / 1000].map(
          String,
        ),
        size(mibToBytes(runner.memory_mib)),
        String(runner.gpus),
        `${runner.reputation}%`,
      ]),
    );
  },
};
