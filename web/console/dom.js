// Building and updating the page. Strings only ever become text nodes, so a name from the wire is never markup.

/** @typedef {Node | string | number | false | null | undefined} Leaf */
/** @typedef {Leaf | (Leaf | Leaf[])[]} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */

const HANDLERS = ["onclick", "oninput", "onchange", "onsubmit", "onpointermove", "onpointerleave"];

/** @param {Child[]} children @returns {Node[]} */
function nodes(children) {
  const present = children.flat(2).filter((child) => child !== false && child != null && child !== "");
  return present.map((child) => (child instanceof Node ? child : new Text(String(child))));
}

/** @template {Element} E @param {E} element @param {Attributes} attributes @param {Child[]} children @returns {E} */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...nodes(children));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag @param {Attributes} [attributes] @param {...Child} children @returns {HTMLElementTagNameMap[K]}
 */
export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Attributes} [attributes] @param {...Child} children @returns {SVGElement} */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {Node} node @returns {string | null} */
const keyOf = (node) => (node instanceof Element ? node.getAttribute("data-key") : null);

/**
 * Updates `parent` to match `children`, and reuses its existing nodes where it can: focus, selection and
 * scrolling then outlive a refresh. An element with `data-key` is matched by that, and others by position.
 * An element with `data-own` updates its own content, so it is inserted unchanged.
 * @param {Element} parent @param {...Child} children
 */
export function patch(parent, ...children) {
  const old = [...parent.childNodes];
  const keyed = new Map(old.map((node) => [keyOf(node), node]));
  const unkeyed = old.filter((node) => keyOf(node) === null);
  const wanted = nodes(children).map((fresh) => {
    if (fresh.parentNode === parent || (fresh instanceof HTMLElement && "own" in fresh.dataset)) return fresh;
    const match = keyOf(fresh) === null ? unkeyed.shift() : keyed.get(keyOf(fresh));
    keyed.delete(keyOf(fresh));
    return match?.nodeName === fresh.nodeName ? update(match, fresh) : fresh;
  });
  const [kept, focused] = [new Set(wanted), document.activeElement];
  old.filter((node) => !kept.has(node)).forEach((node) => node.remove());
  wanted.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
  if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

/** @param {Node} node @param {Node} fresh @returns {Node} */
function update(node, fresh) {
  if (!(node instanceof Element && fresh instanceof Element)) {
    if (node.nodeValue !== fresh.nodeValue) node.nodeValue = fresh.nodeValue;
    return node;
  }
  for (const name of node.getAttributeNames()) if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  for (const name of HANDLERS) Reflect.set(node, name, Reflect.get(fresh, name));
  patch(node, [...fresh.childNodes]);
  return node;
}

/** @param {string} id @returns {HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
