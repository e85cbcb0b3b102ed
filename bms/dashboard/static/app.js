import { detailPage } from "./detail.js";
import { ask, el } from "./dom.js";
import { drawSummary } from "./summary.js";

const PERIOD_MS = 1000;
const [main, banner, link] = ["main", "#banner", "#link"].map((selector) => document.querySelector(selector));
let page, timer;

function overviewPage() {
  const grid = el("div", { class: "grid" });
  const empty = el("p", { class: "card" }, "No packs yet. Each appears here once `bms run` publishes to this broker.");
  const cards = new Map();
  main.classList.remove("gone");
  main.replaceChildren(grid);
  return ({ packs }) => {
    const shown = packs.map((pack) => {
      if (!cards.has(pack.id)) cards.set(pack.id, el("a", { class: "card", href: `#${new URLSearchParams({ pack: pack.id })}` }));
      drawSummary(cards.get(pack.id), pack);
      return cards.get(pack.id);
    });
    for (const [id, card] of cards) if (!shown.includes(card)) cards.delete(id);
    const wanted = shown.length ? shown : [empty];
    if (wanted.length !== grid.children.length || wanted.some((card, n) => card !== grid.children[n])) grid.replaceChildren(...wanted);
  };
}

function report(problem) {
  banner.hidden = !problem;
  banner.textContent = problem;
  link.textContent = problem ? "Disconnected" : "Live";
}

async function refresh() {
  const mine = page;
  const data = await ask(mine.url);
  if (mine !== page) return;
  clearTimeout(timer);
  timer = setTimeout(refresh, PERIOD_MS);
  main.classList.toggle("lost", !data);
  report(!data ? "The dashboard's server does not answer. Nothing here is current."
    : data.connected ? "" : "No connection to the broker. Nothing here is current.");
  if (data) mine.draw(data);
}

// With one pack, the first page is that pack's.
function firstPage() {
  let shown, draw;
  return (data) => {
    const wanted = data.pack?.id ?? null;
    if (!draw || wanted !== shown) [shown, draw] = [wanted, data.pack ? detailPage(main, true) : overviewPage()];
    draw(data);
  };
}

function route() {
  const id = new URLSearchParams(location.hash.slice(1)).get("pack");
  page = id === null ? { url: "api/packs", draw: firstPage() } : { url: `api/pack?${new URLSearchParams({ id })}`, draw: detailPage(main) };
  refresh();
}

addEventListener("hashchange", route);
route();
