import { dots, table, windows } from "./cells.js";
import { ampHours, day, duration, el, facts, fixed, panel, redraw, row, when } from "./dom.js";
import { pastSection } from "./past.js";
import { drawSummary, isDead } from "./summary.js";
import { drawLines } from "./trends.js";

const CHARTS = [
  { title: "Cell voltage, V", key: "voltage_v", digits: 3, unit: "V", least: 0.003 },
  { title: "Cell state of charge, %", key: "soc_pct", sigma: "soc_sigma_pct", digits: 1, unit: "%", least: 0.5 },
  { title: "Cell capacity, Ah", key: "capacity_ah", sigma: "capacity_sigma_ah", digits: 2, unit: "Ah", least: 0.01 },
  { title: "Cell resistance, mΩ", key: "resistance_mohm", digits: 2, unit: "mΩ", least: 0.01 },
];
const EVIDENCE = new Map([["self_discharge", "charge lost beside the others, %"], ["connection", "resistance gained, mΩ"]]);

const fadeWords = (pack) => `${fixed(pack.fade_pct, 1)} ± ${fixed(2 * pack.fade_sigma_pct, 1, "%")}`;

function health(pack) {
  const life = pack.remaining_life_days;
  const cell = (number) => (number == null ? "–" : `Cell ${number}`);
  return [
    el("p", { class: "answer" }, pack.words.answer.join(" ")),
    pack.words.advice.length > 0 && el("p", { class: "learning" }, pack.words.advice.join(" ")),
    facts([
      ["Last measured", when(pack.soh_measured_s) || "Not yet"],
      ["Charge stage", pack.charge_stage || "–"],
      ["Under its rating by", ampHours(pack.ageing_loss_ah)],
      ["Worn since first seen", pack.fade_pct == null ? "Not measured yet" : fadeWords(pack)],
      ["Lost to imbalance", ampHours(pack.imbalance_loss_ah)],
      ["Life to 80 %", !life ? "No trend yet" : life[1] ? `${duration(life[0] * 86400)} to ${duration(life[1] * 86400)}` : "Reached"],
      ["Empties first (amber)", cell(pack.dominant_cell)],
      ["Replace first", cell(pack.replace_cell)],
      ["Drifting", pack.drifting_cells?.length ? `Cell ${pack.drifting_cells.join(", ")}` : "None"],
    ]),
    pack.packs.length > 0 && facts(pack.packs.map(({ name, state }) => [name, state])),
    el("p", { class: "note" }, pack.words.plus_minus),
  ].filter(Boolean);
}

function drawEvidence(node, pack) {
  const shown = pack.findings.filter((finding) => finding.trend.length > 1 && EVIDENCE.has(finding.cause));
  node.hidden = !shown.length;
  redraw(node, [shown.map(({ cell, trend }) => [cell, trend]), node.clientWidth], () => shown.map((finding) => {
    const { card, body } = panel(`Cell ${finding.cell}: ${EVIDENCE.get(finding.cause)}`, "evidence");
    const times = finding.trend.map((_, n) => pack.time_s - finding.trend_s * (1 - n / (finding.trend.length - 1)));
    card.append(el("p", { class: "note" }, `Since about ${day(finding.since_s)}.`));
    requestAnimationFrame(() => drawLines(body, times, [{ colour: "--amber", values: finding.trend }]));
    return card;
  }));
}

function drawFade(node, pack) {
  const values = pack.fade_trend_pct ?? [];
  node.hidden = values.length < 2 || pack.fade_since_s == null;
  if (node.hidden) return;
  redraw(node, [values, node.clientWidth], () => {
    const { card, body } = panel("Capacity lost to wear, % of the rating", "fade");
    const times = values.map((_, n) => pack.fade_since_s + ((pack.time_s - pack.fade_since_s) * n) / (values.length - 1));
    card.append(el("p", { class: "note" }, `${fadeWords(pack)} since ${day(pack.fade_since_s)}.`));
    requestAnimationFrame(() => drawLines(body, times, [{ colour: "--blue", values }]));
    return [card];
  });
}

// Builds one pack's page, and returns the function that refreshes it.
export function detailPage(main, alone = false) {
  const summary = { card: el("section", { class: "card" }) };
  const [state, shared] = [panel("What the pack holds", "stack"), panel("Why the pack holds less than its cells", "cells stack")];
  const [charts, list] = [CHARTS.map(({ title }) => panel(title, "cells")), panel("Every cell", "cells scroll")];
  const [fade, evidence, past] = [el("div", { class: "halves" }), el("div", { class: "halves" }), pastSection()];
  const eachCell = el("div", {}, el("h3", { class: "part" }, "The cells now"), row(shared), row(...charts), row(list));
  main.replaceChildren(alone ? "" : el("a", { class: "back", href: "#" }, "← All packs"), row(summary, state), fade, evidence, past.node, eachCell);

  return ({ pack }) => {
    if (!pack) return redraw(summary.card, null, () => el("p", {}, "This pack has not been heard on the broker."));
    const live = (value, digits, unit) => fixed(isDead(pack) ? null : value, digits, unit);
    const { cells } = pack, dominant = pack.dominant_cell - 1;
    main.classList.toggle("gone", isDead(pack));
    drawSummary(summary.card, pack, [
      ["Voltage", live(pack.voltage_v, 1, "V")], ["Current", live(pack.current_a, 1, "A")],
      ["Temperature", live(pack.temperature_max_c, 0, "°C")], ["Charge limit", live(pack.charge_limit_30s_a, 0, "A")],
      ["Discharge limit", live(pack.discharge_limit_30s_a, 0, "A")], ["Cells, V", `${live(pack.cell_min_v, 2)}–${live(pack.cell_max_v, 2)}`],
    ]);
    state.body.replaceChildren(...health(pack));
    drawFade(fade, pack);
    drawEvidence(evidence, pack);
    past.follow(pack);
    eachCell.hidden = !cells.voltage_v?.length;
    if (eachCell.hidden) return;
    const drawn = [cells, dominant, main.clientWidth];
    redraw(shared.body, drawn, () => windows(shared.body.clientWidth, cells, dominant));
    redraw(list.body, drawn, () => table(cells, dominant));
    CHARTS.forEach((chart, n) =>
      redraw(charts[n].body, drawn, () => dots(charts[n].body.clientWidth, cells[chart.key], cells[chart.sigma], dominant, chart)));
  };
}
