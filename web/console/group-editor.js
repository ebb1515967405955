// Editing one group, as a form or as XML. A save fails if someone else has changed the group since it was read.

import { Refusal, route, send } from "./api.js";
import { html, patch } from "./dom.js";
import { sentence, short } from "./format.js";
import { GroupDocument } from "./group-document.js";
import { RIGHTS, members, rights, settings } from "./group-form.js";
import { link } from "./place.js";
import { traceButton } from "./trace.js";
import { badge, button, confirmed, refresh, toast } from "./widgets.js";

/** @type {Record<string, {label: string, hint: string}>} */
export const SOURCES = {
  file: { label: "File", hint: "Saving stores a copy, which then wins over the file." },
  gms: { label: "Group server", hint: "Saving stores a copy, which then wins over the group management server's." },
  api: { label: "Stored", hint: "" },
};

export class GroupEditor {
  element = html("form", { class: "panel editor", "aria-label": "Group", "data-own": true });
  isChanged = false;
  #group = new GroupDocument();
  /** The XML as it was read or typed, until the form changes it. @type {string | null} */
  #text = null;
  #showsXml = false;
  #etag = "";
  #source = "";
  #notices = html("div", { role: "alert" });

  /** @param {string} id Empty for a new group. @param {boolean} mayWrite */
  constructor(id, mayWrite) {
    this.id = id;
    this.mayWrite = mayWrite;
    this.element.dataset.key = `editor ${id}`;
    this.element.onsubmit = (event) => (event.preventDefault(), this.#save());
    this.#read().catch((error) => patch(this.element, html("p", { class: "notice bad" }, sentence(error.message))));
  }

  async #read() {
    if (this.id) {
      const response = await send("GET", route("groups", this.id));
      this.#text = await response.text();
      this.#group = new GroupDocument(this.#text);
      this.#etag = response.headers.get("ETag") ?? "";
      this.#source = response.headers.get("Muster-Source") ?? "";
    } else {
      Object.keys(RIGHTS).forEach((right) => this.#group.allow(right, true));
    }
    this.isChanged = false;
    patch(this.#notices);
    this.#show();
  }

  #changed() {
    this.isChanged = true;
    if (!this.#showsXml) this.#text = null;
    this.element.querySelector(".unsaved")?.replaceChildren("Not saved");
  }

  /** @param {boolean} showsXml */
  #switchTo(showsXml) {
    this.#parse();
    this.#showsXml = showsXml;
    this.#show();
    /** @type {HTMLElement | null} */ (this.element.querySelector("[aria-pressed=true]"))?.focus();
  }

  #parse() {
    if (this.#showsXml && this.#text !== null) this.#group = new GroupDocument(this.#text);
  }

  #xml() {
    return this.#text ?? String(this.#group);
  }

  #show() {
    const source = SOURCES[this.#source];
    const modes = ["Form", "XML"].map((mode) =>
      button(mode, () => this.#switchTo(mode === "XML"), {
        "aria-pressed": String((mode === "XML") === this.#showsXml),
      }),
    );
    const links = this.id && [
      html("a", { href: link("calls", "", this.id) }, "Its calls"),
      this.mayWrite && traceButton(this.id),
    ];
    const title = html(
      "div",
      {},
      html("h2", {}, this.id ? short(this.id) : "New group", source && badge(source.label)),
      html("small", { class: "id" }, this.id),
    );
    const typed = (/** @type {any} */ { target }) => (this.#text = target.value);
    const body = this.#showsXml
      ? html(
          "textarea",
          { "aria-label": "Group document", spellcheck: "false", wrap: "off", oninput: typed },
          this.#xml(),
        )
      : [settings(this.#group, !this.id), rights(this.#group), members(this.#group, () => this.#changed())];
    const actions = [
      html("button", { class: "primary" }, "Save"),
      button("Revert", () => this.#read(), { hidden: !this.id }),
      html("span", { class: "unsaved warn" }, this.isChanged && "Not saved"),
      html("small", {}, source?.hint),
      this.#source === "api" && button("Delete", () => this.#delete(), { class: "danger" }),
    ];
    this.element.replaceChildren(
      html("header", {}, title, html("div", { class: "tools" }, links, html("div", { class: "switch" }, modes))),
      html("fieldset", { oninput: () => this.#changed() }, body),
      this.#notices,
      html(
        "footer",
        {},
        this.mayWrite ? actions : html("small", {}, "This token may only read, so changes cannot be saved."),
      ),
    );
  }

  async #save() {
    if (!this.mayWrite) return;
    try {
      this.#parse();
      const id = this.id || this.#group.id;
      const headers = {
        "Content-Type": "application/xml",
        [this.id ? "If-Match" : "If-None-Match"]: this.#etag || "*",
      };
      const response = await send("PUT", route("groups", id), { headers, body: this.#xml() });
      /** @type {{id: string, warnings: string[]}} */
      const saved = await response.json();
      [this.#etag, this.#source, this.isChanged] = [response.headers.get("ETag") ?? "", "api", false];
      toast(`Saved ${short(id)}`);
      if (!this.id) return void (location.hash = link("groups", saved.id));
      patch(
        this.#notices,
        saved.warnings.map((warning) => html("p", { class: "notice warn" }, sentence(warning))),
      );
      this.#show();
      /** @type {HTMLElement | null} */ (this.element.querySelector(".primary"))?.focus();
      refresh();
    } catch (error) {
      const isOutdated = error instanceof Refusal && error.status === 412 && this.id;
      const cause = isOutdated
        ? "someone else has changed this group. Revert shows their version."
        : /** @type {Error} */ (error).message;
      patch(this.#notices, html("p", { class: "notice bad" }, `Not saved: ${cause}`));
    }
  }

  async #delete() {
    const effect = "If a file or the group management server defines it too, that definition comes back into force.";
    if (!(await confirmed(`Delete ${short(this.id)}?`, effect, "Delete"))) return;
    await send("DELETE", route("groups", this.id), { headers: { "If-Match": this.#etag } });
    this.isChanged = false;
    location.hash = link("groups");
    return `Deleted ${short(this.id)}`;
  }
}
