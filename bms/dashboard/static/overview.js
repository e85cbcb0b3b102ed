// Every pack, with the worst first.
import { el, redraw } from "./dom.js";
import { drawSummary, LABELS } from "./summary.js";

const FILTERED_FROM = 5; // packs

export function overviewPage(main) {
  let packs = [], level = "";
  const grid = el("div", { class: "grid" });
  const empty = el("p", { class: "card" });
  const counts = el("div", { class: "counts" });
  const filter = el("input", { type: "search", placeholder: "Filter by name", "aria-label": "Filter by name" });
  const tools = el("div", { class: "tools" }, filter, counts);
  const cards = new Map();
  main.replaceChildren(tools, grid);

  function draw() {
    const tally = [["", "All", packs.length], ...Object.entries(LABELS).map(([key, label]) => [key, label, packs.filter((pack) => pack.level === key).length])];
    redraw(counts, [tally, level], () => tally.filter(([key, , count]) => count || key === level).map(([key, label, count]) =>
      el("button", { type: "button", class: key, value: key, "aria-pressed": key === level }, `${label}: ${count}`)));
    tools.hidden = packs.length < FILTERED_FROM && !level && !filter.value;
    const sought = filter.value.trim().toLowerCase();
    const shown = packs.filter((pack) => (!level || pack.level === level) && (pack.name || pack.id).toLowerCase().includes(sought));
    const wanted = shown.map((pack) => {
      if (!cards.has(pack.id)) cards.set(pack.id, el("section", { class: "card pack" }));
      drawSummary(cards.get(pack.id), pack);
      return cards.get(pack.id);
    });
    const ids = new Set(packs.map((pack) => pack.id));
    for (const id of cards.keys()) if (!ids.has(id)) cards.delete(id);
    empty.textContent = packs.length ? "No pack fits this filter." : "No packs yet. Each appears here once `bms run` publishes to this broker.";
    if (!wanted.length) wanted.push(empty);
    if (wanted.length !== grid.children.length || wanted.some((card, n) => card !== grid.children[n])) grid.replaceChildren(...wanted);
  }

  filter.oninput = draw;
  counts.onclick = ({ target }) => target.matches("button") && draw((level = target.value));
  return (data) => draw((packs = data.packs));
}
