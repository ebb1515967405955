// Where the console is: `#/view/item?q=search`, so that every call and group has a link.

/** @typedef {{view: string, item: string, q: string}} Place */

/** @returns {Place} */
export function here() {
  const [path, query] = location.hash.split("?");
  const [, view = "", item = ""] = path.split("/");
  // Unlike decodeURIComponent, this takes a damaged link too.
  const decoded = new URLSearchParams(`item=${item}`).get("item") ?? "";
  return { view, item: decoded, q: new URLSearchParams(query).get("q") ?? "" };
}

/** The search is kept from view to view. @param {string} view @returns {string} */
export function link(view, item = "", q = here().q) {
  return `#/${view}${item && `/${encodeURIComponent(item)}`}${q && `?${new URLSearchParams({ q })}`}`;
}
