// The parts that several views share.

import { byId, html, patch } from "./dom.js";
import { link } from "./place.js";

/** @typedef {import("./dom.js").Child} Child */

let toastTimer = 0;

/** @param {string} words @param {boolean} [isBad] */
export function toast(words, isBad = false) {
  patch(byId("toast"), html("p", { class: isBad ? "bad" : "" }, words));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => patch(byId("toast")), isBad ? 10_000 : 4000);
}

/**
 * A modal dialog.
 * @param {string} title @param {Child} body @param {string} yes
 * @param {{cancel?: string | null, danger?: boolean}} [options] @returns {Promise<boolean>}
 */
export function ask(title, body, yes, { cancel = "Cancel", danger = false } = {}) {
  const buttons = [
    cancel && html("button", { type: "button", onclick: () => dialog.close() }, cancel),
    html("button", { value: "yes", class: danger ? "primary danger" : "primary" }, yes),
  ];
  const form = html("form", { method: "dialog" }, html("h2", {}, title), body, html("footer", {}, buttons));
  /** @type {HTMLDialogElement} */
  const dialog = html("dialog", { "aria-label": title }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}

/** Asks before an action that cannot be undone. @param {string} title @param {string} effect @param {string} yes */
export const confirmed = (title, effect, yes) => ask(title, html("p", {}, effect), yes, { danger: true });

/** Makes the view load its data again at once. */
export const refresh = () => dispatchEvent(new Event("refresh"));

/**
 * A button that runs `act`. A toast shows its error, or the string that it returns.
 * @param {Child} label @param {() => unknown} act @param {import("./dom.js").Attributes} [attributes]
 */
export function button(label, act, attributes = {}) {
  const onclick = async () => {
    try {
      const words = await act();
      if (typeof words === "string") toast(words);
    } catch (error) {
      toast(/** @type {Error} */ (error).message, true);
    }
    refresh();
  };
  return html("button", { type: "button", onclick, ...attributes }, label);
}

/** @param {Child} words @param {string} [tone] */
export const badge = (words, tone = "") => html("span", { class: `badge ${tone}` }, words);

/** A badge, or nothing for a normal call. @param {import("./types.js").Urgency} urgency */
export const urgencyBadge = (urgency) =>
  urgency !== "normal" && (urgency === "emergency" ? badge("Emergency", "alarm") : badge("Imminent peril", "warn"));

/** @param {string} title @param {Child} [hint] */
export const empty = (title, hint) => html("div", { class: "empty" }, html("p", {}, title), html("small", {}, hint));

/** @param {string} title @param {Child} tools @param {...Child} body */
export function panel(title, tools, ...body) {
  const head = html("header", {}, html("h2", {}, title), html("div", { class: "tools" }, tools));
  return html("section", { class: "panel", "aria-label": title }, head, ...body);
}

/** A list of names and values, without those that have no value. @param {Record<string, Child>} terms */
export function properties(terms) {
  const present = Object.entries(terms).filter(([, value]) => value != null && value !== false);
  const pairs = present.map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value)));
  return html("dl", { class: "properties" }, pairs);
}

/** @param {string[]} headings @param {Child[][]} rows */
export function table(headings, rows) {
  const head = html(
    "tr",
    {},
    headings.map((heading) => html("th", { scope: "col" }, heading)),
  );
  const body = rows.map((cells) =>
    html(
      "tr",
      {},
      cells.map((cell) => html("td", {}, cell)),
    ),
  );
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, head), html("tbody", {}, body)));
}

/**
 * Links to a view's items, or nothing if there are none. Tab stops at one, and the arrow keys move among them.
 * @template {{id: string}} T
 * @param {string} view @param {T[]} items @param {string} current @param {(item: T) => Child} show
 * @param {(item: T) => string} [tone]
 */
export function rows(view, items, current, show, tone = () => "") {
  const stop = items.find(({ id }) => id === current) ?? items[0];
  const links = items.map((item) => {
    const state = { "aria-current": item.id === current && "true", tabindex: item === stop ? 0 : -1 };
    return html(
      "a",
      { class: `row ${tone(item)}`, href: link(view, item.id), "data-key": item.id, ...state },
      show(item),
    );
  });
  return stop && html("div", { class: "rows" }, links);
}

/** @param {import("./api.js").Pages<unknown>} pages */
export function pager({ page, cursors }) {
  const missing = page?.unreachable && html("span", { class: "bad" }, `No answer from ${page.unreachable.join(", ")}`);
  const turns = (page?.next || cursors.length > 0) && [
    button("Previous", () => void cursors.pop(), { disabled: cursors.length === 0 }),
    html("span", {}, `Page ${cursors.length + 1}`),
    button("Next", () => page?.next !== cursors.at(-1) && cursors.push(page?.next ?? ""), { disabled: !page?.next }),
  ];
  return (missing || turns) && html("footer", { class: "pager" }, missing, turns);
}
