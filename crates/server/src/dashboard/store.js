// The state that the views share, and the functions with which they ask for a redraw or a refresh.

import { describeError, request } from "./api.js";

export const state = {
  /** @type {Activity | null} */
  activity: null,
  /** @type {Approval[]} */
  approvals: [],
  /** @type {Spending[] | null} */
  spending: null,
  /** Why the figures are stale, or why signing in failed. @type {ErrorInfo | null} */
  loadError: null,
  /** Why the last action failed. @type {ErrorInfo | null} */
  actionError: null,
  /** What the last action did, for a screen reader. */
  announcement: "",
};

export const redraw = () => dispatchEvent(new Event("redraw"));

/** The segments of the URL's fragment: the view's name, and then its argument. */
export const route = () => location.hash.split("/").slice(1);

/** Sends a button's POST, and refreshes the page. @param {string} path @param {string} announcement */
export async function postAction(path, announcement) {
  state.actionError = null;
  try {
    await request(path, { method: "POST" });
    state.announcement = announcement;
  } catch (error) {
    state.actionError = describeError(error);
  }
  dispatchEvent(new Event("refresh"));
}
