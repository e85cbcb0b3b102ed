import { cellPage } from "./cell.js";
import { detailPage } from "./detail.js";
import { ask, duration, redraw } from "./dom.js";
import { overviewPage } from "./overview.js";
import { ageWords, isDead } from "./summary.js";

const PERIOD_MS = 1000;
const [main, banner, link] = ["main", "#banner", "#link"].map((selector) => document.querySelector(selector));
let page, timer, answeredMs = Date.now();

// The header stays in view, so old figures say their age wherever the page is scrolled.
function report(data) {
  const pack = data?.pack, old = pack && isDead(pack);
  if (data) answeredMs = Date.now();
  const problem = !data ? `The dashboard's server has not answered for ${duration((Date.now() - answeredMs) / 1000)}. Nothing here is current.`
    : !data.connected ? `No connection to the broker. ${pack ? ageWords(pack) : "Nothing here is current."}`
    : old ? ageWords(pack) : "";
  const state = !data?.connected ? "Disconnected" : old ? "Not live" : pack && pack.status !== "starting" ? "Live" : "Connected";
  banner.hidden = !problem;
  redraw(banner, problem, () => problem);
  redraw(link, state, () => state);
  main.classList.toggle("lost", !data);
  main.classList.toggle("gone", Boolean(old));
}

async function refresh() {
  const mine = page;
  const data = await ask(mine.url);
  if (mine !== page) return;
  clearTimeout(timer);
  timer = setTimeout(refresh, PERIOD_MS);
  report(data);
  if (data) mine.draw(data);
}

// With one pack, the first page is that pack's.
function firstPage() {
  let shown, draw;
  return (data) => {
    const wanted = data.pack?.id ?? null;
    if (!draw || wanted !== shown) [shown, draw] = [wanted, data.pack ? detailPage(main, true) : overviewPage(main)];
    draw(data);
  };
}

function route() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const [id, cell] = [asked.get("pack"), Number(asked.get("cell"))];
  page = id === null ? { url: "api/packs", draw: firstPage() }
    : { url: `api/pack?${new URLSearchParams({ id })}`, draw: cell ? cellPage(main, cell) : detailPage(main) };
  scrollTo(0, 0);
  refresh();
}

addEventListener("hashchange", route);
route();
