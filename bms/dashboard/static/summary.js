import { duration, el, facts, fixed, power, redraw } from "./dom.js";

const LABELS = { ok: "OK", degraded: "Cells missing", starting: "Starting", stale: "Stale", offline: "Offline" };
const clamp = (percent) => Math.min(Math.max(percent, 0), 100);

export const isDead = (pack) => pack.status === "stale" || pack.status === "offline";

// A share, with its error bar.
function meter(kind, title, percent, sigma, digits) {
  const [low, high] = [-2, 2].map((sigmas) => clamp(percent + sigmas * sigma));
  return el("div", {}, el("p", { class: "note" }, title),
    el("div", { class: `big ${kind}` }, fixed(percent, digits, "%"), percent != null && el("small", {}, ` ±\u00a0${fixed(2 * sigma, 1)}`)),
    el("div", { class: `gauge ${kind}-gauge` }, percent != null && [
      el("div", { class: "fill", style: { width: `${clamp(percent)}%` } }),
      el("div", { class: "band", style: { left: `${low}%`, width: `${high - low}%` } })]));
}

function troubles(pack) {
  const leaking = pack.findings.length ? "drifting_cell" : null; // its finding says more
  const found = [
    ...pack.alarms.filter((alarm) => alarm.name !== leaking),
    ...pack.findings.map(({ text }) => ({ level: "warning", text })),
    ...pack.packs.filter(({ state }) => state === "off").map(({ name }) => ({ level: "warning", text: `${name} is not connected.` })),
  ].sort((a, b) => (b.level === "critical") - (a.level === "critical"));
  if (!found.length) return pack.status === "ok" && el("p", { class: "alarm clear" }, "Nothing wrong has been found.");
  return found.map(({ level, text }) => el("p", { class: `alarm ${level}` }, text));
}

function notice(pack) {
  const since = pack.age_s > 5 ? ` Last heard ${duration(pack.age_s)} ago.` : "";
  return el("p", { class: "notice" }, (pack.status === "offline" ? "Offline." : "No fresh data.") + since);
}

// One pack at a glance.
export function drawSummary(card, pack, more = []) {
  const dead = isDead(pack);
  const charging = pack.time_to_full_s != null;
  const pairs = [
    [dead || !pack.power_w ? "Power" : pack.power_w > 0 ? "Charging" : "Discharging",
      dead || pack.power_w == null ? "–" : power(Math.abs(pack.power_w))],
    [charging ? "Full in" : "Empty in", dead ? "–" : duration(charging ? pack.time_to_full_s : pack.time_to_empty_s)],
    ["Energy left", fixed(pack.remaining_kwh, 1, "kWh")],
  ];
  const gauges = [
    ["soc", "Charge", pack.soc_pct, pack.soc_sigma_pct, 1],
    pack.soh_source === "assumed" ? ["soh", "Health, not measured yet"] : ["soh", "Health", pack.soh_pct, pack.soh_sigma_pct, 0],
  ];
  card.classList.toggle("dead", dead);
  redraw(card, [pack.name, pack.status, gauges, pairs, more, pack.alarms, pack.findings, pack.packs, dead && pack.age_s], () => [
    el("div", { class: "top" }, el("h2", {}, pack.name || pack.id), el("span", { class: `pill ${pack.status}` }, LABELS[pack.status])),
    dead && notice(pack),
    el("div", { class: "live meters" }, gauges.map((one) => meter(...one))),
    pack.status !== "offline" && troubles(pack),
    el("div", { class: "live" }, facts([...pairs, ...more])),
  ]);
}
