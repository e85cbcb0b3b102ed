import { dots, table, windows } from "./cells.js";
import { ampHours, duration, el, facts, fixed, redraw } from "./dom.js";
import { drawSummary, isDead } from "./summary.js";
import { TRENDS, drawTrend } from "./trends.js";

const CHARTS = [
  { title: "Cell voltage, V", key: "voltage_v", digits: 3, unit: "V", least: 0.003 },
  { title: "Cell state of charge, %", key: "soc_pct", sigma: "soc_sigma_pct", digits: 1, unit: "%", least: 0.5 },
  { title: "Cell capacity, Ah", key: "capacity_ah", sigma: "capacity_sigma_ah", digits: 2, unit: "Ah", least: 0.01 },
  { title: "Cell resistance, mΩ", key: "resistance_mohm", digits: 2, unit: "mΩ", least: 0.01 },
];
const SOURCES = new Map([["two_point", "rests"], ["dtw", "a charge"], ["discharge_fit", "a discharge"],
  ["voltage_drop", "a discharge"], ["curve_match", "a discharge"]]);
const when = (seconds) => (seconds == null ? "" : new Date(seconds * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }));

function health(pack) {
  const life = pack.remaining_life_days;
  const cell = (number) => (number == null ? "–" : `Cell ${number}`);
  return [
    el("p", { class: "note" }, SOURCES.has(pack.soh_source)
      ? `Measured from ${SOURCES.get(pack.soh_source)}, ${when(pack.soh_measured_s)}.`
      : "Assumed from the rating. Two rests well apart in charge, or a long charge, will measure it."),
    facts([
      ["Capacity", pack.capacity_ah == null ? "–" : `${ampHours(pack.capacity_ah)} ±\u00a0${fixed(2 * pack.capacity_sigma_ah, 1)}`],
      ["Rated", ampHours(pack.rated_ah)],
      ["Energy left", fixed(pack.remaining_kwh, 2, "kWh")],
      ["Lost to ageing", ampHours(pack.ageing_loss_ah)],
      ["Lost to imbalance", ampHours(pack.imbalance_loss_ah)],
      ["Life to 80 %", !life ? "No trend yet" : life[1] ? `${duration(life[0] * 86400)} to ${duration(life[1] * 86400)}` : "Reached"],
      ["Dominant (amber)", cell(pack.dominant_cell)],
      ["Replace first", cell(pack.replace_cell)],
      ["Drifting", pack.drifting_cells?.length ? `Cell ${pack.drifting_cells.join(", ")}` : "None"],
    ]),
  ];
}

// Builds one pack's page, and returns the function that refreshes it.
export function detailPage(main) {
  const panel = (title, kind = "") => {
    const body = el("div", { class: kind });
    return { body, card: el("section", { class: "card" }, el("h3", {}, title), body) };
  };
  const row = (...panels) => el("div", { class: "halves" }, panels.map((one) => one.card));
  const summary = { card: el("section", { class: "card" }) };
  const [state, shared] = [panel("Health", "stack"), panel("Why the pack holds less than its cells", "cells stack")];
  const [charts, trends] = [CHARTS.map(({ title }) => panel(title, "cells")), TRENDS.map(({ title }) => panel(title))];
  const [list, events] = [panel("Every cell", "cells scroll"), panel("Events", "scroll")];
  main.replaceChildren(el("a", { class: "back", href: "#" }, "← All packs"),
    row(summary, state), row(shared), row(...charts), row(...trends), row(list, events));

  return ({ pack }) => {
    if (!pack) return redraw(summary.card, null, () => el("p", {}, "This pack has not been heard on the broker."));
    const live = (value, digits, unit) => fixed(isDead(pack) ? null : value, digits, unit);
    const { cells } = pack, dominant = pack.dominant_cell - 1;
    main.classList.toggle("gone", isDead(pack));
    drawSummary(summary.card, pack, [
      ["Voltage", live(pack.voltage_v, 1, "V")], ["Current", live(pack.current_a, 1, "A")],
      ["Temperature", live(pack.temperature_max_c, 0, "°C")], ["Charge limit", live(pack.charge_limit_30s_a, 0, "A")],
      ["Discharge limit", live(pack.discharge_limit_30s_a, 0, "A")], ["Cells seen", `${pack.cells_seen ?? "–"} of ${pack.cell_count ?? "–"}`],
    ]);
    state.body.replaceChildren(...health(pack));
    if (cells.voltage_v) {
      const drawn = [cells, dominant, main.clientWidth];
      redraw(shared.body, drawn, () => windows(shared.body.clientWidth, cells, dominant));
      redraw(list.body, drawn, () => table(cells, dominant));
      CHARTS.forEach((chart, n) =>
        redraw(charts[n].body, drawn, () => dots(charts[n].body.clientWidth, cells[chart.key], cells[chart.sigma], dominant, chart)));
    }
    TRENDS.forEach((trend, n) => drawTrend(trends[n].body, trend, pack.trends));
    redraw(events.body, pack.events, () => (pack.events.length
      ? pack.events.toReversed().map((event) => el("p", { class: "event" }, el("time", {}, when(event.time_s)), event.text))
      : el("p", { class: "note" }, "None since the dashboard started.")));
  };
}
