import { duration, el, facts, fixed, power, redraw } from "./dom.js";

const LABELS = { ok: "OK", degraded: "Cells missing", starting: "Starting", stale: "Stale", offline: "Offline" };
const clamp = (percent) => Math.min(Math.max(percent, 0), 100);

export const isDead = (pack) => pack.status === "stale" || pack.status === "offline";

function gauge(pack) {
  if (pack.soc_pct == null) return el("div", { class: "gauge" });
  const [low, high] = [-2, 2].map((sigmas) => clamp(pack.soc_pct + sigmas * pack.soc_sigma_pct));
  return el("div", { class: "gauge" },
    el("div", { class: "fill", style: { width: `${clamp(pack.soc_pct)}%` } }),
    el("div", { class: "band", style: { left: `${low}%`, width: `${high - low}%` } }));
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
    [pack.soh_source === "assumed" ? "SOH, assumed" : "SOH", fixed(pack.soh_pct, 0, "%")],
    ...more,
  ];
  card.classList.toggle("dead", dead);
  redraw(card, [pack.name, pack.status, pack.soc_pct, pack.soc_sigma_pct, pairs, pack.alarms, dead && pack.age_s], () => [
    el("div", { class: "top" }, el("h2", {}, pack.name || pack.id), el("span", { class: `pill ${pack.status}` }, LABELS[pack.status])),
    dead && notice(pack),
    el("div", { class: "live" },
      el("div", { class: "soc" }, fixed(pack.soc_pct, 1, "%"),
        pack.soc_pct != null && el("small", {}, ` ± ${fixed(2 * pack.soc_sigma_pct, 1)}`)),
      gauge(pack), facts(pairs)),
    pack.status === "offline" ? [] : pack.alarms.map((alarm) => el("p", { class: `alarm ${alarm.level}` }, alarm.text)),
  ]);
}
