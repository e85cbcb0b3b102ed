// Charts and the table with one entry for each cell. Each entry leads to that cell's page.
import { address, ampHours, cellLink, el, fixed, knownDigits, linked, panel, redraw, row, withError } from "./dom.js";

const CHARTS = [
  { title: "Cell voltage, V", key: "voltage_v", unit: "V", least: 0.003 },
  { title: "Cell state of charge, %", key: "soc_pct", sigma: "soc_sigma_pct", unit: "%", least: 0.5 },
  { title: "Cell capacity, Ah", key: "capacity_ah", sigma: "capacity_sigma_ah", unit: "Ah", least: 0.01 },
  { title: "Cell resistance, mΩ", key: "resistance_mohm", unit: "mΩ", least: 0.01 },
  { title: "At no load, against the usual cell, mV", key: "rest_deviation_mv", sigma: "rest_deviation_sigma_mv", unit: "mV", least: 1 },
  { title: "Resistance against the usual cell, mΩ", key: "resistance_deviation_mohm", sigma: "resistance_deviation_sigma_mohm", unit: "mΩ", least: 0.01 },
];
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
  // The whole of a cell's column is its link.
  const column = (pack, cell, words, ...marks) => el("svg:a", { href: address(pack, cell + 1) },
    el("title", {}, `Cell ${cell + 1}: ${words}`), el("rect", { class: "column", x: x(cell) - slot / 2, width: slot, y: 0, height }), marks);
  return { svg, x, y, bar, slot, column };
}

function dots(width, pack, named, { title, key, sigma, unit, least }) {
  const [values, sigmas] = [pack.cells[key], pack.cells[sigma]];
  const ends = values.flatMap((value, cell) => (value == null ? [] : [-2, 2].map((k) => value + k * (sigmas?.[cell] ?? 0))));
  if (!ends.length) return el("p", { class: "note" }, "Not known yet.");
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const pad = Math.max((high - low) * 0.1, least);
  const { svg, x, y, bar, slot, column } = frame(width, 140, values.length, low - pad, high + pad, title);
  const radius = Math.min(Math.max(slot / 2.5, 1.3), 4.5);
  const marks = values.map((value, cell) => column(pack, cell, value == null ? "no reading" : withError(value, sigmas?.[cell], unit),
    value == null ? bar("absent", cell, low - pad, high + pad) : [
      sigmas?.[cell] != null && bar("spread", cell, value - 2 * sigmas[cell], value + 2 * sigmas[cell]),
      el("circle", { class: "mark", cx: x(cell), cy: y(value), r: radius }),
    ]));
  svg.append(...marks, ...named.filter((number) => values[number - 1] != null).map((number) =>
    el("svg:a", { href: address(pack, number) }, el("circle", { class: "named", cx: x(number - 1), cy: y(values[number - 1]), r: 5 }))));
  return svg;
}

export function cellCharts() {
  const panels = CHARTS.map(({ title }) => panel(title, "cells"));
  const draw = (pack, named) => panels.forEach(({ body }, n) =>
    redraw(body, [pack.cells[CHARTS[n].key], pack.cells[CHARTS[n].sigma], named, body.clientWidth], () => dots(body.clientWidth, pack, named, CHARTS[n])));
  return { node: row(...panels), draw };
}

// Each cell from empty to full, lined up on "now". The string can use only the part that all share.
export function windows(width, pack, named) {
  const { cells } = pack;
  const held = cells.soc_pct.map((soc, cell) => (soc == null || !cells.capacity_ah[cell] ? null : (soc / 100) * cells.capacity_ah[cell]));
  const known = held.flatMap((value, cell) => (value == null ? [] : [cell]));
  if (!known.length || pack.soh_source === "assumed") return el("p", { class: "note" }, "Not known yet.");
  const room = held.map((value, cell) => cells.capacity_ah[cell] - value);
  const first = (values) => known.reduce((best, cell) => (values[cell] < values[best] ? cell : best));
  const most = (values) => Math.max(...known.map((cell) => values[cell]));
  const [emptiest, fullest, pad] = [first(held), first(room), 0.03 * Math.abs(most(cells.capacity_ah))];
  const { svg, y, bar, column } = frame(width, 230, held.length, -most(held) - pad, most(room) + pad, "Charge windows");
  for (const cell of known) {
    const words = `holds ${ampHours(held[cell])}, room for ${ampHours(room[cell])}`;
    const mark = named.includes(cell + 1) && bar("named", cell, -held[cell], 0, 3);
    svg.append(column(pack, cell, words, bar("room", cell, 0, room[cell]), bar("held", cell, -held[cell], 0), mark));
  }
  const [top, bottom] = [y(room[fullest]), y(-held[emptiest])];
  const band = (kind) => el("rect", { class: kind, x: LEFT, width: width - LEFT - 1, y: top, height: Math.max(bottom - top, 0) });
  svg.prepend(band("usable"));
  svg.append(band("edge"));
  const limiting = pack.limiting_cell ? ` Cell ${pack.limiting_cell} empties first.` : "";
  return [
    el("p", { class: "note" }, linked(pack, "Each bar is a cell: its charge below 0, its room above, in Ah. The pack stops when its first cell " +
      `does, so it can use only what lies between the green lines.${limiting}`)),
    svg,
  ];
}

// A narrow screen leaves out the `wide` columns, which each cell's own page has.
export function table(pack, named) {
  const { cells } = pack;
  const digits = (key, most) => knownDigits(Math.min(...cells[key].map((sigma) => sigma ?? Infinity)), most);
  const columns = [
    ["Module", "module", 0], ["Rank", "rank", 0], ["V", "voltage_v", 3], ["SOC %", "soc_pct", digits("soc_sigma_pct", 1)],
    ["Ah", "capacity_ah", digits("capacity_sigma_ah", 3)], ["mΩ", "resistance_mohm", 2, "wide"],
    ["At no load, mV", "rest_deviation_mv", 0, "wide"], ["To balance, take out Ah", "bleed_ah", pack.rated_ah < 10 ? 3 : 1, "wide"],
  ].filter(([, key]) => cells[key].some((value) => value != null) && (key !== "capacity_ah" || pack.soh_source !== "assumed"));
  return el("table", {},
    el("tr", {}, el("th", {}, "Cell"), columns.map(([name, , , kind]) => el("th", { class: kind ?? "" }, name))),
    cells.voltage_v.map((_, cell) => el("tr", { class: named.includes(cell + 1) ? "named" : "" },
      el("td", {}, cellLink(pack, cell + 1, `${cell + 1}${named.includes(cell + 1) ? " ◆" : ""}`)),
      columns.map(([, key, places, kind]) => el("td", { class: kind ?? "" }, fixed(cells[key][cell], places))))));
}
