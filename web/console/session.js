// One live session: as a card in the list, and in full.

import { route, send } from "./api.js";
import { countdown, elapsed } from "./clock.js";
import { html } from "./dom.js";
import { count, counted, moment, sentence, short, span } from "./format.js";
import { ladder } from "./ladder.js";
import { link } from "./place.js";
import { traceButton } from "./trace.js";
import { badge, button, confirmed, panel, properties, urgencyBadge } from "./widgets.js";

/** @typedef {import("./types.js").Session} Session */
/** @typedef {import("./types.js").Participant} Participant */

/** The most participants shown at once. The search finds the others. */
const SHOWN = 60;
/** @type {Record<string, string>} */
const TONES = { joined: "good", ringing: "warn", calling: "warn", absent: "bad" };

/** @param {Session} session */
const nameOf = (session) => session.name || short(session.group);

/** @param {Session} session */
const timers = ({ tng1, tng2 }) => [
  countdown("TNG1", tng1, "Until the wait for required members ends"),
  countdown("TNG2", tng2, "Until the emergency ends by itself"),
];

const bars = () => html("span", { class: "bars", "aria-hidden": "true" }, html("i"), html("i"), html("i"));

/** @param {Session} session */
function floor({ talker, answered }) {
  if (talker) return html("span", { class: "floor held" }, bars(), `${short(talker)} has the floor`);
  return html("span", { class: "floor" }, bars(), answered ? "The floor is idle" : "Setting up");
}

/** @param {Session} session */
export function card(session) {
  const { participant_count: present, ringing_count: ringing } = session;
  const people = `${counted(present, "participant")}${ringing ? `, ${count(ringing)} ringing` : ""}`;
  return [
    html(
      "div",
      {},
      html("b", {}, nameOf(session)),
      html("span", { class: "marks" }, urgencyBadge(session.urgency), elapsed(session.started)),
    ),
    html("div", {}, floor(session)),
    html("div", {}, html("small", {}, people), html("span", { class: "marks" }, timers(session))),
  ];
}

/** @param {Session} session */
async function end(session) {
  if (!(await confirmed(`End the call of ${nameOf(session)}?`, "Every participant is released.", "End call"))) return;
  await send("DELETE", route("sessions", session.id));
  return "The call has ended";
}

/** @param {Session} session @param {string} user */
async function expel(session, user) {
  const effect = "They can join again, unless you also take them out of the group.";
  if (!(await confirmed(`Expel ${short(user)}?`, effect, "Expel"))) return;
  await send("DELETE", route("sessions", session.id, "participants", user));
  return `Expelled ${short(user)}`;
}

/** @param {Session} session @param {Participant} one @param {boolean} mayWrite */
function person(session, { user, name, state, required, urgency }, mayWrite) {
  const isTalking = user === session.talker;
  const notes = [
    isTalking ? "Talking" : sentence(state),
    required && "required",
    urgency !== "normal" && urgency.replace("-", " "),
  ]
    .filter(Boolean)
    .join(" · ");
  const label = { class: "quiet", "aria-label": `Expel ${short(user)}` };
  return html(
    "li",
    { "data-key": user, class: isTalking ? "talking" : "", title: user },
    isTalking ? bars() : html("i", { class: `dot ${TONES[state] ?? ""}` }),
    html(
      "div",
      {},
      html("b", {}, name || short(user)),
      html("small", { class: urgency === "normal" ? "" : "bad" }, notes),
    ),
    mayWrite && state !== "absent" && button("Expel", () => expel(session, user), label),
  );
}

/** @param {import("./types.js").Detail} detail @param {import("./types.js").ViewContext} context */
export function inFull({ session, participants, ladder: steps }, { q, status }) {
  const isSought = (/** @type {Participant} */ { user, name }) =>
    `${user} ${name ?? ""}`.toLowerCase().includes(q.toLowerCase());
  const weight = (/** @type {Participant} */ one) => 2 * Number(isSought(one)) + Number(one.user === session.talker);
  const shown =
    participants.length > SHOWN ? participants.toSorted((a, b) => weight(b) - weight(a)).slice(0, SHOWN) : participants;
  const tools = [
    session.kind !== "private" && html("a", { href: link("groups", session.group) }, "Its group"),
    status.may_write && [traceButton(session.group), button("End call", () => end(session), { class: "danger" })],
    html("a", { href: link("live"), class: "button quiet", "aria-label": "Close" }, "✕"),
  ];
  return panel(
    nameOf(session),
    tools.flat(),
    html(
      "div",
      { class: `strip ${session.urgency}` },
      urgencyBadge(session.urgency),
      floor(session),
      timers(session),
      countdown("TNG3", session.tng3, "Until the call is too long"),
    ),
    properties({
      Kind: sentence(session.kind),
      Caller: short(session.caller),
      Started: moment(session.started),
      "Set-up": session.answered && span(Date.parse(session.answered) - Date.parse(session.started)),
      Participants: count(session.participant_count),
    }),
    html(
      "ul",
      { class: "people", "aria-label": "Participants" },
      shown.map((one) => person(session, one, status.may_write)),
    ),
    shown.length < participants.length &&
      html("small", { class: "aside" }, `${count(participants.length - shown.length)} more. Search to find one.`),
    ladder(steps, session.caller),
  );
}
