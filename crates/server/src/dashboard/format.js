// Formats numbers and names for people to read.

const NONE = "–";

/** @param {number | null | undefined} bytes */
export function size(bytes) {
  if (bytes === null || bytes === undefined) return NONE;
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const amount = bytes / 1024 ** power;
  return `${Number(amount.toFixed(amount < 100 ? 1 : 0))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} mib */
export const mibToBytes = (mib) => mib * 1024 ** 2;

/** @param {number | null} ms */
export function duration(ms) {
  if (ms === null) return NONE;
  const seconds = Math.floor(ms / 1000);
  if (seconds < 1) return `${ms} ms`;
  if (seconds < 60) return `${Number((ms / 1000).toFixed(seconds < 10 ? 1 : 0))} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min${seconds % 60 ? ` ${seconds % 60} s` : ""}`;
  const minutes = Math.floor(seconds / 60) % 60;
  return `${Math.floor(seconds / 3600)} h${minutes ? ` ${minutes} min` : ""}`;
}

/** Rounds down to the largest unit that fits. @param {number} seconds */
export function roughDuration(seconds) {
  /** @type {[number, string][]} */
  const units = [
    [86_400, "d"],
    [3600, "h"],
    [60, "min"],
  ];
  const [length, name] = units.find(([unit]) => seconds >= unit) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / length))} ${name}`;
}

/** @param {number} unix @param {Activity} activity It has the server's time, which the browser's may not match. */
export const ago = (unix, activity) => `${roughDuration(activity.now_unix - unix)} ago`;

/**
 * Rounds to the cent, or to two significant figures, since a job can cost far less than a cent.
 * @param {number} micro Millionths of a dollar.
 */
export function dollars(micro) {
  const maximumFractionDigits = Math.min(6, Math.max(2, 8 - String(micro).length));
  return `$${(micro / 1e6).toLocaleString("en-US", { minimumFractionDigits: 2, maximumFractionDigits })}`;
}

/** @param {number} count @param {string} noun */
export const pluralize = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} cores */
export const cpus = (cores) => `${cores.toFixed(2)} CPU`;

/** @param {string} text */
export const capitalize = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @param {string | null} agent */
export const owner = (agent) => agent ?? "(command line)";

/** Shortens an image's reference or digest. @param {string} reference */
export function imageName(reference) {
  const name = reference.replace(/^docker\.io\/(library\/)?/, "").replace(/(.)@sha256:\w+$/, "$1");
  return name.replace(/^(sha256:\w{12})\w+$/, "$1");
}

/** Escapes the characters that could hide or reorder part of a command. @param {string} text */
export function escapeInvisible(text) {
  const escape = (/** @type {string} */ char) =>
    char === "\n" ? "↵ " : `\\u{${char.codePointAt(0)?.toString(16)}}`;
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, escape);
}
