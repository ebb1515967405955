// What is going on now: emergencies first, then the plots and the sessions.

import { Pages, find, get, route, send } from "./api.js";
import { countdown } from "./clock.js";
import { html } from "./dom.js";
import { count, counted, short } from "./format.js";
import { link } from "./place.js";
import { card, inFull } from "./session.js";
import { trends } from "./trends.js";
import { badge, button, confirmed, empty, pager, panel, rows, urgencyBadge } from "./widgets.js";

/** @typedef {import("./types.js").Emergency} Emergency */
/** @typedef {import("./types.js").Detail} Detail */

/** @type {Pages<import("./types.js").Session>} */
const sessions = new Pages("sessions", 36);
/** @type {Pages<Emergency>} */
const emergencies = new Pages("emergencies", 5);
/** @type {import("./types.js").Sample[]} */
let samples = [];
/** The detail is `null` once the session has ended. @type {{id: string, detail: Detail | null}} */
let open = { id: "", detail: null };

/** Loads a session with all its participants. @param {string} id @returns {Promise<Detail | null>} */
async function detailOf(id) {
  const detail = await find(route("sessions", id));
  for (let last = detail; last?.next; detail.participants.push(...(last?.participants ?? []))) {
    last = await find(route("sessions", id), { from: last.next });
  }
  return detail;
}

/** @param {string} group */
async function clear(group) {
  const effect = "The group returns to normal priority, and its alerts are cancelled.";
  if (!(await confirmed(`Clear the emergency of ${short(group)}?`, effect, "Clear"))) return;
  await send("DELETE", route("emergencies", group));
  return `${short(group)} is back to normal`;
}

/** @param {Emergency} state @param {boolean} mayWrite */
function alarm({ group, urgency, raised_by, tng2, alerts, session }, mayWrite) {
  const alerted = alerts.length > 3 ? counted(alerts.length, "user") : alerts.map(short).join(", ");
  const causes = [raised_by && `raised by ${short(raised_by)}`, alerted && `alert from ${alerted}`];
  return html(
    "li",
    { "data-key": group, class: urgency },
    urgencyBadge(urgency) || badge("Alert", "alarm"),
    html("b", { title: group }, short(group)),
    html("span", { class: "cause" }, causes.filter(Boolean).join("; ")),
    countdown("TNG2", tng2, "Until the emergency ends by itself"),
    session ? html("a", { href: link("live", session) }, "Open its call") : html("small", {}, "No call"),
    mayWrite && button("Clear", () => clear(group), { "aria-label": `Clear the emergency of ${short(group)}` }),
  );
}

/** @param {import("./types.js").ViewContext} context */
function chosen(context) {
  if (open.id !== context.item) return html("div", { class: "panel" });
  if (open.detail) return inFull(open.detail, context);
  const record = html("a", { href: link("calls", context.item) }, "See how it went");
  return html("div", { class: "panel" }, empty("This call has ended", record));
}

/** @type {import("./types.js").View} */
export const live = {
  load: ({ item, q, status }) =>
    Promise.all([
      sessions.load({ q }),
      // Emergencies are loaded without the search, so that it never hides one.
      status.emergencies > 0 && emergencies.load({}),
      get("history").then((history) => (samples = history.samples)),
      item && detailOf(item).then((detail) => (open = { id: item, detail })),
    ]),

  draw(context) {
    const { item, q, status } = context;
    const alarms = (status.emergencies > 0 && emergencies.page?.items) || [];
    const none = q
      ? empty("No live call has such a group or participant")
      : empty("No calls now", "A call shows here as soon as it starts.");
    const list = sessions.page && (rows("live", sessions.page.items, item, card, ({ urgency }) => urgency) ?? none);
    const total = q
      ? `${count(sessions.page?.total ?? 0)} of ${count(status.gauges.sessions)}`
      : count(status.gauges.sessions);
    return [
      alarms.length > 0 &&
        html(
          "section",
          { class: "alarms", "aria-label": "Emergencies", "data-key": "alarms" },
          html(
            "ul",
            {},
            alarms.map((state) => alarm(state, status.may_write)),
          ),
          pager(emergencies),
        ),
      trends(samples, status.counters.requests_proxied > 0),
      html(
        "div",
        { class: item ? "split" : "wide" },
        panel("Live calls", html("small", {}, total), list, pager(sessions)),
        item && chosen(context),
      ),
    ];
  },
};
