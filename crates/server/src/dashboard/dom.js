// Describes elements as data, and changes the page to match. Every string becomes a text node, and
// elements that stay are kept, along with their focus, selection and scroll position.

/**
 * @typedef {Record<string, string | number | boolean | null | undefined | ((event: Event) => unknown)>} Props
 * @typedef {{tag: string, props: Props, children: Child[]}} Spec
 * @typedef {Spec | string | false | null | undefined | Children} Child
 * @typedef {Child[]} Children
 */

const SVG_TAGS = new Set(["svg", "path", "line"]);
/** @type {WeakMap<Node, {key: string, props: Props}>} */
const drawn = new WeakMap();

/**
 * @param {string} selector A tag and its classes, such as `p.note`.
 * @param {Props} [props] Attributes, handlers such as `onclick`, and a `key` that is unique among siblings.
 * @param {Child[]} children
 * @returns {Spec}
 */
export function h(selector, props = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  return { tag, props: { class: classes.join(" ") || null, ...props }, children };
}

/** @param {Element} parent @param {Child} content */
export function patch(parent, content) {
  const specs = flatten(content);
  /** @type {Map<string, number>} */
  const counts = new Map();
  const keys = specs.map((spec) => {
    const kind = typeof spec === "string" ? "" : `${spec.tag} ${spec.props.key ?? spec.props.class}`;
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    return `${kind} ${counts.get(kind)}`;
  });
  const [wanted, kept] = [new Set(keys), new Map()];
  for (const node of Array.from(parent.childNodes)) {
    const key = drawn.get(node)?.key ?? "";
    if (wanted.has(key)) kept.set(key, node);
    else node.remove();
  }
  let next = parent.firstChild;
  specs.forEach((spec, index) => {
    const node = kept.get(keys[index]) ?? create(spec);
    update(node, spec, keys[index]);
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  });
}

/** @param {Child} child @returns {(Spec | string)[]} */
function flatten(child) {
  if (Array.isArray(child)) return child.flatMap(flatten);
  return child ? [child] : [];
}

/** @param {Spec | string} spec */
function create(spec) {
  if (typeof spec === "string") return document.createTextNode(spec);
  if (SVG_TAGS.has(spec.tag)) return document.createElementNS("http://www.w3.org/2000/svg", spec.tag);
  return document.createElement(spec.tag);
}

/** @param {Element} node @param {Spec | string} spec @param {string} key */
function update(node, spec, key) {
  const before = drawn.get(node)?.props ?? {};
  drawn.set(node, { key, props: typeof spec === "string" ? {} : spec.props });
  if (typeof spec === "string") {
    if (node.textContent !== spec) node.textContent = spec;
    return;
  }
  for (const name of Object.keys({ ...before, ...spec.props })) {
    const value = spec.props[name];
    if (name === "key" || value === before[name]) continue;
    if (name.startsWith("on")) Reflect.set(node, name, value ?? null);
    else if (value === false || value === null || value === undefined) node.removeAttribute(name);
    else node.setAttribute(name, value === true ? "" : String(value));
  }
  // A custom element looks after its own children.
  if (!spec.tag.includes("-")) patch(node, spec.children);
}
