// One cell's page: its advice, its figures and the evidence.
import { cellCharts } from "./cells.js";
import { address, ampHours, cellLink, el, facts, fixed, linked, mentions, panel, redraw, row, withError } from "./dom.js";
import { drawTrends, evidenceOf } from "./evidence.js";
import { pastSection } from "./past.js";
import { actionList } from "./summary.js";

function advice(pack, number) {
  const own = pack.actions.filter(({ cell, text }) => cell === number || mentions(text, number));
  const said = pack.words.answer.filter((sentence) => mentions(sentence, number));
  return [
    own.length ? actionList(pack, own) : el("p", {}, "No alarm or finding names this cell."),
    said.length > 0 && el("p", {}, linked(pack, said.join(" "))),
    el("p", { class: "note" }, pack.words.checked.join(" ")),
  ];
}

function figures(pack, number) {
  const of = (key) => pack.cells[key][number - 1];
  const isMeasured = pack.soh_source !== "assumed";
  return facts([
    ["Voltage", fixed(of("voltage_v"), 3, "V")],
    ["Charge", withError(of("soc_pct"), of("soc_sigma_pct"), "%", 1)],
    ["Rank, from the weakest", of("rank") ? `${of("rank")} of ${pack.cells_shown}` : "–"],
    ["Capacity", isMeasured ? withError(of("capacity_ah"), of("capacity_sigma_ah"), "Ah") : "Not measured yet"],
    ["Health", isMeasured ? withError(of("soh_pct"), of("soh_sigma_pct"), "%", 0) : "Not measured yet"],
    ["To balance, take out", ampHours(of("bleed_ah"))],
    ["At no load, against the usual cell", withError(of("rest_deviation_mv"), of("rest_deviation_sigma_mv"), "mV", 1)],
    ["Resistance, against the usual cell", withError(of("resistance_deviation_mohm"), of("resistance_deviation_sigma_mohm"), "mΩ")],
    ["Resistance at 25 °C", fixed(of("resistance_mohm"), 2, "mΩ")],
  ]);
}

export function cellPage(main, number) {
  const [way, heading] = [el("nav", { class: "top" }), el("h2", { class: "part" })];
  const [todo, known] = [panel("What to do", "stack"), panel("Its figures", "cells")];
  const [evidence, charts, past] = [el("div", { class: "halves" }), cellCharts(), pastSection(number)];
  const body = el("div", {}, row(todo, known), evidence, el("h3", { class: "part" }, "Among the others, in purple"), charts.node, past.node);
  main.replaceChildren(way, heading, body);

  return ({ pack }) => {
    body.hidden = !pack?.cells.voltage_v.length || !(number - 1 in pack.cells.voltage_v);
    const module = !body.hidden && pack.cells.module[number - 1];
    const title = body.hidden ? "This cell has not been heard on the broker." : `Cell ${number}${module ? `, in module ${module}` : ""}`;
    redraw(heading, title, () => title);
    if (!pack) return;
    redraw(way, [pack.name, pack.cells_shown], () => [
      el("a", { class: "back", href: address(pack) }, `← ${pack.name || pack.id}`),
      el("span", { class: "neighbours" }, [number - 1, number + 1].filter((cell) => cell >= 1 && cell <= pack.cells_shown).map((cell) => cellLink(pack, cell))),
    ]);
    if (body.hidden) return;
    redraw(todo.body, [pack.actions, pack.words], () => advice(pack, number));
    redraw(known.body, [pack.cells, pack.soh_source], () => figures(pack, number));
    drawTrends(evidence, pack, evidenceOf(pack.findings.filter(({ cell }) => cell === number)));
    charts.draw(pack, [number]);
    past.follow(pack, number);
  };
}
