// <run-output source end>: follows one log for as long as it is on the page, and shows its end as text.

import { problemOf } from "./api.js";
import { size } from "./format.js";
import { follow } from "./stream.js";

/** @typedef {{kind: string, text: string}} Piece */

const MOST_CHARS = 200_000;
const MOST_PIECES = 2000;
const PAINT_MS = 50;
/** A terminal's colours, cursor moves and titles, which would be noise here. */
// oxlint-disable-next-line no-control-regex
const ESCAPES = /\x1b\[[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)/g;

class RunOutput extends HTMLElement {
  #leaving = new AbortController();
  /** Not yet painted. @type {Piece[]} */
  #pending = [];
  #pendingChars = 0;
  #chars = 0;
  /** Whether it keeps to the end, which it does until the reader scrolls up from `#top`. */
  #isFollowing = true;
  #top = 0;
  #resizes = new ResizeObserver(() => this.#paint());

  connectedCallback() {
    this.#leaving = new AbortController();
    [this.#pending, this.#pendingChars, this.#chars] = [[], 0, 0];
    this.replaceChildren();
    this.#resizes.observe(this);
    this.#read().catch((error) => this.#add("aside", `[${problemOf(error).message}]\n`));
  }

  disconnectedCallback() {
    this.#leaving.abort();
    this.#resizes.disconnect();
  }

  async #read() {
    const cursor = Math.max(0, Number(this.getAttribute("end")) - MOST_CHARS);
    this.toggleAttribute("data-cut", cursor > 0);
    // A character can be split between two pieces of one stream.
    const decoders = { stdout: new TextDecoder(), stderr: new TextDecoder() };
    for await (const batch of follow(this.getAttribute("source") ?? "", cursor, this.#leaving.signal)) {
      for (const { name, data } of batch) {
        if (name === "stdout" || name === "stderr") {
          const decode = () =>
            decoders[name].decode(
              Uint8Array.from(atob(data.base64), (own) => own.charCodeAt(0)),
              { stream: true },
            );
          this.#add(name, data.text ?? decode());
        } else if (name === "gap") this.#add("aside", `[${size(data.lost_bytes)} no longer kept]\n`);
        else if (name === "end") this.toggleAttribute("data-ended", true);
      }
    }
  }

  /** @param {string} kind @param {string} text */
  #add(kind, text) {
    if (!this.#pending.length) setTimeout(() => this.#paint(), PAINT_MS);
    this.#pending.push({ kind, text });
    this.#pendingChars += text.length;
    // A hidden tab's timers can be a minute late.
    while (this.#pendingChars - this.#pending[0].text.length > MOST_CHARS) {
      this.#pendingChars -= this.#pending.shift()?.text.length ?? 0;
      this.toggleAttribute("data-cut", true);
    }
  }

  #paint() {
    const isAtEnd = this.scrollHeight - this.scrollTop - this.clientHeight < 24;
    this.#isFollowing = isAtEnd || (this.#isFollowing && this.scrollTop >= this.#top);
    this.#pendingChars = 0;
    for (const { kind, text } of joined(this.#pending.splice(0))) {
      const piece = document.createElement("span");
      const plain = text.replace(ESCAPES, "").replace(/\r\n?/g, "\n");
      piece.className = kind;
      piece.textContent = plain;
      this.#chars += plain.length;
      this.append(piece);
    }
    this.#trim();
    if (this.#isFollowing) this.scrollTop = this.scrollHeight;
    this.#top = this.scrollTop;
  }

  #trim() {
    for (let pieces = this.childElementCount; this.#chars > MOST_CHARS || pieces > MOST_PIECES; pieces--) {
      const first = /** @type {Element} */ (this.firstElementChild);
      const text = first.textContent ?? "";
      const rest = pieces > MOST_PIECES ? "" : text.slice(this.#chars - MOST_CHARS);
      this.#chars -= text.length - rest.length;
      if (rest) first.textContent = rest;
      else first.remove();
      this.toggleAttribute("data-cut", true);
    }
  }
}

/** Makes one of neighbours of a kind. @param {Piece[]} pieces */
function joined(pieces) {
  /** @type {Piece[]} */
  const all = [];
  for (const piece of pieces) {
    const last = all.at(-1);
    if (last?.kind === piece.kind) last.text += piece.text;
    else all.push(piece);
  }
  return all;
}

customElements.define("run-output", RunOutput);
