// Everything reaches the page as a text node or an attribute, never as markup.
const SVG = new Set(["svg", "g", "rect", "line", "text", "circle", "title"]);

export function el(tag, attributes = {}, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(node.style, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child != null && child !== false));
  return node;
}

export const fixed = (value, digits, unit = "") => (value == null ? "–" : `${value.toFixed(digits)}${unit && ` ${unit}`}`);

export const ampHours = (value) => fixed(value, Math.abs(value) < 10 ? 2 : 1, "Ah");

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

// Redraws only when the data has changed, which keeps scrolling, hovering and a hundred cards smooth.
export function redraw(node, data, draw) {
  const key = JSON.stringify(data);
  if (node.drawn !== key) node.replaceChildren(...[draw()].flat(2).filter(Boolean));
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
