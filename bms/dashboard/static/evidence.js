// The trends behind findings.
import { day, el, linked, panel } from "./dom.js";
import { drawLines } from "./trends.js";

const EVIDENCE = new Map([["self_discharge", "charge lost beside the others, %"], ["connection", "resistance gained, mΩ"]]);

// A chart owns its nodes, so these cards are made anew when their data changes.
export function drawTrends(node, pack, trends) {
  const key = JSON.stringify([trends.map(({ title, values, note }) => [title, values, note]), pack.cells_shown, node.parentNode.clientWidth]);
  node.hidden = !trends.length;
  if (node.drawn === key) return;
  node.drawn = key;
  for (const body of node.querySelectorAll(".evidence, .fade")) body.plot?.destroy();
  const panels = trends.map(({ title, kind }) => panel(linked(pack, title), kind));
  node.replaceChildren(...panels.map(({ card }) => card));
  trends.forEach(({ values, span_s, note }, n) => {
    panels[n].card.append(el("p", { class: "note" }, note));
    drawLines(panels[n].body, values.map((_, k) => pack.time_s - span_s * (1 - k / (values.length - 1))), [{ colour: "--blue", values }]);
  });
}

export const evidenceOf = (findings) =>
  findings.filter((finding) => finding.trend.length > 1 && EVIDENCE.has(finding.cause)).map((finding) => ({
    kind: "evidence", title: `Cell ${finding.cell}: ${EVIDENCE.get(finding.cause)}`,
    values: finding.trend, span_s: finding.trend_s, note: `Since about ${day(finding.since_s)}.`,
  }));
