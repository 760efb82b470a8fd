// Where a sandbox may go, where it went, and where it was not let go.

import { h } from "./dom.js";
import { counted, size } from "./format.js";
import { badge } from "./parts.js";

/** @type {Record<string, string>} */
const REASONS = {
  "not-listed": "Not on its list",
  "private-address": "A private address",
  "wrong-server-name": "Another TLS server name",
  "wrong-host-header": "Another Host header",
  malformed: "Not TLS or HTTP",
  "too-many-connections": "Too many connections",
  "git-remote": "Policy keeps Git local",
  "secret-in-download": "A download held a secret",
  "secret-echoed": "A reply repeated a secret",
};

/** As the API spells a rule. @param {Destination} destination */
function spell({ host, port, protocol }) {
  if (port === null) return host;
  const place = port === 443 ? host : `${host.includes(":") ? `[${host}]` : host}:${port}`;
  return protocol.toLowerCase() === "udp" ? `${place}/udp` : place;
}

/** @param {string} verdict @param {string} host @param {string} note */
const row = (verdict, host, note) =>
  h("li", {}, badge(verdict), h("code", {}, host), h("span.muted", {}, note));

/** @param {string[] | null | undefined} listed Not known once it has ended. @param {Traffic | undefined} traffic */
export function hosts(listed, traffic) {
  const { allowed = [], denied = [], truncated = false } = traffic ?? {};
  const unused = (listed ?? []).filter((rule) => allowed.every((own) => spell(own) !== rule));
  const rows = [
    ...allowed.map((own) => {
      const moved = `${size(own.bytes_sent)} out, ${size(own.bytes_received)} in`;
      return row("allowed", spell(own), `${counted(own.connections, "connection")} · ${own.error ?? moved}`);
    }),
    ...unused.map((rule) => row("allowed", rule, traffic ? "Not used" : "")),
    ...denied.map((own) =>
      row("denied", spell(own), `${REASONS[own.reason] ?? own.reason} · ${counted(own.count, "attempt")}`),
    ),
  ];
  return h(
    "section",
    { key: "hosts", "aria-label": "Hosts" },
    h("h3", {}, "Hosts"),
    rows.length
      ? h("ul.hosts", { tabindex: 0 }, rows)
      : h("p.muted", {}, listed ? "It has no network." : "No traffic is recorded."),
    truncated && h("p.muted", {}, "There were more denials than are listed."),
  );
}
