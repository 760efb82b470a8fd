// Reads server-sent events with `fetch`, since an EventSource cannot send a key in a header.

import { Refusal, request } from "./api.js";

/** @typedef {{name: string, id: string, data: any}} Sent */

const RETRY_MS = 1500;

/**
 * Yields a log's events in batches until its `end`, resuming wherever the connection is cut.
 * @param {string} path @param {number} cursor @param {AbortSignal} signal
 * @returns {AsyncGenerator<Sent[]>}
 */
export async function* follow(path, cursor, signal) {
  while (!signal.aborted) {
    try {
      for await (const batch of read(await request(`${path}?cursor=${cursor}`, { signal }))) {
        cursor = Number(batch.findLast(({ id }) => id)?.id ?? cursor);
        yield batch;
        if (batch.some(({ name }) => name === "end")) return;
      }
    } catch (error) {
      const passes = ["unreachable", "too-many-requests", "server-stopping"];
      if (error instanceof Refusal && !passes.includes(error.problem.code)) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

/** @param {Response} response @returns {AsyncGenerator<Sent[]>} */
async function* read(response) {
  const reader = /** @type {ReadableStream} */ (response.body)
    .pipeThrough(new TextDecoderStream())
    .getReader();
  let rest = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    rest += piece.value;
    // The last event holds the outcome, on one line of many megabytes.
    if (!piece.value.includes("\n")) continue;
    const blocks = rest.split("\n\n");
    rest = blocks.pop() ?? "";
    yield blocks.map(parse).filter(({ name }) => name);
  }
}

/** @param {string} block @returns {Sent} */
function parse(block) {
  const lines = block.split("\n");
  const field = (/** @type {string} */ name) =>
    lines.find((line) => line.startsWith(`${name}: `))?.slice(name.length + 2) ?? "";
  return { name: field("event"), id: field("id"), data: JSON.parse(field("data") || "null") };
}
