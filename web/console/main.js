// The frame of the console: the views, the search, the keyboard shortcuts, and the refresh loop.

import { Refusal, get } from "./api.js";
import { calls } from "./calls.js";
import { setClock } from "./clock.js";
import { byId, html, patch } from "./dom.js";
import { count, counted, sentence } from "./format.js";
import { groups } from "./groups.js";
import { live } from "./live.js";
import { here, link } from "./place.js";
import { clusterFaults, server } from "./server.js";
import { ask, badge, refresh, table } from "./widgets.js";

/** @typedef {import("./types.js").Status} Status */

const VIEWS = { live, calls, groups, server };
const POLL_MS = 1000;
const search = /** @type {HTMLInputElement} */ (byId("search"));

/** @type {Status | null} */
let status = null;
/** The error that kept the last refresh from succeeding, if any. */
let trouble = "";
/** Ends the wait before the next load. */
let wake = () => {};
let isStale = false;

function current() {
  const name = /** @type {keyof VIEWS} */ (Object.hasOwn(VIEWS, here().view) ? here().view : "live");
  return { name, view: VIEWS[name] };
}

function draw() {
  const { name, view } = current();
  const emergencies = status?.emergencies ?? 0;
  const tabs = Object.keys(VIEWS).map((other) => {
    const alarm = other === "live" && emergencies > 0 && badge(count(emergencies), "alarm");
    return html("a", { href: link(other), "aria-current": other === name && "page" }, sentence(other), alarm);
  });
  patch(byId("views"), tabs);
  const state = trouble ? "not current" : (status?.state ?? "connecting");
  const nodes = status?.cluster?.members.filter((member) => member.state === "up").length;
  const words = `${sentence(state)}${nodes === undefined ? "" : ` · ${counted(nodes, "node")}`}`;
  patch(byId("state"), badge(words, trouble ? "bad" : state === "ready" ? "good" : "warn"));
  document.title = `${emergencies > 0 ? `(${emergencies}) Emergency · ` : ""}${sentence(name)} · Muster`;
  const faults = trouble || (status && clusterFaults(status).join(" "));
  // The view's element stays, so that a group's editor never leaves the page while it is typed in.
  patch(byId("faults"), faults && html("p", { class: "notice bad" }, faults));
  byId("faults").hidden = !faults;
  byId("view").className = `view ${name}${trouble && " stale"}`;
  patch(byId("view"), html("h1", { class: "unseen" }, sentence(name)), status && view.draw({ ...here(), status }));
}

/** One load at a time, so that a slow server gets no more of them and an old answer never replaces a newer one. */
async function keepFresh() {
  for (;;) {
    isStale = false;
    try {
      // A hidden tab still shows emergencies in its title.
      status = /** @type {Status} */ (await get("status"));
      setClock(status.time);
      if (!document.hidden) await current().view.load({ ...here(), status });
      trouble = "";
    } catch (error) {
      trouble = error instanceof Refusal ? sentence(error.message) : "The server does not answer. Trying again.";
    }
    draw();
    if (isStale) continue;
    await new Promise((resolve) => setTimeout((wake = () => resolve(null)), POLL_MS));
  }
}

function arrive() {
  if (search !== document.activeElement) search.value = here().q;
  draw();
  refresh();
}

function switchTheme() {
  const isDark =
    (localStorage.getItem("theme") ?? (matchMedia("(prefers-color-scheme: dark)").matches && "dark")) === "dark";
  localStorage.setItem("theme", (document.documentElement.dataset.theme = isDark ? "light" : "dark"));
}

function showKeys() {
  const keys = [
    ["1 2 3 4", "Live, Calls, Groups, Server"],
    ["/", "Search"],
    ["j k", "Next and previous in a list; the arrow keys work there too"],
    ["Enter", "Open"],
    ["t", "Light or dark"],
    ["Esc", "Leave a field or a dialog"],
  ];
  const rows = keys.map(([names, effect]) => [names.split(" ").map((name) => html("kbd", {}, name)), effect]);
  ask("Keys", table(["Key", "Does"], rows), "Close", { cancel: null });
}

/** @param {number} step */
function move(step) {
  const rows = /** @type {HTMLElement[]} */ ([...document.querySelectorAll(".row")]);
  const at = rows.findIndex((row) => row.contains(document.activeElement));
  (at < 0 ? (rows.find((row) => row.ariaCurrent) ?? rows[0]) : rows[at + step])?.focus();
}

/** @param {KeyboardEvent} event */
function press(event) {
  const target = /** @type {HTMLElement} */ (event.target);
  if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog")) return;
  /** @type {Record<string, () => unknown>} */
  let keys = { "/": () => search.select(), "?": showKeys, t: switchTheme, j: () => move(1), k: () => move(-1) };
  Object.keys(VIEWS).forEach((name, index) => (keys[index + 1] = () => (location.hash = link(name))));
  if (target.matches("input, textarea, select")) keys = { Escape: () => target.blur() };
  if (target === search) keys.Enter = () => move(1);
  if (target.matches(".row, #search")) keys = { ...keys, ArrowDown: () => move(1), ArrowUp: () => move(-1) };
  if (Object.hasOwn(keys, event.key)) {
    event.preventDefault();
    keys[event.key]();
  }
}

document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
byId("theme").onclick = switchTheme;
byId("keys").onclick = showKeys;
search.oninput = () => location.replace(link(current().name, here().item, search.value));
addEventListener("keydown", press);
addEventListener("hashchange", arrive);
addEventListener("redraw", draw);
addEventListener("visibilitychange", refresh);
addEventListener("refresh", () => ((isStale = true), wake()));
arrive();
keepFresh();
