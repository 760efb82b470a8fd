// <run-output source end>: follows one log for as long as it is on the page, and shows its end as text.

import { problemOf } from "./api.js";
import { size } from "./format.js";
import { follow } from "./stream.js";

const MOST_CHARS = 200_000;
const MOST_PIECES = 2000;
const PAINT_MS = 50;
/** A terminal's colours, cursor moves and titles, which would be noise here. */
// oxlint-disable-next-line no-control-regex
const ESCAPES = /\x1b\[[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)/g;

class RunOutput extends HTMLElement {
  #leaving = new AbortController();
  /** Not yet painted. @type {{kind: string, text: string}[]} */
  #pending = [];
  #chars = 0;

  connectedCallback() {
    this.#leaving = new AbortController();
    [this.#pending, this.#chars] = [[], 0];
    this.replaceChildren();
    this.#read().catch((error) => this.#add("aside", `[${problemOf(error).message}]\n`));
  }

  disconnectedCallback() {
    this.#leaving.abort();
  }

  async #read() {
    const cursor = Math.max(0, Number(this.getAttribute("end")) - MOST_CHARS);
    this.toggleAttribute("data-cut", cursor > 0);
    // A character can be split between two pieces of one stream.
    const decoders = { stdout: new TextDecoder(), stderr: new TextDecoder() };
    for await (const batch of follow(this.getAttribute("source") ?? "", cursor, this.#leaving.signal)) {
      for (const { name, data } of batch) {
        if (name === "stdout" || name === "stderr") {
          const decode = () => decoders[name].decode(Uint8Array.from(atob(data.base64), (own) => own.charCodeAt(0)), { stream: true });
          this.#add(name, data.text ?? decode());
        } else if (name === "gap") this.#add("aside", `[${size(data.lost_bytes)} no longer kept]\n`);
        else if (name === "end") this.toggleAttribute("data-ended", true);
      }
    }
  }

  /** @param {string} kind @param {string} text */
  #add(kind, text) {
    const last = this.#pending.at(-1);
    if (!last) setTimeout(() => this.#paint(), PAINT_MS);
    if (last?.kind === kind) last.text += text;
    else this.#pending.push({ kind, text });
  }

  #paint() {
    const isAtEnd = this.scrollHeight - this.scrollTop - this.clientHeight < 24;
    for (const { kind, text } of this.#pending.splice(0)) {
      const piece = document.createElement("span");
      const plain = text.replace(ESCAPES, "").replace(/\r\n?/g, "\n");
      piece.className = kind;
      piece.textContent = plain;
      this.#chars += plain.length;
      this.append(piece);
    }
    this.#trim();
    if (isAtEnd) this.scrollTop = this.scrollHeight;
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

customElements.define("run-output", RunOutput);
