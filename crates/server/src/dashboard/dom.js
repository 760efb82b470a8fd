// A minimal virtual DOM: `h` describes an element as data, and `patch` changes the page to match. Every string
// becomes a text node. Elements that stay are reused, so they keep their focus, selection and scroll position.

/**
 * @typedef {Record<string, string | number | boolean | null | undefined | ((event: Event) => unknown)>} Props
 * @typedef {{tag: string, props: Props, children: Child[]}} VNode
 * @typedef {VNode | string | false | null | undefined | Children} Child
 * @typedef {Child[]} Children
 */

const SVG_TAGS = new Set(["svg", "path", "line"]);
/** The key and the props that each node was last rendered with. @type {WeakMap<Node, {key: string, props: Props}>} */
const rendered = new WeakMap();

/**
 * @param {string} selector A tag and its classes, such as `p.note`.
 * @param {Props} [props] Attributes, handlers such as `onclick`, and a `key` that is unique among siblings.
 * @param {Child[]} children
 * @returns {VNode}
 */
export function h(selector, props = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  return { tag, props: { class: classes.join(" ") || null, ...props }, children };
}

/** Makes the children of `parent` match `content`. @param {Element} parent @param {Child} content */
export function patch(parent, content) {
  const vnodes = flatten(content);
  /** @type {Map<string, number>} */
  const counts = new Map();
  const keys = vnodes.map((vnode) => {
    const kind = typeof vnode === "string" ? "" : `${vnode.tag} ${vnode.props.key ?? vnode.props.class}`;
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    return `${kind} ${counts.get(kind)}`;
  });
  const wanted = new Set(keys);
  const reusable = new Map();
  for (const node of Array.from(parent.childNodes)) {
    const key = rendered.get(node)?.key ?? "";
    if (wanted.has(key)) reusable.set(key, node);
    else node.remove();
  }
  let next = parent.firstChild;
  vnodes.forEach((vnode, index) => {
    const node = reusable.get(keys[index]) ?? create(vnode);
    update(node, vnode, keys[index]);
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  });
}

/** @param {Child} child @returns {(VNode | string)[]} */
function flatten(child) {
  if (Array.isArray(child)) return child.flatMap(flatten);
  return child ? [child] : [];
}

/** @param {VNode | string} vnode */
function create(vnode) {
  if (typeof vnode === "string") return document.createTextNode(vnode);
  if (SVG_TAGS.has(vnode.tag)) return document.createElementNS("http://www.w3.org/2000/svg", vnode.tag);
  return document.createElement(vnode.tag);
}

/** @param {Element} node @param {VNode | string} vnode @param {string} key */
function update(node, vnode, key) {
  const before = rendered.get(node)?.props ?? {};
  rendered.set(node, { key, props: typeof vnode === "string" ? {} : vnode.props });
  if (typeof vnode === "string") {
    if (node.textContent !== vnode) node.textContent = vnode;
    return;
  }
  for (const name of Object.keys({ ...before, ...vnode.props })) {
    const value = vnode.props[name];
    if (name === "key" || value === before[name]) continue;
    if (name.startsWith("on")) Reflect.set(node, name, value ?? null);
    else if (value === false || value === null || value === undefined) node.removeAttribute(name);
    else node.setAttribute(name, value === true ? "" : String(value));
  }
  // A custom element manages its own children.
  if (!vnode.tag.includes("-")) patch(node, vnode.children);
}
