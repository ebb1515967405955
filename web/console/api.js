// The server's API. The token is kept for as long as the tab is open.

import { html } from "./dom.js";
import { ask } from "./widgets.js";

/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */
/** @template T @typedef {{items: T[], next: string | null, total?: number, unreachable?: string[]}} Page */

export class Refusal extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** One dialog serves all the requests that wait for it. @type {Promise<void> | null} */
let signingIn = null;

/** @param {boolean} wasWrong */
async function signIn(wasWrong) {
  const input = html("input", {
    type: "password",
    autocomplete: "current-password",
    required: true,
    pattern: " *[!-~]+ *",
    autofocus: true,
  });
  const hint = wasWrong
    ? html("p", { class: "bad", role: "alert" }, "That token is wrong.")
    : html("p", {}, "Enter admin.token, or admin.read_token to look only.");
  const body = [hint, html("label", { class: "field" }, "Token", input)];
  while (!(await ask("Sign in", body, "Sign in", { cancel: null })));
  sessionStorage.setItem("token", input.value.trim());
  signingIn = null;
}

export const isSignedIn = () => sessionStorage.getItem("token") !== null;

export function signOut() {
  sessionStorage.removeItem("token");
  location.reload();
}

/** A path from its parts, each encoded. @param {...string} parts @returns {string} */
export const route = (...parts) => parts.map(encodeURIComponent).join("/");

/**
 * @param {string} method @param {string} path
 * @param {{query?: Query, headers?: Record<string, string>, body?: string, signal?: AbortSignal}} [options]
 * @returns {Promise<Response>}
 */
export async function send(method, path, { query = {}, headers = {}, body, signal } = {}) {
  const given = Object.entries(query).filter(([, value]) => value);
  const url = `api/v1/${path}?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}`;
  for (;;) {
    const token = sessionStorage.getItem("token");
    const all = token ? { ...headers, Authorization: `Bearer ${token}` } : headers;
    const response = await fetch(url, { method, headers: all, body, signal });
    if (response.ok) return response;
    if (response.status !== 401) {
      const { error } = await response.json().catch(() => ({ error: `the server answered ${response.status}` }));
      throw new Refusal(response.status, error);
    }
    if (token === sessionStorage.getItem("token")) await (signingIn ??= signIn(token !== null));
  }
}

/** @param {string} path @param {Query} [query] @returns {Promise<any>} */
export async function get(path, query) {
  return (await send("GET", path, { query, signal: AbortSignal.timeout(30_000) })).json();
}

/** Gives `null` for what is not there. @param {string} path @param {Query} [query] @returns {Promise<any>} */
export function find(path, query) {
  return get(path, query).catch((error) =>
    error instanceof Refusal && error.status === 404 ? null : Promise.reject(error),
  );
}

/** A link cannot carry the token, so the file goes through memory. @param {string} path @param {Query} [query] */
export async function download(path, query) {
  const href = URL.createObjectURL(await (await send("GET", path, { query })).blob());
  html("a", { href, download: `muster-${path}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** A list that is read a page at a time, and remembers the way back. @template T */
export class Pages {
  /** @type {Page<T> | null} */
  page = null;
  /** @type {string[]} */
  cursors = [];
  #query = "";
  #dueAt = 0;

  /** @param {string} path @param {number} limit @param {number} [rest] The least time between two loads, in ms. */
  constructor(path, limit, rest = 0) {
    this.path = path;
    this.limit = limit;
    this.rest = rest;
    addEventListener("refresh", () => (this.#dueAt = 0));
  }

  /** Another query starts again at the first page. @param {Query} query */
  async load(query) {
    const began = performance.now();
    if (this.#query !== JSON.stringify(query)) this.cursors = [];
    else if (began < this.#dueAt) return;
    this.#query = JSON.stringify(query);
    this.#dueAt = Infinity;
    try {
      this.page = await get(this.path, { ...query, limit: this.limit, cursor: this.cursors.at(-1) });
      // A search that is hard work for the server is repeated less often.
      this.#dueAt &&= this.rest && began + Math.max(this.rest, 10 * (performance.now() - began));
    } catch (error) {
      this.#dueAt = 0;
      throw error;
    }
    // A later page may have become empty since it was opened.
    if (this.page?.items.length === 0 && !this.page.next && this.cursors.pop()) this.#dueAt = 0;
  }
}
