// Everything reaches the page as a text node or an attribute, never as markup.
const SVG = new Set(["svg", "g", "rect", "line", "text", "circle", "title", "svg:a"]);

export function el(tag, attributes = {}, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag.replace("svg:", "")) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(node.style, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat(3).filter((child) => child != null && child !== false));
  return node;
}

export const fixed = (value, digits, unit = "") => (value == null ? "–" : `${(Number(value.toFixed(digits)) + 0).toFixed(digits)}${unit && ` ${unit}`}`);

// To no more digits than are known. The error bar is two sigmas.
export const knownDigits = (sigma, most) => Math.min(Math.max(-Math.floor(Math.log10((2 * sigma) / 2.5)), 0), most);

export function withError(value, sigma, unit, most = 3) {
  if (value == null || sigma == null) return fixed(value, most, unit);
  const digits = knownDigits(sigma, most);
  return `${fixed(value, digits)} ±\u00a0${fixed(Math.max(2 * sigma, 10 ** -digits), digits, unit)}`;
}

export const ampHours = (value) => fixed(value, Math.abs(value) < 10 ? 2 : 1, "Ah");

export const address = (pack, cell) => `#${new URLSearchParams(cell ? { pack: pack.id, cell } : { pack: pack.id })}`;

export const cellLink = (pack, cell, text = `Cell ${cell}`) =>
  cell >= 1 && cell <= pack.cells_shown ? el("a", { class: "cell", href: address(pack, cell) }, text) : text;

export const mentions = (text, cell) => new RegExp(`\\b[Cc]ell ${cell}\\b`).test(text);

// The text, with a link on every mention of a cell
export const linked = (pack, text) => text.split(/(\b[Cc]ell \d+)/).map((part, n) => (n % 2 ? cellLink(pack, Number(part.slice(5)), part) : part));

export const power = (watts) => (Math.abs(watts) >= 1000 ? fixed(watts / 1000, 1, "kW") : fixed(watts, 0, "W"));

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 90) return `${Math.round(seconds)} s`;
  const minutes = Math.round(seconds / 60);
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 48 * 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  const days = seconds / 86400;
  return days < 730 ? `${Math.round(days)} days` : `${(days / 365).toFixed(1)} years`;
}

export const facts = (pairs) =>
  el("dl", {}, pairs.map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value))));

// Changes only what differs, so that a selection, the focus and an open fold all outlast a refresh.
function patch(parent, wanted) {
  const present = [...parent.childNodes];
  wanted.forEach((node, n) => {
    const old = present[n];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (node.nodeType === Node.TEXT_NODE) old.data === node.data || (old.data = node.data);
    else if (!old.isEqualNode(node)) {
      for (const { name } of [...old.attributes]) if (name !== "open" && !node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) {
        if (name === "style") old.style.cssText = value;
        else if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      }
      patch(old, [...node.childNodes]);
    }
  });
  for (const old of present.slice(wanted.length)) old.remove();
}

// Draws only when the data has changed, which keeps 500 cards smooth.
export function redraw(node, data, draw) {
  const key = JSON.stringify(data);
  if (node.drawn !== key) patch(node, [...el("div", {}, draw()).childNodes]);
  node.drawn = key;
}

export const ask = (url) => fetch(url, { signal: AbortSignal.timeout(4000) }).then((reply) => reply.json()).catch(() => null);
export const when = (seconds) => (seconds == null ? "" : new Date(seconds * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }));
export const day = (seconds) => (seconds == null ? "" : new Date(seconds * 1000).toLocaleDateString([], { dateStyle: "medium" }));

export function panel(title, kind = "") {
  const body = el("div", { class: kind });
  return { body, card: el("section", { class: "card" }, el("h3", {}, title), body) };
}

export const row = (...panels) => el("div", { class: "halves" }, panels.map((one) => one.card));
