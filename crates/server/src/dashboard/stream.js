// Reads server-sent events with `fetch`, since an EventSource cannot send a key in a header.

import { ApiError, request } from "./api.js";

/** @typedef {{name: string, id: string, data: any}} ServerEvent */

const RETRY_DELAY_MS = 1500;

/**
 * Yields a log's events in batches until its `end`, resuming wherever the connection is cut.
 * @param {string} path @param {number} cursor @param {AbortSignal} signal
 * @returns {AsyncGenerator<ServerEvent[]>}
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
      const transientCodes = ["unreachable", "too-many-requests", "server-stopping"];
      if (error instanceof ApiError && !transientCodes.includes(error.info.code)) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_DELAY_MS));
  }
}

/** @param {Response} response @returns {AsyncGenerator<ServerEvent[]>} */
async function* read(response) {
  const reader = /** @type {ReadableStream} */ (response.body)
    .pipeThrough(new TextDecoderStream())
    .getReader();
  let buffered = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    buffered += chunk.value;
    // The last event holds the outcome on one line of many megabytes, which must not be split again for each chunk.
    if (!chunk.value.includes("\n")) continue;
    const blocks = buffered.split("\n\n");
    buffered = blocks.pop() ?? "";
    yield blocks.map(parse).filter(({ name }) => name);
  }
}

/** @param {string} block @returns {ServerEvent} */
function parse(block) {
  const lines = block.split("\n");
  const field = (/** @type {string} */ name) =>
    lines.find((line) => line.startsWith(`${name}: `))?.slice(name.length + 2) ?? "";
  return { name: field("event"), id: field("id"), data: JSON.parse(field("data") || "null") };
}
