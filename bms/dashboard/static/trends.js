import { el, redraw, when } from "./dom.js";

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();

function timeLabels(_plot, ticks, _axis, _space, step) {
  const parts = step >= 86400 ? { month: "short", day: "numeric" } : { hour: "2-digit", minute: "2-digit" };
  if (step >= 28 * 86400) Object.assign(parts, { day: undefined, year: "numeric" });
  if (step < 60) parts.second = "2-digit";
  if (step >= 6 * 3600 && step < 86400) parts.weekday = "short";
  return ticks.map((seconds) => new Date(seconds * 1000).toLocaleString([], parts));
}

// The value under a finger or the pointer. Of several lines, it is the nearest one's.
function readOut(node) {
  const { plot, lines, readout } = node, { idx, top } = plot.cursor;
  if (idx == null) return;
  const away = (line) => Math.abs(plot.valToPos(line.values[idx], "y") - top);
  const [line] = lines.filter(({ values }) => values[idx] != null).sort((a, b) => away(a) - away(b));
  const value = line && String(Number(line.values[idx].toPrecision(4)));
  redraw(readout, [plot.data[0][idx], value, line?.key], () => [`${when(plot.data[0][idx])}: `, line?.label?.() ?? "", line ? ` ${value}` : "no value"]);
}

// Each line has a colour and values, and may have a `label`, which makes a node. The first may have a band.
export function drawLines(node, times, lines) {
  const size = { width: node.clientWidth, height: 150 }, band = lines[0]?.band ?? [];
  const data = [times, ...band, ...lines.map((line) => line.values)];
  const looks = JSON.stringify([band.length, lines.map((line) => line.colour)]);
  node.lines = lines;
  if (node.looks !== looks) {
    const axis = { stroke: () => colour("--soft"), grid: { stroke: () => colour("--line"), width: 1 }, ticks: { show: false } };
    node.looks = looks;
    node.plot?.destroy();
    node.plot = new uPlot({
      ...size, legend: { show: false }, axes: [{ ...axis, size: 26, space: 85, values: timeLabels }, { ...axis, size: 46, space: 22 }],
      scales: { y: { range: (_, low, high) => (low === high ? [low - 1, high + 1] : uPlot.rangeNum(low, high, 0.1, true)) } },
      cursor: { y: false, points: { show: false }, drag: { x: false } }, hooks: { setCursor: [() => node.plot && readOut(node)] },
      series: [{}, ...band.map(() => ({ width: 0, points: { show: false } })),
        ...lines.map((line) => ({ stroke: () => colour(line.colour), width: line.width ?? 1.6, points: { show: (plot) => plot.data[0].length < 3 } }))],
      bands: band.length ? [{ series: [1, 2], fill: () => `${colour(lines[0].colour)}30` }] : [],
    }, data, node);
    node.plot.over.onpointerdown = node.plot.over.onpointermove = ({ offsetX, offsetY }) => node.plot.setCursor({ left: offsetX, top: offsetY });
    if (!node.readout) node.after((node.readout = el("p", { class: "note readout" }, "Touch the chart for a value.")));
  }
  if (node.plot.width !== size.width) node.plot.setSize(size);
  node.plot.setData(data);
}
