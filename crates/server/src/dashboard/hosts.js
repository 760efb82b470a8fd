// Lists the hosts that a sandbox may reach, those that it did reach, and those that it was denied.

import { h } from "./dom.js";
import { pluralize, size } from "./format.js";
import { badge } from "./parts.js";

/** @type {Record<string, string>} */
const DENIAL_REASONS = {
  "not-listed": "Not on its list",
  "deny-rule": "A deny rule covers it",
  "private-address": "A private address",
  "wrong-server-name": "Another TLS server name",
  "wrong-host-header": "Another Host header",
  malformed: "Not TLS or HTTP",
  "too-many-connections": "Too many connections",
  "git-remote": "Policy keeps Git local",
  "secret-in-download": "A download held a secret",
  "secret-echoed": "A reply repeated a secret",
  "no-such-peer": "Not on its network",
};

/** @type {Record<string, string>} */
const REACH = {
  none: "no network",
  shared: "a shared network, and no way out",
  internet: "the internet",
};

/** Writes a destination as the API writes an egress rule. @param {Destination} destination */
function asRule({ host, port, protocol }) {
  if (port === null) return host;
  const address = port === 443 ? host : `${host.includes(":") ? `[${host}]` : host}:${port}`;
  return protocol.toLowerCase() === "udp" ? `${address}/udp` : address;
}

/** @param {string} status @param {string} host @param {string} note */
const row = (status, host, note) =>
  h("li", {}, badge(status), h("code", {}, host), h("span.muted", {}, note));

/**
 * @param {Partial<LiveUsage>} usage Its rules are not known once the sandbox has ended.
 * @param {Outcome | null | undefined} outcome
 */
export function hosts(usage, outcome) {
  const traffic = outcome?.network ?? usage.vitals?.network;
  const access = (outcome ? outcome.provenance.network : usage.network) ?? "";
  const reach = REACH[access] && `It ${outcome ? "had" : "has"} ${REACH[access]}.`;
  const { allowed = [], denied = [], truncated = false } = traffic ?? {};
  const unused = (usage.allowed_hosts ?? []).filter((rule) => allowed.every((entry) => asRule(entry) !== rule));
  const rows = [
    ...allowed.map((entry) => {
      const transferred = `${size(entry.bytes_sent)} out, ${size(entry.bytes_received)} in`;
      return row("allowed", asRule(entry), `${pluralize(entry.connections, "connection")} · ${entry.error ?? transferred}`);
    }),
    ...unused.map((rule) => row("allowed", rule, traffic ? "Not used" : "")),
    ...(usage.denied_hosts ?? []).map((rule) => row("denied", rule, "A deny rule")),
    ...denied.map((entry) =>
      row("denied", asRule(entry), `${DENIAL_REASONS[entry.reason] ?? entry.reason} · ${pluralize(entry.count, "attempt")}`),
    ),
  ];
  return h(
    "section",
    { key: "hosts", "aria-label": "Hosts" },
    h("h3", {}, "Hosts"),
    reach && h("p.muted", {}, reach),
    rows.length
      ? h("ul.hosts", { tabindex: 0 }, rows)
      : access !== "none" && h("p.muted", {}, "No traffic is recorded."),
    truncated && h("p.muted", {}, "There were more denials than are listed."),
  );
}
