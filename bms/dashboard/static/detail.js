// One pack's page.
import { cellCharts, table, windows } from "./cells.js";
import { duration, el, facts, fixed, linked, panel, redraw, row, when, withError, day } from "./dom.js";
import { drawTrends, evidenceOf } from "./evidence.js";
import { pastSection } from "./past.js";
import { drawSummary, isDead } from "./summary.js";

const END_OF_LIFE_PCT = 80;
const fadeWords = (pack) => withError(pack.fade_pct, pack.fade_sigma_pct, "%", 1);

function lifeWords(pack) {
  const life = pack.remaining_life_days;
  if (life) return life[1] ? `${duration(life[0] * 86400)} to ${duration(life[1] * 86400)}` : "Reached";
  if (pack.soh_source === "assumed" || pack.soh_pct == null) return "Not measured yet";
  if (pack.soh_pct + 2 * pack.soh_sigma_pct <= END_OF_LIFE_PCT) return "Reached";
  return pack.soh_pct <= END_OF_LIFE_PCT ? "May be reached" : "No trend yet";
}

function health(pack) {
  const paragraph = (kind, sentences) => el("p", { class: kind, ...(sentences.length ? {} : { hidden: "" }) }, linked(pack, sentences.join(" ")));
  return [
    paragraph("answer", pack.words.answer),
    paragraph("learning", pack.words.advice),
    paragraph("note", pack.words.checked),
    facts([
      ["Last measured", when(pack.soh_measured_s) || "Not yet"],
      ["Charge stage", pack.charge_stage || "–"],
      ["Worn since first seen", pack.fade_pct == null ? "Not measured yet" : fadeWords(pack)],
      ["Lost to imbalance", withError(pack.imbalance_loss_ah, pack.imbalance_loss_sigma_ah, "Ah", 2)],
      ["Life to 80 %", lifeWords(pack)],
    ]),
    pack.packs.length > 0 && facts(pack.packs.map(({ name, state }) => [name, state])),
    el("p", { class: "note" }, pack.words.plus_minus),
  ];
}

const fadeOf = (pack) => (pack.fade_trend_pct.length < 2 || pack.fade_since_s == null ? [] : [{
  kind: "fade", title: "Capacity lost to wear, % of the rating",
  values: pack.fade_trend_pct, span_s: pack.time_s - pack.fade_since_s, note: `${fadeWords(pack)} since ${day(pack.fade_since_s)}.`,
}]);

// Builds the page, and returns the function that refreshes it.
export function detailPage(main, alone = false) {
  const summary = { card: el("section", { class: "card" }) };
  const [state, shared] = [panel("What the pack holds", "stack"), panel("Why the pack holds less than its cells", "cells stack")];
  const [charts, list, compared] = [cellCharts(), panel("Every cell", "cells scroll"), el("p", { class: "note" })];
  const [trends, past] = [el("div", { class: "halves" }), pastSection()];
  list.body.before(compared);
  const eachCell = el("div", {}, el("h3", { class: "part" }, "The cells now"), row(shared), charts.node, row(list));
  main.replaceChildren(alone ? "" : el("a", { class: "back", href: "#" }, "← All packs"), row(summary, state), trends, past.node, eachCell);

  return ({ pack }) => {
    if (!pack) return redraw(summary.card, null, () => el("p", {}, "This pack has not been heard on the broker."));
    const live = (value, digits, unit) => fixed(isDead(pack) ? null : value, digits, unit);
    const named = [...new Set([...pack.actions.map(({ cell }) => cell), pack.limiting_cell, pack.replace_cell].filter(Boolean))];
    drawSummary(summary.card, pack, [
      ["Voltage", live(pack.voltage_v, 1, "V")], ["Current", live(pack.current_a, 1, "A")],
      ["Temperature", live(pack.temperature_max_c, 0, "°C")], ["Charge limit", live(pack.charge_limit_30s_a, 0, "A")],
      ["Discharge limit", live(pack.discharge_limit_30s_a, 0, "A")], ["Cells, V", `${live(pack.cell_min_v, 2)}–${live(pack.cell_max_v, 2)}`],
    ]);
    redraw(state.body, pack, () => health(pack));
    drawTrends(trends, pack, [...fadeOf(pack), ...evidenceOf(pack.findings)]);
    past.follow(pack, named[0]);
    eachCell.hidden = !pack.cells_shown;
    if (eachCell.hidden) return;
    const drawn = [pack.cells, named, main.clientWidth];
    redraw(shared.body, drawn, () => windows(shared.body.clientWidth, pack, named));
    redraw(list.body, drawn, () => table(pack, named));
    redraw(compared, drawn, () => linked(pack, `${pack.words.compared.join(" ")}${named.length ? " Purple and ◆ mark the cells that are named above." : ""}`));
    charts.draw(pack, named);
  };
}
