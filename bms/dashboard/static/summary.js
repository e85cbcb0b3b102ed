import { address, duration, el, facts, fixed, knownDigits, linked, power, redraw } from "./dom.js";

export const LABELS = {
  critical: "Critical", offline: "Offline", stale: "Stale", warning: "Warning", degraded: "Cells missing", starting: "Starting", ok: "OK",
};
const clamp = (percent) => Math.min(Math.max(percent, 0), 100);

export const isDead = (pack) => pack.status === "stale" || pack.status === "offline";
export const ageWords = (pack) => (pack.age_s == null ? "These figures are not current." : `These figures are ${duration(pack.age_s)} old.`);

// A share, with its error bar.
function meter(kind, title, percent, sigma, most) {
  const [low, high] = [-2, 2].map((sigmas) => clamp(percent + sigmas * sigma));
  const digits = knownDigits(sigma ?? 0, most);
  return el("div", {}, el("p", { class: "note" }, title),
    el("div", { class: `big ${kind}` }, fixed(percent, digits, "%"),
      percent != null && sigma != null && el("small", {}, ` ±\u00a0${fixed(Math.max(2 * sigma, 10 ** -digits), digits)}`)),
    el("div", { class: `gauge ${kind}-gauge` }, percent != null && [
      el("div", { class: "fill", style: { width: `${clamp(percent)}%` } }),
      el("div", { class: "band", style: { left: `${low}%`, width: `${high - low}%` } })]));
}

export const actionList = (pack, actions) =>
  el("ol", { class: "actions" }, actions.map(({ level, text }) => el("li", { class: `alarm ${level}` }, linked(pack, text))));

function troubles(pack) {
  if (!pack.action_count) return pack.status === "ok" && el("p", { class: "alarm clear" }, pack.all_clear);
  const more = pack.action_count - pack.actions.length;
  return [actionList(pack, pack.actions), more > 0 && el("p", { class: "note" }, `And ${more} more.`)];
}

// One pack at a glance. Without `more`, it is a card of the overview.
export function drawSummary(card, pack, more) {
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
  const name = pack.name || pack.id;
  const notice = dead && `${pack.status === "offline" ? "Offline." : "No fresh data."} ${ageWords(pack)}`;
  card.classList.toggle("dead", dead);
  redraw(card, [name, pack.level, pack.status, gauges, pairs, more, pack.actions, pack.action_count, pack.all_clear, pack.cells_shown, notice], () => [
    el("div", { class: "top" }, el("h2", {}, more ? name : el("a", { class: "whole", href: address(pack) }, name)),
      el("span", { class: `pill ${pack.level}` }, LABELS[pack.level])),
    el("p", { class: "notice", ...(dead ? {} : { hidden: "" }) }, notice),
    el("div", { class: "live meters" }, gauges.map((one) => meter(...one))),
    el("div", { class: "stack" }, troubles(pack)),
    el("div", { class: "live" }, facts([...pairs, ...(more ?? [])])),
  ]);
}
