// The server's time, and the timers on the page that keep running between two loads.

import { html } from "./dom.js";
import { stopwatch } from "./format.js";

const TICK_MS = 100;
/** The server's clock minus the browser's, in ms. */
let skew = 0;

/** @param {string} time */
export function setClock(time) {
  // A small difference is only the delay of one answer, and following it would make the figures jump.
  const measured = Date.parse(time) - Date.now();
  if (Math.abs(measured - skew) > 500) skew = measured;
}

/** @param {string} time */
const until = (time) => Date.parse(time) - Date.now() - skew;

/** @param {string} time */
function remaining(time) {
  const ms = Math.max(0, until(time));
  return ms < 60_000 ? `${(ms / 1000).toFixed(1)} s` : stopwatch(ms + 999);
}

/** @param {string} since */
export const elapsed = (since) => html("time", { "data-since": since }, stopwatch(-until(since)));

/** @param {string} label @param {string | null} expiry @param {string} [meaning] */
export const countdown = (label, expiry, meaning) =>
  expiry &&
  html(
    "span",
    { class: "timer", role: "timer", title: meaning },
    label,
    " ",
    html("time", { "data-until": expiry }, remaining(expiry)),
  );

setInterval(() => {
  for (const time of document.hidden ? [] : document.querySelectorAll("time")) {
    const { since, until: expiry = "" } = time.dataset;
    const text = since ? stopwatch(-until(since)) : remaining(expiry);
    if (time.firstChild && time.firstChild.nodeValue !== text) time.firstChild.nodeValue = text;
  }
}, TICK_MS);
