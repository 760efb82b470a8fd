// Makes requests to /v1. The API key is stored for as long as the tab is open, and is sent only in a header.

const STORAGE_KEY = "pinfold-key";

/** An error response from the server. */
export class ApiError extends Error {
  /** @param {ErrorInfo} info */
  constructor(info) {
    super(info.message);
    this.info = info;
  }
}

export const hasKey = () => sessionStorage.getItem(STORAGE_KEY) !== null;

/** @param {string} key */
export const storeKey = (key) => sessionStorage.setItem(STORAGE_KEY, key);

export const forgetKey = () => sessionStorage.removeItem(STORAGE_KEY);

/** @param {string} path Relative to /v1. @param {RequestInit} [options] @param {string | null} [key] */
export async function request(path, options = {}, key = sessionStorage.getItem(STORAGE_KEY)) {
  const headers = { Authorization: `Bearer ${key}` };
  const response = await fetch(`v1/${path}`, { ...options, headers, cache: "no-store", redirect: "error" });
  if (response.ok) return response;
  // An error that is not in Pinfold's format comes from a proxy in between.
  const proxyError = {
    code: "unreachable",
    message: `the answer was HTTP ${response.status}`,
    hint: "see the proxy's log",
  };
  const info = await response.json().catch(() => proxyError);
  throw new ApiError(typeof info?.hint === "string" ? info : proxyError);
}

/** @param {string} path @returns {Promise<any>} */
export async function get(path) {
  return (await request(path, { signal: AbortSignal.timeout(20_000) })).json();
}

/** The API path of a job or a session. @param {Run} run */
export const pathOf = (run) => `${run.kind}s/${run.id}`;

/** @param {unknown} error @returns {ErrorInfo} */
export function describeError(error) {
  if (error instanceof ApiError) return error.info;
  return {
    code: "unreachable",
    message: "the server does not answer",
    hint: "check that `pinfold serve` is running",
  };
}
