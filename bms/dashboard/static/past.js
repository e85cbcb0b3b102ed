// A pack's history over a chosen range.
import { ask, cellLink, day, el, linked, mentions, panel, redraw, row, when } from "./dom.js";
import { drawLines } from "./trends.js";

const RANGES = ["hour", "day", "week", "month", "year", "all"];
const banded = (colour, values, sigmas, most = Infinity) => ({
  colour, values, band: [2, -2].map((k) => values.map((value, n) => (value == null ? null : Math.min(Math.max(value + k * sigmas[n], 0), most)))),
});
const TRENDS = [
  ["State of charge, %", (t) => [banded("--green", t.soc_pct, t.soc_sigma_pct, 100)]],
  ["Pack capacity, Ah", (t) => [banded("--blue", t.capacity_ah, t.capacity_sigma_ah)]],
  ["Power, kW", (t) => [{ colour: "--blue", values: t.power_w.map((w) => (w == null ? null : w / 1000)) }]],
  ["Highest and lowest cell, V", (t) => [{ colour: "--blue", values: t.cell_max_v }, { colour: "--soft", values: t.cell_min_v }]],
];
const BY_CELL = [["Each cell's capacity, Ah", "capacity_ah"], ["Each cell's resistance, mΩ", "resistance_mohm"]];

function drawCells(node, pack, times, lines, chosen) {
  const line = (cell, colour, width) => ({ colour, width, values: lines[cell], key: cell, label: () => cellLink(pack, Number(cell)) });
  const others = Object.keys(lines ?? {}).filter((cell) => Number(cell) !== chosen);
  drawLines(node, times, [...others.map((cell) => line(cell, "--faint", 1)), ...(lines?.[chosen] ? [line(chosen, "--purple", 2.2)] : [])]);
}

function eventList(pack, events) {
  const line = (one) => el("p", { class: "event" }, el("time", {}, when(one.time_s)), linked(pack, one.text));
  const [notable, routine] = [false, true].map((kind) => events.filter((one) => one.routine === kind).toReversed());
  return [
    el("div", {}, notable.length ? notable.map(line) : el("p", { class: "note" }, "Nothing of note in this range.")),
    routine.length > 0 && el("details", {}, el("summary", {}, `Rests and single measurements (${routine.length})`), routine.map(line)),
  ];
}

// With `only`, it is of that cell.
export function pastSection(only) {
  let pack, chosen, asked, range = RANGES.includes(sessionStorage.range) ? sessionStorage.range : "all";
  const buttons = RANGES.map((name) => el("button", { type: "button", value: name }, name[0].toUpperCase() + name.slice(1)));
  const links = ["trends", "cells", "events", "findings"].map((what) => el("a", { download: "" }, what));
  const ofPack = only ? [] : TRENDS;
  const [trends, byCell] = [ofPack, BY_CELL].map((charts) => charts.map(([title]) => panel(title, "trend")));
  const [events, cleared] = [panel("Events", "scroll"), panel("Findings that have cleared", "scroll")];
  const key = el("p", { class: "tools note" });
  const eachCell = el("div", {}, key, row(...byCell));
  const node = el("div", {},
    el("div", { class: "tools" }, el("div", { class: "ranges" }, buttons), el("span", { class: "note exports" }, "CSV:", links)),
    row(...trends), eachCell, row(events, cleared));
  const own = (items) => items.filter(({ text }) => !only || mentions(text, only));

  async function load() {
    const query = new URLSearchParams({ id: pack.id, range, cell: chosen ?? 0 });
    const mine = (asked = { time_s: pack.time_s, news: news(), at: Date.now() });
    for (const button of buttons) button.setAttribute("aria-pressed", button.value === range);
    for (const link of links) link.href = `api/${link.textContent}.csv?${query}`;
    const past = await ask(`api/past?${query}`);
    if (!past || mine !== asked) return;
    ofPack.forEach(([, pick], n) => drawLines(trends[n].body, past.trends.time_s, pick(past.trends)));
    eachCell.hidden = !past.cells.time_s.length;
    if (!eachCell.hidden) BY_CELL.forEach(([, name], n) => drawCells(byCell[n].body, pack, past.cells.time_s, past.cells[name], chosen));
    redraw(key, asked.news, () => el("span", {}, linked(pack, `Each cell has one point a day.${chosen ? ` Cell ${chosen} is in purple.` : ""}`)));
    redraw(events.body, [past.events, pack.cells_shown], () => eventList(pack, own(past.events)));
    redraw(cleared.body, [past.cleared, pack.cells_shown], () => (!own(past.cleared).length ? el("p", { class: "note" }, "None in this range.")
      : own(past.cleared).toReversed().map((one) => el("p", { class: "event" }, el("time", {}, `${day(one.since_s)} to ${day(one.cleared_s)}`), linked(pack, one.text)))));
    node.dataset.range = range;
    node.span_s = (past.trends.time_s.at(-1) - past.trends.time_s[0]) || 0;
  }

  const news = () => [pack.event_count, pack.cells_shown, chosen, node.clientWidth].join();
  for (const button of buttons) button.onclick = () => pack && load((sessionStorage.range = range = button.value));

  function follow(now, cell) {
    [pack, chosen] = [now, cell];
    // Again when there is a pixel's worth of news
    const moved = Math.abs(pack.time_s - asked?.time_s) > (node.span_s ?? 0) / 500;
    if (!asked || moved || asked.news !== news() || Date.now() > asked.at + 60000) load();
  }
  return { node, follow };
}
