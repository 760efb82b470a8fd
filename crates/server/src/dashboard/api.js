// Requests to /v1. The key lasts as long as the tab, and travels only in a header.

const KEY = "pinfold-key";

export class Refusal extends Error {
  /** @param {Problem} problem */
  constructor(problem) {
    super(problem.message);
    this.problem = problem;
  }
}

export const hasKey = () => sessionStorage.getItem(KEY) !== null;

/** @param {string} key */
export const keepKey = (key) => sessionStorage.setItem(KEY, key);

export const forgetKey = () => sessionStorage.removeItem(KEY);

/** @param {string} path Below /v1. @param {RequestInit} [options] @param {string | null} [key] */
export async function request(path, options = {}, key = sessionStorage.getItem(KEY)) {
  const headers = { Authorization: `Bearer ${key}` };
  const response = await fetch(`v1/${path}`, { ...options, headers, cache: "no-store", redirect: "error" });
  if (response.ok) return response;
  // A proxy in between answers in its own way.
  const foreign = {
    code: "unreachable",
    message: `the answer was HTTP ${response.status}`,
    hint: "see the proxy's log",
  };
  const problem = await response.json().catch(() => foreign);
  throw new Refusal(typeof problem?.hint === "string" ? problem : foreign);
}

/** @param {string} path @returns {Promise<any>} */
export async function get(path) {
  return (await request(path, { signal: AbortSignal.timeout(20_000) })).json();
}

/** @param {Run} run */
export const pathOf = (run) => `${run.kind}s/${run.id}`;

/** @param {unknown} error @returns {Problem} */
export function problemOf(error) {
  if (error instanceof Refusal) return error.problem;
  return {
    code: "unreachable",
    message: "the server does not answer",
    hint: "check that `pinfold serve` is running",
  };
}
