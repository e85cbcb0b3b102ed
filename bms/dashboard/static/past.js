// A pack's history over a chosen range.
import { ask, day, el, panel, redraw, row, when } from "./dom.js";
import { drawLines } from "./trends.js";

const RANGES = ["hour", "day", "week", "month", "year", "all"];
const banded = (colour, values, sigmas, most = Infinity) => ({
  colour, values, band: [2, -2].map((k) => values.map((value, n) => (value == null ? null : Math.min(Math.max(value + k * sigmas[n], 0), most)))),
});
const TRENDS = [
  ["State of charge, %", (t) => [banded("--green", t.soc_pct, t.soc_sigma_pct, 100)]],
  ["Pack capacity, Ah", (t) => [banded("--blue", t.capacity_ah, t.capacity_sigma_ah)]],
  ["Power, kW", (t) => [{ colour: "--blue", values: t.power_w.map((w) => (w == null ? null : w / 1000)) }]],
  ["Highest and lowest cell, V", (t) => [{ colour: "--blue", values: t.cell_max_v }, { colour: "--amber", values: t.cell_min_v }]],
];
const BY_CELL = [["Each cell's capacity, Ah", "capacity_ah"], ["Each cell's resistance, mΩ", "resistance_mohm"]];

function drawCells(node, times, lines, chosen) {
  const others = Object.entries(lines ?? {}).filter(([cell]) => Number(cell) !== chosen);
  drawLines(node, times, [
    ...others.map(([, values]) => ({ colour: "--faint", width: 1, values })),
    ...(lines?.[chosen] ? [{ colour: "--amber", width: 2.2, values: lines[chosen] }] : []),
  ]);
}

export function pastSection() {
  let pack, asked, range = RANGES.includes(sessionStorage.range) ? sessionStorage.range : "all";
  const buttons = RANGES.map((name) => el("button", { type: "button", value: name }, name[0].toUpperCase() + name.slice(1)));
  const links = ["trends", "cells", "events", "findings"].map((what) => el("a", { download: "" }, what));
  const choice = el("select", { "aria-label": "The cell to pick out" });
  const [trends, byCell] = [TRENDS, BY_CELL].map((charts) => charts.map(([title]) => panel(title, "trend")));
  const [events, cleared] = [panel("Events", "scroll"), panel("Findings that have cleared", "scroll")];
  const eachCell = el("div", {}, el("label", { class: "tools note" }, "In amber:", choice), row(...byCell));
  const node = el("div", {},
    el("div", { class: "tools" }, el("div", { class: "ranges" }, buttons), el("span", { class: "note exports" }, "CSV:", links)),
    row(...trends), eachCell, row(events, cleared));

  async function load() {
    const query = new URLSearchParams({ id: pack.id, range, cell: choice.value });
    const mine = (asked = { time_s: pack.time_s, events: pack.event_count, width: node.clientWidth, at: Date.now() });
    for (const button of buttons) button.setAttribute("aria-pressed", button.value === range);
    for (const link of links) link.href = `api/${link.textContent}.csv?${query}`;
    const past = await ask(`api/past?${query}`);
    if (!past || mine !== asked) return;
    TRENDS.forEach(([, pick], n) => drawLines(trends[n].body, past.trends.time_s, pick(past.trends)));
    eachCell.hidden = !past.cells.time_s.length;
    if (!eachCell.hidden) BY_CELL.forEach(([, key], n) => drawCells(byCell[n].body, past.cells.time_s, past.cells[key], Number(choice.value)));
    const listed = (items, line) => (items.length ? items.toReversed().map(line) : el("p", { class: "note" }, "None in this range."));
    redraw(events.body, past.events, () => listed(past.events, (one) => el("p", { class: "event" }, el("time", {}, when(one.time_s)), one.text)));
    redraw(cleared.body, past.cleared, () => listed(past.cleared, (one) =>
      el("p", { class: "event" }, el("time", {}, `${day(one.since_s)} to ${day(one.cleared_s)}`), one.text)));
    node.dataset.range = range;
    node.span_s = (past.trends.time_s.at(-1) - past.trends.time_s[0]) || 0;
  }

  for (const button of buttons) button.onclick = () => pack && load((sessionStorage.range = range = button.value));
  choice.onchange = () => load((choice.picked = true));

  function follow(now) {
    pack = now;
    const sizes = pack.cells.capacity_ah ?? [];
    redraw(choice, sizes.length, () => sizes.map((_, cell) => el("option", { value: cell + 1 }, `Cell ${cell + 1}`)));
    if (!choice.picked) choice.value = pack.replace_cell ?? pack.dominant_cell ?? 1;
    // Again when there is a pixel's worth of news
    const moved = Math.abs(pack.time_s - asked?.time_s) > (node.span_s ?? 0) / 500;
    if (!asked || moved || asked.events !== pack.event_count || asked.width !== node.clientWidth || Date.now() > asked.at + 60000) load();
  }
  return { node, follow };
}
