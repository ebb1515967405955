// The ladder diagram of one call: the caller, the server, and then the others.

import { html, svg } from "./dom.js";
import { short, span } from "./format.js";

/** @typedef {import("./types.js").Step} Step */

/** Parties beyond these share one lane. */
const MAX_OTHERS = 5;
const [HEAD, ROW, NOTE] = [40, 27, 17];
/** The lanes lie between these, in per cent of the width. The times stand to their left. */
const [LEFT, RIGHT] = [15, 92];
const SERVER = 1;

/** @param {string} text @param {number} most */
const cut = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/** @param {Step} step */
function toneOf({ label, direction }) {
  if (/^[3-6]\d\d /.test(label) || label === "emergency") return "bad";
  if (/^2\d\d /.test(label)) return "good";
  return direction === "note" ? "warn" : label.startsWith("Floor") ? "accent" : "";
}

/**
 * Picks who gets a lane. If not all fit, those who did not answer come first.
 * @param {Step[]} steps @param {string} caller
 */
function othersIn(steps, caller) {
  const all = [...new Set(steps.map(({ party }) => party ?? caller))].filter((party) => party !== caller);
  if (all.length <= MAX_OTHERS) return { named: all, rest: 0 };
  const answered = new Set(steps.filter((step) => toneOf(step) === "good").map(({ party }) => party));
  const named = all.toSorted((a, b) => Number(answered.has(a)) - Number(answered.has(b))).slice(0, MAX_OTHERS - 1);
  return { named, rest: all.length - named.length };
}

/** @param {Step} step */
function inWords({ ms, party, direction, label, warning }) {
  const between = party ? `${{ in: " from", out: " to", note: ":" }[direction]} ${short(party)}` : "";
  return `${span(ms)}: ${label}${between}${warning ? ` (${warning})` : ""}`;
}

/** @param {Step[]} steps @param {string | null} caller */
export function ladder(steps, caller) {
  const { named, rest } = othersIn(steps, caller ?? "");
  const lanes = [caller ? short(caller) : "caller", "Muster", ...named.map(short), ...(rest ? [`${rest} others`] : [])];
  const x = (/** @type {number} */ lane) => `${LEFT + ((RIGHT - LEFT) * lane) / Math.max(2, lanes.length - 1)}%`;
  let y = HEAD;

  /** @param {Step} step @param {number} index */
  function stepRow(step, index) {
    const { ms, party, direction, label, warning } = step;
    const isShared = party !== null && party !== caller && !named.includes(party);
    const other = () => (isShared ? lanes.length - 1 : 2 + named.indexOf(party ?? ""));
    const lane = party === null && direction === "note" ? SERVER : (party ?? caller) === caller ? 0 : other();
    const words = isShared ? `${label} · ${cut(short(party), 16)}` : label;
    y += ROW;
    const parts = [steps[index - 1]?.ms !== ms && svg("text", { class: "time", x: 0, y: y + 4 }, span(ms))];
    if (direction === "note") {
      const side = lane > SERVER ? { dx: -10, "text-anchor": "end" } : { dx: 10 };
      parts.push(svg("circle", { cx: x(lane), cy: y, r: 4 }), svg("text", { x: x(lane), y: y + 4, ...side }, words));
    } else {
      const [from, to] = direction === "in" ? [lane, SERVER] : [SERVER, lane];
      const place = isShared
        ? { x: x(lane), dx: -12, "text-anchor": "end" }
        : { x: x(Math.abs(lane - 0.5)), "text-anchor": "middle" };
      parts.push(
        svg("line", { x1: x(from), x2: x(to), y1: y, y2: y }),
        svg("svg", { x: x(to), y }, svg("path", { d: to > from ? "M0 0l-8 -4v8z" : "M0 0l8 -4v8z" })),
        svg("text", { ...place, y: y - 6 }, words),
      );
    }
    if (direction === "note") y += 6;
    if (warning) {
      const side = lane > SERVER ? { dx: -12, "text-anchor": "end" } : { dx: 12 };
      parts.push(
        svg("text", { class: "warning", x: x(lane), y: y + 15, ...side }, cut(warning, lane > SERVER ? 60 : 100)),
      );
      y += NOTE;
    }
    return svg("g", { class: `ladder-step ${toneOf(step)}`, role: "listitem" }, svg("title", {}, inWords(step)), parts);
  }

  const stepRows = steps.map(stepRow);
  const heads = lanes.map((name, lane) =>
    svg(
      "g",
      { class: lane === SERVER ? "lane own" : "lane", "aria-hidden": "true" },
      svg("line", { x1: x(lane), x2: x(lane), y1: HEAD - 8, y2: y + 14 }),
      svg("text", { x: x(lane), y: HEAD - 18, "text-anchor": "middle" }, cut(name, 16)),
    ),
  );
  const about = { class: "ladder", height: y + 22, role: "list", "aria-label": "Messages of the call" };
  return html("div", { class: "scroll" }, svg("svg", about, heads, stepRows));
}
