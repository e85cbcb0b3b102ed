const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();

function timeLabels(_plot, ticks, _axis, _space, step) {
  const parts = step >= 86400 ? { month: "short", day: "numeric" } : { hour: "2-digit", minute: "2-digit" };
  if (step >= 28 * 86400) Object.assign(parts, { day: undefined, year: "numeric" });
  if (step < 60) parts.second = "2-digit";
  if (step >= 6 * 3600 && step < 86400) parts.weekday = "short";
  return ticks.map((seconds) => new Date(seconds * 1000).toLocaleString([], parts));
}

// Each line has a colour and values, and the first may have a band.
export function drawLines(node, times, lines) {
  const size = { width: node.clientWidth, height: 150 }, band = lines[0]?.band ?? [];
  const data = [times, ...band, ...lines.map((line) => line.values)];
  if (node.plot?.series.length !== data.length) {
    const axis = { stroke: () => colour("--soft"), grid: { stroke: () => colour("--line"), width: 1 }, ticks: { show: false } };
    node.plot?.destroy();
    node.plot = new uPlot({
      ...size, legend: { show: false }, cursor: { show: false }, axes: [{ ...axis, size: 26, space: 85, values: timeLabels }, { ...axis, size: 46 }],
      series: [{}, ...band.map(() => ({ width: 0, points: { show: false } })),
        ...lines.map((line) => ({ stroke: () => colour(line.colour), width: line.width ?? 1.6, points: { show: (plot) => plot.data[0].length < 3 } }))],
      bands: band.length ? [{ series: [1, 2], fill: () => `${colour(lines[0].colour)}30` }] : [],
    }, data, node);
  }
  if (node.plot.width !== size.width) node.plot.setSize(size);
  node.plot.setData(data);
}
