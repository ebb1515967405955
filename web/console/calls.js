// The records of ended and refused calls, beside the one that is being looked into.

import { Pages, download, find, route } from "./api.js";
import { html } from "./dom.js";
import { count, moment, sentence, short, span } from "./format.js";
import { ladder } from "./ladder.js";
import { link } from "./place.js";
import { traceButton } from "./trace.js";
import { badge, button, empty, pager, panel, properties, rows, urgencyBadge } from "./widgets.js";

/** @typedef {import("./types.js").Call} Call */

/** @type {Record<string, string>} */
const TONES = { completed: "good", cancelled: "warn", abandoned: "bad", refused: "bad" };

/** @type {Pages<Call>} */
const pages = new Pages("calls", 30, 2000);
let failed = false;
/** The call is `null` if it has no record. @type {{id: string, call: Call | null}} */
let open = { id: "", call: null };

/** @param {Call} call */
const partiesOf = ({ caller, group }) => `${short(caller ?? "unknown")} → ${short(group ?? "unknown")}`;

/** @param {Call} call */
function summary(call) {
  return [
    html(
      "div",
      {},
      html("b", {}, partiesOf(call)),
      html("span", { class: "marks" }, urgencyBadge(call.urgency), badge(sentence(call.outcome), TONES[call.outcome])),
    ),
    html(
      "div",
      {},
      html("small", {}, call.explanation.replace(/^\w+:? /, "")),
      html("small", { class: "when" }, moment(call.ended)),
    ),
  ];
}

/** @param {Call} call @param {boolean} mayWrite */
function inFull(call, mayWrite) {
  const { group, caller } = call;
  const everyOf = (/** @type {string | null} */ id) =>
    id && html("a", { href: link("calls", call.id, id), title: `All calls of ${id}` }, short(id));
  const isGroup = !["private", "proxied"].includes(call.kind ?? "");
  const tools = group && [
    isGroup && html("a", { href: link("groups", group, "") }, "Its group"),
    mayWrite && traceButton(group),
  ];
  return panel(
    partiesOf(call),
    tools,
    html(
      "p",
      { class: `verdict ${TONES[call.outcome]}` },
      call.explanation.replace(/^./, (first) => first.toUpperCase()),
    ),
    properties({
      Caller: everyOf(caller),
      Called: everyOf(group),
      Kind: call.kind && sentence(call.kind),
      Priority: urgencyBadge(call.urgency),
      Started: moment(call.started),
      "Set-up": call.setup_ms !== null && span(call.setup_ms),
      Response: call.status,
      Participants: call.participant_count > 0 && count(call.participant_count),
      Node: call.node,
    }),
    ladder(call.ladder, caller),
    call.steps_omitted > 0 &&
      html("small", { class: "aside" }, `${count(call.steps_omitted)} more steps were not kept.`),
  );
}

// A missing record is looked for again only after a user action, since the search reads every record.
addEventListener("refresh", () => open.call || (open = { id: "", call: null }));

/** @type {import("./types.js").View} */
export const calls = {
  async load({ item, q }) {
    await pages.load({ q, failed });
    const listed = pages.page?.items.find(({ id }) => id === item);
    if (listed || (item && item !== open.id)) open = { id: item, call: listed ?? (await find(route("calls", item))) };
  },

  draw({ item, q, status }) {
    const filters = [false, true].map((only) =>
      button(only ? "Failed" : "All", () => void (failed = only), { "aria-pressed": String(failed === only) }),
    );
    const tools = [
      html("div", { class: "switch" }, filters),
      button("CSV", () => download("calls.csv", { q, failed }), { title: "Export all that match" }),
    ];
    const none = empty(
      q || failed ? "No such call" : "No calls yet",
      pages.page?.next && "The next page looks further back.",
    );
    const list = pages.page && (rows("calls", pages.page.items, item, summary) ?? none);
    const call = open.id === item ? open.call : pages.page?.items.find(({ id }) => id === item);
    const absent = item
      ? open.id === item && empty("There is no record of this call")
      : empty("Choose a call", "Its outcome and its messages show here.");
    return html(
      "div",
      { class: "split" },
      panel("Calls", tools, list, pager(pages)),
      call ? inFull(call, status.may_write) : html("div", { class: "panel" }, absent),
    );
  },
};
