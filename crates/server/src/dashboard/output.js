// The <run-output> element. While it is on the page, it follows the output at the API path `source`, and shows the last
// part of it as text. Its `end` attribute is the cursor at the end of the output so far.

import { describeError } from "./api.js";
import { size } from "./format.js";
import { follow } from "./stream.js";

/** @typedef {{kind: string, text: string}} Chunk */

const MAX_CHARS = 200_000;
const MAX_SPANS = 2000;
const PAINT_DELAY_MS = 50;
/** A terminal's colours, cursor moves and titles, which would be noise here. */
// oxlint-disable-next-line no-control-regex
const ESCAPES = /\x1b\[[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)/g;

class RunOutput extends HTMLElement {
  #abort = new AbortController();
  /** Text that has arrived and is not yet painted. @type {Chunk[]} */
  #pending = [];
  #pendingChars = 0;
  #chars = 0;
  /** Whether it scrolls with the output, which it does until the user scrolls up from `#lastScrollTop`. */
  #isFollowing = true;
  #lastScrollTop = 0;
  #resizeObserver = new ResizeObserver(() => this.#paint());

  connectedCallback() {
    this.#abort = new AbortController();
    this.#pending = [];
    this.#pendingChars = 0;
    this.#chars = 0;
    this.replaceChildren();
    this.#resizeObserver.observe(this);
    this.#read().catch((error) => this.#add("aside", `[${describeError(error).message}]\n`));
  }

  disconnectedCallback() {
    this.#abort.abort();
    this.#resizeObserver.disconnect();
  }

  async #read() {
    const cursor = Math.max(0, Number(this.getAttribute("end")) - MAX_CHARS);
    this.toggleAttribute("data-cut", cursor > 0);
    // A character can be split between two chunks of one stream.
    const decoders = { stdout: new TextDecoder(), stderr: new TextDecoder() };
    for await (const batch of follow(this.getAttribute("source") ?? "", cursor, this.#abort.signal)) {
      for (const { name, data } of batch) {
        if (name === "stdout" || name === "stderr") {
          this.#add(name, data.text ?? decoders[name].decode(decodeBase64(data.base64), { stream: true }));
        } else if (name === "gap") this.#add("aside", `[${size(data.lost_bytes)} no longer kept]\n`);
        else if (name === "end") this.toggleAttribute("data-ended", true);
      }
    }
  }

  /** @param {string} kind @param {string} text */
  #add(kind, text) {
    if (!this.#pending.length) setTimeout(() => this.#paint(), PAINT_DELAY_MS);
    this.#pending.push({ kind, text });
    this.#pendingChars += text.length;
    // The queue is bounded here, since a hidden tab's timers can be a minute late.
    while (this.#pendingChars - this.#pending[0].text.length > MAX_CHARS) {
      this.#pendingChars -= this.#pending.shift()?.text.length ?? 0;
      this.toggleAttribute("data-cut", true);
    }
  }

  #paint() {
    const isAtEnd = this.scrollHeight - this.scrollTop - this.clientHeight < 24;
    this.#isFollowing = isAtEnd || (this.#isFollowing && this.scrollTop >= this.#lastScrollTop);
    this.#pendingChars = 0;
    for (const { kind, text } of mergeAdjacent(this.#pending.splice(0))) {
      const span = document.createElement("span");
      const plain = text.replace(ESCAPES, "").replace(/\r\n?/g, "\n");
      span.className = kind;
      // guard: dashboard-output-stays-text
      span.textContent = plain;
      this.#chars += plain.length;
      this.append(span);
    }
    // guard: dashboard-output-is-trimmed
    this.#trim();
    if (this.#isFollowing) this.scrollTop = this.scrollHeight;
    this.#lastScrollTop = this.scrollTop;
  }

  /** Removes the oldest text until the element is within its limits. */
  #trim() {
    for (let spans = this.childElementCount; this.#chars > MAX_CHARS || spans > MAX_SPANS; spans--) {
      const first = /** @type {Element} */ (this.firstElementChild);
      const text = first.textContent ?? "";
      const rest = spans > MAX_SPANS ? "" : text.slice(this.#chars - MAX_CHARS);
      this.#chars -= text.length - rest.length;
      if (rest) first.textContent = rest;
      else first.remove();
      this.toggleAttribute("data-cut", true);
    }
  }
}

/** @param {string} text */
const decodeBase64 = (text) => Uint8Array.from(atob(text), (char) => char.charCodeAt(0));

/** Joins neighbouring chunks of the same kind. @param {Chunk[]} chunks */
function mergeAdjacent(chunks) {
  /** @type {Chunk[]} */
  const all = [];
  for (const chunk of chunks) {
    const last = all.at(-1);
    if (last?.kind === chunk.kind) last.text += chunk.text;
    else all.push(chunk);
  }
  return all;
}

customElements.define("run-output", RunOutput);
