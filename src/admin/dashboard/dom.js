// Builds elements. Strings only ever become text nodes, never markup.

/** @type {<T extends Element>(id: string, type: new () => T) => T} */
export const byId = (id, type) => {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`#${id} is missing`);
  return found;
};

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function html(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.append(...children);
  return element;
}

/** Leaves equal text alone, and with it a selection. @param {Node} node @param {string} text */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** @param {number} share */
export function percent(share) {
  return `${(share * 100).toFixed(share > 0 && share < 0.01 ? 2 : 1)}%`;
}

/** @type {Map<string, number>} */
const hues = new Map();

/** Each new name gets the hue a golden angle on, far from its neighbours'. @param {?string} name */
export function colour(name) {
  if (name === null) return "gray";
  if (!hues.has(name)) hues.set(name, (255 + hues.size * 137.508) % 360);
  return `oklch(0.74 0.125 ${hues.get(name)})`;
}

/** An upstream's name with its colour. @param {?string} name */
export function tag(name) {
  const swatch = html("span", "swatch");
  swatch.style.background = colour(name);
  return html("span", "tag", swatch, name ?? "nobody");
}
