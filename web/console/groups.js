// The groups, a page at a time, beside the one that is being edited.

import { Pages } from "./api.js";
import { html } from "./dom.js";
import { count, counted, short } from "./format.js";
import { GroupEditor, SOURCES } from "./group-editor.js";
import { link } from "./place.js";
import { badge, empty, pager, panel, rows } from "./widgets.js";

/** @typedef {import("./types.js").GroupSummary} GroupSummary */

/** The item in the URL that opens a new group. No group ID looks like this. */
const NEW = "new";

/** @type {Pages<GroupSummary>} */
const pages = new Pages("groups", 50, 15_000);
/** The open editor, and any with unsaved changes. @type {Map<string, GroupEditor>} */
const editors = new Map();

/** @param {string} item @param {boolean} mayWrite */
function editorOf(item, mayWrite) {
  for (const [other, editor] of editors) if (other !== item && !editor.isChanged) editors.delete(other);
  if (item && !editors.has(item)) editors.set(item, new GroupEditor(item === NEW ? "" : item, mayWrite));
  return editors.get(item)?.element;
}

/** @param {GroupSummary} group */
function summary(group) {
  const marks = [
    editors.get(group.id)?.isChanged && badge("Not saved", "warn"),
    group.disabled && badge("Disabled", "bad"),
    group.constituents.length > 0 && badge("Temporary", "accent"),
    badge(SOURCES[group.source].label),
  ];
  return [
    html("div", {}, html("b", {}, group.name || short(group.id)), html("span", { class: "marks" }, marks)),
    html("div", {}, html("small", { class: "id" }, group.id), html("small", {}, counted(group.members, "member"))),
  ];
}

addEventListener(
  "beforeunload",
  (event) => [...editors.values()].some((editor) => editor.isChanged) && event.preventDefault(),
);

/** @type {import("./types.js").View} */
export const groups = {
  load: ({ q }) => pages.load({ q }),

  draw({ item, q, status }) {
    const editor = editorOf(item, status.may_write);
    const tools = [
      pages.page &&
        html("small", {}, q ? `${count(pages.page.total ?? 0)} of ${count(status.groups)}` : count(status.groups)),
      status.may_write && html("a", { class: "button", href: link("groups", NEW) }, "New group"),
    ];
    const none = empty(q ? "No group has such a name or member" : "There are no groups");
    const list = pages.page && (rows("groups", pages.page.items, item, summary) ?? none);
    const chosen =
      editor ?? html("div", { class: "panel" }, empty("Choose a group", "Its members and settings show here."));
    return [panel("Groups", tools, list, pager(pages)), chosen];
  },
};
