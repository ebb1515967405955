// The server as a whole: its nodes, the trace, the audit log and every figure.

import { Pages, download, get, isSignedIn, send, signOut } from "./api.js";
import { html } from "./dom.js";
import { count, counted, moment, sentence, span } from "./format.js";
import { tracePanel } from "./trace.js";
import { badge, button, empty, pager, panel, properties, table } from "./widgets.js";

/** @typedef {import("./types.js").Status} Status */

/** @type {Record<string, string>} */
const TONES = { up: "good", leaving: "warn", silent: "bad", down: "bad" };

/** @type {Pages<import("./types.js").Change>} */
const changes = new Pages("audit", 10, 5000);
/** @type {import("./types.js").Trace | null} */
let trace = null;
/** The result of the last reload made from this page. @type {{tone: string, lines: string[]}} */
let said = { tone: "", lines: [] };

async function reload() {
  try {
    const { summary, warnings } = await (await send("POST", "reload")).json();
    said = { tone: "warn", lines: warnings };
    return `Reloaded: ${summary}`;
  } catch (error) {
    said = { tone: "bad", lines: ["Not reloaded, so nothing has changed.", /** @type {Error} */ (error).message] };
  }
}

/** @param {Status} status */
function node(status) {
  const tools = [
    status.may_write && [button("Reload", reload), button("Back up", () => download("backup"))],
    isSignedIn() && button("Sign out", signOut),
  ];
  return panel(
    status.cluster ? `Node ${status.cluster.node}` : "Server",
    tools.flat(),
    properties({
      Version: status.version,
      "Up for": span(1000 * status.uptime_seconds),
      Shards: status.shards,
      Groups: count(status.groups),
      Profiles: count(status.profiles),
      Listening: status.listeners.join(", "),
    }),
    said.lines.length > 0 && html("p", { class: `notice ${said.tone}`, role: "alert" }, said.lines.join("\n")),
  );
}

/** What is wrong with the cluster, which every view shows. @param {Status} status @returns {string[]} */
export function clusterFaults({ cluster, unreachable }) {
  const faults = [
    cluster && !cluster.etcd_reachable && "This node cannot reach etcd.",
    cluster && !cluster.acting && "This node has stopped acting for its slots.",
    cluster && cluster.vacant_slots > 0 && `No node serves ${counted(cluster.vacant_slots, "slot")}.`,
    unreachable.length > 0 && `There is no answer from ${unreachable.join(", ")}, so some calls may not show.`,
  ];
  return faults.filter((fault) => typeof fault === "string");
}

/** @param {import("./types.js").Cluster} cluster */
function nodes(cluster) {
  const cells = cluster.members.map(({ name, state, slots, linked, sip, version }) => [
    html("b", {}, name),
    badge(sentence(state), TONES[state]),
    [html("meter", { value: slots, max: 4096, "aria-hidden": "true" }), count(slots)],
    name === cluster.node ? "This node" : html("span", { class: linked ? "" : "bad" }, linked ? "Up" : "Down"),
    version,
    html("span", { class: "id" }, sip.join(", ")),
  ]);
  return panel(
    "Cluster",
    html("small", {}, counted(cells.length, "node")),
    table(["Node", "State", "Slots", "Link", "Version", "SIP"], cells),
  );
}

function audit() {
  const cells = (changes.page?.items ?? []).map(({ time, by, from, action, status, detail }) => [
    html("span", { class: "when" }, moment(time)),
    html("span", { class: "when" }, from ? `${by}, from ${from}` : by),
    html("span", { class: "id" }, action),
    badge(status, status < 400 ? "good" : "bad"),
    html("small", {}, detail),
  ]);
  const body = cells.length ? table(["When", "By", "Action", "Result", "Detail"], cells) : empty("No such change");
  return panel("Audit log", null, changes.page && body, pager(changes));
}

/** @param {string} title @param {Record<string, number>} values */
function figures(title, values) {
  const pairs = Object.entries(values).map(([name, value]) =>
    html(
      "div",
      { class: value ? "" : "zero" },
      html("dt", {}, name.replaceAll("_", " ")),
      html("dd", {}, count(value)),
    ),
  );
  return panel(title, null, html("dl", { class: "figures" }, pairs));
}

/** @type {import("./types.js").View} */
export const server = {
  load: ({ q }) => Promise.all([changes.load({ q }), get("trace").then((state) => (trace = state))]),

  draw: ({ status }) => [
    html("div", { class: "pair" }, node(status), tracePanel(trace, status.may_write)),
    status.cluster && nodes(status.cluster),
    audit(),
    figures("Now", status.gauges),
    figures("Since the start", status.counters),
  ],
};
