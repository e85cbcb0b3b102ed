import { ampHours, el, fixed } from "./dom.js";

const LEFT = 46, TOP = 8, BOTTOM = 20;

// Axes for one value a cell. Returns the picture, and the scales to draw into it.
function frame(width, height, count, low, high, label) {
  const slot = (width - LEFT) / count;
  const x = (cell) => LEFT + slot * (cell + 0.5);
  const y = (value) => TOP + ((high - value) / (high - low)) * (height - TOP - BOTTOM);
  const rough = (high - low) / 5, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const digits = Math.min(Math.max(-Math.floor(Math.log10(step)), 0), 6);
  const svg = el("svg", { class: "chart", viewBox: `0 0 ${width} ${height}`, height, role: "img", "aria-label": label });
  for (let n = 0, tick = Math.ceil(low / step); n < 8 && tick * step <= high; n++, tick++) {
    svg.append(el("line", { class: "rule", x1: LEFT, x2: width, y1: y(tick * step), y2: y(tick * step) }),
      el("text", { x: LEFT - 6, y: y(tick * step) + 4, "text-anchor": "end" }, (tick * step).toFixed(digits)));
  }
  const every = [1, 2, 5, 10, 20, 50, 100, 200, 500].find((n) => n * slot >= (count < 100 ? 26 : 40)) ?? 1000;
  for (let cell = every; cell <= count; cell += every) {
    svg.append(el("text", { x: Math.min(x(cell - 1), width - 11), y: height - 4, "text-anchor": "middle" }, String(cell)));
  }
  const thick = Math.min(slot * (slot > 4 ? 0.7 : 1), 44);
  const bar = (kind, cell, from, to, least = 0) => {
    const across = Math.max(thick, least);
    return el("rect", { class: kind, x: x(cell) - across / 2, width: across, y: y(to), height: Math.max(y(from) - y(to), 0) });
  };
  return { svg, x, y, bar, slot };
}

export function dots(width, values, sigmas, dominant, { title, digits, unit, least }) {
  const ends = values.flatMap((value, cell) => (value == null ? [] : [-2, 2].map((k) => value + k * (sigmas?.[cell] ?? 0))));
  if (!ends.length) return el("p", { class: "note" }, "Not known yet.");
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const pad = Math.max((high - low) * 0.1, least);
  const { svg, x, y, bar, slot } = frame(width, 140, values.length, low - pad, high + pad, title);
  const radius = Math.min(Math.max(slot / 2.5, 1.3), 4.5);
  const marks = values.map((value, cell) => el("g", {},
    el("title", {}, `Cell ${cell + 1}: ${value == null ? "no reading" : fixed(value, digits, unit)}`),
    value == null ? bar("absent", cell, low - pad, high + pad) : [
      sigmas?.[cell] != null && bar("spread", cell, value - 2 * sigmas[cell], value + 2 * sigmas[cell]),
      el("circle", { class: cell === dominant ? "dominant" : "mark", cx: x(cell), cy: y(value), r: cell === dominant ? 5 : radius }),
    ]));
  svg.append(...marks, ...(marks[dominant] ? [marks[dominant]] : []));
  return svg;
}

// Each cell from empty to full, lined up on "now". The string can use only the part that all share.
export function windows(width, cells, dominant) {
  const held = cells.soc_pct.map((soc, cell) => (soc == null || !cells.capacity_ah[cell] ? null : (soc / 100) * cells.capacity_ah[cell]));
  const known = held.flatMap((value, cell) => (value == null ? [] : [cell]));
  if (!known.length) return el("p", { class: "note" }, "Not known yet.");
  const room = held.map((value, cell) => cells.capacity_ah[cell] - value);
  const first = (values) => known.reduce((best, cell) => (values[cell] < values[best] ? cell : best));
  const most = (values) => Math.max(...known.map((cell) => values[cell]));
  const [emptiest, fullest, pad] = [first(held), first(room), 0.03 * Math.abs(most(cells.capacity_ah))];
  const { svg, y, bar } = frame(width, 230, held.length, -most(held) - pad, most(room) + pad, "Charge windows");
  for (const cell of known) {
    svg.append(el("g", {}, el("title", {}, `Cell ${cell + 1}: holds ${ampHours(held[cell])}, room for ${ampHours(room[cell])}`),
      bar("room", cell, 0, room[cell]), bar("held", cell, -held[cell], 0)));
  }
  if (held[dominant] != null) svg.append(bar("dominant", dominant, -held[dominant], 0, 3));
  const [top, bottom] = [y(room[fullest]), y(-held[emptiest])];
  const band = (kind) => el("rect", { class: kind, x: LEFT, width: width - LEFT - 1, y: top, height: Math.max(bottom - top, 0) });
  svg.prepend(band("usable"));
  svg.append(band("edge"));
  const named = held[dominant] == null ? emptiest : dominant; // among near-equal cells, the pack's choice stands
  return [
    el("p", { class: "note" }, `Each bar is a cell: its charge below 0, its room above, in Ah. Cell ${named + 1} empties first ` +
      `and cell ${fullest + 1} fills first, so the pack can use only what lies between the green lines.`),
    svg,
  ];
}

export function table(cells, dominant) {
  const columns = [["V", "voltage_v", 3], ["SOC %", "soc_pct", 1], ["Ah", "capacity_ah", 2], ["mΩ", "resistance_mohm", 2], ["Bleed Ah", "bleed_ah", 2]];
  return el("table", {},
    el("tr", {}, el("th", {}, "Cell"), columns.map(([name]) => el("th", {}, name))),
    cells.voltage_v.map((_, cell) => el("tr", { class: cell === dominant ? "dominant" : "" },
      el("td", {}, `${cell + 1}${cell === dominant ? " ◆" : ""}`),
      columns.map(([, key, digits]) => el("td", {}, fixed(cells[key][cell], digits))))));
}
