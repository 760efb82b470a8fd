// What the page knows, and how the views ask for it to be drawn or fetched again.

import { problemOf, request } from "./api.js";

export const state = {
  /** @type {Activity | null} */
  activity: null,
  /** @type {Approval[]} */
  approvals: [],
  /** @type {Spending[] | null} */
  spending: null,
  /** Why the figures are stale, or why signing in failed. @type {Problem | null} */
  trouble: null,
  /** Why the last button did nothing. @type {Problem | null} */
  failure: null,
  /** What the last button did, for a screen reader. */
  news: "",
};

export const redraw = () => dispatchEvent(new Event("redraw"));

/** The view's name, and what follows it in the address. */
export const route = () => location.hash.split("/").slice(1);

/** @param {string} path @param {string} news */
export async function act(path, news) {
  state.failure = null;
  try {
    await request(path, { method: "POST" });
    state.news = news;
  } catch (error) {
    state.failure = problemOf(error);
  }
  dispatchEvent(new Event("refresh"));
}
