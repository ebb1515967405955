// A group document (TS 24.481), changed in place, so that whatever the form does not know is kept.

const LIST_SERVICE = "urn:oma:xml:poc:list-service";
const RESOURCE_LISTS = "urn:ietf:params:xml:ns:resource-lists";
const COMMON_POLICY = "urn:ietf:params:xml:ns:common-policy";
const GROUP_INFO = "urn:3gpp:ns:mcpttGroupInfo:1.0";
/** The names that elements had before the standard was published. The server still reads them. @type {Record<string, string>} */
const DRAFT_NAMES = { "on-network-required": "required", "on-network-max-participant-count": "max-participant-count" };

const TEMPLATE = `<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="${LIST_SERVICE}" xmlns:cp="${COMMON_POLICY}" xmlns:mc="${GROUP_INFO}">
  <list-service uri="">
    <list/>
  </list-service>
</group>
`;

/** @param {Element} parent @param {(string | undefined)[]} names @returns {Element[]} */
function children(parent, ...names) {
  const isKnown = (/** @type {Element} */ child) =>
    [LIST_SERVICE, RESOURCE_LISTS, COMMON_POLICY, GROUP_INFO].includes(child.namespaceURI ?? "");
  return [...parent.children].filter((child) => names.includes(child.localName) && isKnown(child));
}

/** @param {Element} element @returns {string} The line break and spaces that its depth calls for. */
const indent = (element) => (element.parentElement ? `${indent(element.parentElement)}  ` : "\n");

/** @param {Element} parent @param {string} namespace @param {string} name @param {boolean} isFirst */
function add(parent, namespace, name, isFirst) {
  const prefix = parent.lookupPrefix(namespace);
  const child = parent.ownerDocument.createElementNS(namespace, prefix ? `${prefix}:${name}` : name);
  if (!(parent.lastChild instanceof Text)) parent.append(indent(parent));
  (isFirst ? parent.firstChild : parent.lastChild)?.before(`${indent(parent)}  `, child);
  return child;
}

/** @param {Element} element */
export function remove(element) {
  if (element.previousSibling instanceof Text) element.previousSibling.remove();
  element.remove();
}

/** @param {Element} parent @param {string} name @returns {string | null} */
export const read = (parent, name) => children(parent, name, DRAFT_NAMES[name])[0]?.textContent?.trim() ?? null;

/** @param {Element} parent @param {string} name @param {string | null} text `null` removes the element. */
export function write(parent, name, text) {
  const [found] = children(parent, name, DRAFT_NAMES[name]);
  const isName = name === "display-name";
  const namespace = isName ? (parent.namespaceURI ?? LIST_SERVICE) : GROUP_INFO;
  if (text !== null) (found ?? add(parent, namespace, name, isName)).textContent = text;
  else if (found) remove(found);
}

export class GroupDocument {
  /** @throws If it is not a group document. */
  constructor(xml = TEMPLATE) {
    this.tree = new DOMParser().parseFromString(xml, "application/xml");
    const fault = this.tree.querySelector("parsererror");
    if (fault) throw new Error(`The XML is not well formed: ${(fault.querySelector("div") ?? fault).textContent}`);
    this.service = children(this.tree.documentElement, "list-service")[0];
    if (!this.service) throw new Error("<group> needs a <list-service>");
  }

  get id() {
    return this.service.getAttribute("uri") ?? "";
  }

  get members() {
    return children(this.service, "list").flatMap((list) => children(list, "entry"));
  }

  /** @param {string} id */
  addMember(id) {
    const list = children(this.service, "list")[0] ?? add(this.service, LIST_SERVICE, "list", false);
    add(list, LIST_SERVICE, "entry", false).setAttribute("uri", id);
  }

  /** The `<actions>` of the rules that hold for every member. */
  #commonActions() {
    const rules = children(this.service, "ruleset").flatMap((ruleset) => children(ruleset, "rule"));
    const conditionsOf = (/** @type {Element} */ rule) =>
      children(rule, "conditions").flatMap((all) => [...all.children]);
    const common = rules.filter((rule) => conditionsOf(rule).every(({ localName }) => localName === "is-list-member"));
    return common.flatMap((rule) => children(rule, "actions"));
  }

  #addCommonRule() {
    const [ruleset] = children(this.service, "ruleset");
    const rule = add(ruleset ?? add(this.service, COMMON_POLICY, "ruleset", false), COMMON_POLICY, "rule", false);
    rule.setAttribute("id", "all-members");
    add(add(rule, COMMON_POLICY, "conditions", false), LIST_SERVICE, "is-list-member", false);
    const actions = add(rule, COMMON_POLICY, "actions", false);
    // Without a ruleset, all members have these rights, so the first rule must grant them.
    for (const right of ruleset ? [] : ["allow-initiate-conference", "join-handling"]) {
      add(actions, LIST_SERVICE, right, false).textContent = "true";
    }
    return actions;
  }

  /** Whether every member has this right. @param {string} right */
  allows(right) {
    return this.#commonActions().some((actions) => /^(true|1|allow)$/i.test(read(actions, right) ?? ""));
  }

  /** Rules for only some members stay as they are. @param {string} right @param {boolean} isAllowed */
  allow(right, isAllowed) {
    const common = this.#commonActions();
    if (isAllowed) write(common[0] ?? this.#addCommonRule(), right, "true");
    else common.forEach((actions) => write(actions, right, null));
  }

  /** The document as XML text. It is sent as UTF-8, whatever encoding it declared when read. */
  toString() {
    const nodes = [...this.tree.childNodes].map((node) => new XMLSerializer().serializeToString(node));
    return `${['<?xml version="1.0" encoding="UTF-8"?>', ...nodes].join("\n")}\n`;
  }
}
