// The fields of a group document. Each writes to the document as it is typed in.

import { html } from "./dom.js";
import { count, short } from "./format.js";
import { read, remove, write } from "./group-document.js";
import { button, table } from "./widgets.js";

/** @typedef {import("./group-document.js").GroupDocument} GroupDocument */
/** @typedef {import("./dom.js").Attributes} Attributes */

const TNG1 = "timeout-for-acknowledgement-of-required-members";
/** The most members shown at once. The filter finds the others. */
const SHOWN = 100;
export const RIGHTS = {
  "allow-MCPTT-emergency-call": "Make emergency calls",
  "allow-imminent-peril-call": "Make imminent peril calls",
  "allow-MCPTT-emergency-alert": "Send emergency alerts",
};

/** @param {string | null} duration An xs:duration. @returns {string} */
function toSeconds(duration) {
  /** @type {Record<string, number>[]} */
  const units = [
    { Y: 365 * 86400, M: 30 * 86400, D: 86400 },
    { H: 3600, M: 60, S: 1 },
  ];
  const amounts = (duration ?? "")
    .split("T", 2)
    .flatMap((half, index) =>
      [...half.matchAll(/([\d.]+)([A-Z])/g)].map(([, amount, unit]) => Number(amount) * units[index][unit]),
    );
  return duration ? String(amounts.reduce((sum, amount) => sum + amount, 0)) : "";
}

/** @param {Element} parent @param {string} name @param {Attributes} attributes */
function text(parent, name, attributes) {
  const oninput = (/** @type {any} */ { target }) => write(parent, name, target.value.trim() || null);
  return html("input", { value: read(parent, name), oninput, ...attributes });
}

/** @param {Element} parent @param {string} name @param {string} placeholder */
function seconds(parent, name, placeholder) {
  const oninput = (/** @type {any} */ { target }) =>
    write(parent, name, target.value ? `PT${target.valueAsNumber}S` : null);
  return html("input", {
    type: "number",
    min: 0,
    step: 0.001,
    value: toSeconds(read(parent, name)),
    placeholder,
    oninput,
  });
}

/** @param {Element} parent @param {string} name @param {Record<string, string>} options The first is the default. */
function choice(parent, name, options) {
  const written = read(parent, name)?.toLowerCase();
  const chosen = { 0: "false", 1: "true" }[written ?? ""] ?? written;
  const items = Object.entries(options).map(([value, label]) =>
    html("option", { value, selected: value === chosen }, label),
  );
  return html("select", { oninput: ({ target }) => write(parent, name, target.value) }, items);
}

/** An element whose presence says "true". @param {Element} parent @param {string} name @param {string} label */
function flag(parent, name, label) {
  const checked = !/^(false|0)$/i.test(read(parent, name) ?? "false");
  const oninput = (/** @type {any} */ { target }) => write(parent, name, target.checked ? "" : null);
  return html("input", { type: "checkbox", checked, oninput, "aria-label": label });
}

/** @param {string} label @param {HTMLElement} control */
const field = (label, control) => html("label", { class: "field" }, label, control);

/** @param {GroupDocument} group @param {boolean} isNew */
export function settings(group, isNew) {
  const { service } = group;
  const setId = (/** @type {any} */ { target }) => service.setAttribute("uri", target.value.trim());
  const id = { value: group.id, required: true, placeholder: "sip:rescue@example.org", oninput: setId };
  return html(
    "div",
    { class: "fields" },
    isNew && field("Group ID", html("input", id)),
    field("Name", text(service, "display-name", {})),
    field(
      "Kind",
      choice(service, "on-network-invite-members", {
        true: "Prearranged: invite members",
        false: "Chat: members join",
      }),
    ),
    field(
      "Most participants",
      text(service, "on-network-max-participant-count", { type: "number", min: 1, placeholder: "No limit" }),
    ),
    field(
      "Answers needed to start",
      text(service, "on-network-minimum-number-to-start", { type: "number", min: 0, placeholder: 1 }),
    ),
    field("Wait for required members (TNG1), s", seconds(service, `on-network-${TNG1}`, "The server's default")),
    field(
      "If they do not answer",
      choice(service, `on-network-action-upon-expiration-of-${TNG1}`, {
        abandon: "Abandon the call",
        proceed: "Proceed without them",
      }),
    ),
    field("Longest call (TNG3), s", seconds(service, "on-network-maximum-duration", "No limit")),
    field("End after silence of, s", seconds(service, "on-network-hang-timer", "The server's default")),
    html("label", { class: "check" }, flag(service, "on-network-disabled", "Disabled"), "Disabled: refuse all calls"),
  );
}

/** @param {GroupDocument} group */
export function rights(group) {
  const checks = Object.entries(RIGHTS).map(([right, label]) => {
    const oninput = (/** @type {any} */ { target }) => group.allow(right, target.checked);
    return html(
      "label",
      { class: "check" },
      html("input", { type: "checkbox", checked: group.allows(right), oninput }),
      label,
    );
  });
  return html("div", { class: "rights" }, html("small", {}, "Every member may"), checks);
}

/** @param {GroupDocument} group @param {() => void} changed */
export function members(group, changed) {
  const [heading, list] = [html("h3"), html("div")];
  const filter = html("input", { type: "search", placeholder: "Filter", "aria-label": "Filter members" });
  const added = html("input", { placeholder: "A name, or a whole MCPTT ID", "aria-label": "New member" });
  const idOf = (/** @type {Element} */ entry) => entry.getAttribute("uri") ?? "";

  /** @param {Element} entry */
  function cells(entry) {
    const name = short(idOf(entry));
    const leave = () => (remove(entry), changed(), show(), filter.focus());
    return [
      html("span", { class: "id" }, idOf(entry)),
      text(entry, "display-name", { "aria-label": `Name of ${name}` }),
      text(entry, "user-priority", {
        type: "number",
        min: 0,
        max: 255,
        placeholder: 0,
        "aria-label": `Priority of ${name}`,
      }),
      flag(entry, "on-network-required", `${name} is required`),
      flag(entry, "on-network-recvonly", `${name} only listens`),
      button("Remove", leave, { class: "quiet", "aria-label": `Remove ${name}` }),
    ];
  }

  function show() {
    const [all, wanted] = [group.members, filter.value.trim().toLowerCase()];
    const found = all.filter(
      (entry) => !wanted || `${idOf(entry)} ${read(entry, "display-name") ?? ""}`.toLowerCase().includes(wanted),
    );
    heading.textContent = `Members (${count(all.length)})`;
    const rest = found.length > SHOWN ? `${count(found.length - SHOWN)} more. Use the filter to find them.` : "";
    const headings = ["MCPTT ID", "Name", "Priority", "Required", "Listens only", ""];
    list.replaceChildren(table(headings, found.slice(0, SHOWN).map(cells)), html("small", {}, rest));
  }

  function add() {
    const typed = added.value.trim();
    if (!typed) return;
    const id = /^(sips?|tel):/i.test(typed)
      ? typed
      : `sip:${typed}${typed.includes("@") ? "" : group.id.replace(/^[^@]*/, "")}`;
    if (group.members.some((entry) => idOf(entry) === id)) throw new Error(`${id} is a member already`);
    group.addMember(id);
    [added.value, filter.value] = ["", group.members.length > SHOWN ? id : ""];
    changed();
    show();
  }

  const adder = button("Add member", add);
  // These two are no part of the document, so they neither mark it as changed nor submit it.
  filter.oninput = (event) => (event.stopPropagation(), show());
  added.oninput = (event) => event.stopPropagation();
  filter.onkeydown = (event) => event.key !== "Enter";
  added.onkeydown = (event) => event.key !== "Enter" || (adder.click(), false);
  show();
  return html("div", { class: "members" }, html("header", {}, heading, filter), list, html("footer", {}, added, adder));
}
