const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();

export const TRENDS = [
  { title: "State of charge, %", lines: [["SOC", "--green"]], banded: true, pick: (t) => [t.soc_pct,
    ...[2, -2].map((k) => t.soc_pct.map((soc, n) => (soc == null ? null : Math.min(Math.max(soc + k * t.soc_sigma_pct[n], 0), 100))))] },
  { title: "Power, kW", lines: [["Into the pack", "--blue"]], pick: (t) => [t.power_w.map((w) => (w == null ? null : w / 1000))] },
  { title: "Highest and lowest cell, V", lines: [["Highest", "--blue"], ["Lowest", "--amber"]], pick: (t) => [t.cell_max_v, t.cell_min_v] },
  { title: "Pack capacity, Ah", lines: [["Capacity", "--blue"]], pick: (t) => [t.capacity_ah] },
];

function timeLabels(_plot, ticks, _axis, _space, step) {
  const parts = step >= 86400 ? { month: "short", day: "numeric" } : { hour: "2-digit", minute: "2-digit" };
  if (step < 60) parts.second = "2-digit";
  if (step >= 6 * 3600 && step < 86400) parts.weekday = "short";
  return ticks.map((seconds) => new Date(seconds * 1000).toLocaleString([], parts));
}

export function drawTrend(node, trend, trends) {
  const size = { width: node.clientWidth, height: 150 };
  const data = [trends.time_s, ...trend.pick(trends)];
  if (!node.plot) {
    const axis = { stroke: () => colour("--soft"), grid: { stroke: () => colour("--line"), width: 1 }, ticks: { show: false } };
    const edge = { width: 0, points: { show: false } };
    node.plot = new uPlot({
      ...size, legend: { show: false }, cursor: { show: false }, axes: [{ ...axis, size: 26, space: 85, values: timeLabels }, { ...axis, size: 46 }],
      series: [{}, ...trend.lines.map(([label, name]) => ({ label, stroke: () => colour(name), width: 1.8, points: { show: false } })),
        ...(trend.banded ? [edge, edge] : [])],
      bands: trend.banded ? [{ series: [2, 3], fill: () => `${colour("--green")}30` }] : [],
    }, data, node);
  }
  if (node.plot.width !== size.width) node.plot.setSize(size);
  node.plot.setData(data);
}
