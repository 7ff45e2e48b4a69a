// A card's traces. The server draws them; this fetches them, and shades what is picked but not yet saved.

import { element, request } from "./common.js";

const wanted = new WeakMap();

// Runs a change of the page, and scrolls so that what the person is looking at stays where it is.
export function keepingStill(change) {
  const isInView = (each) => {
    const { top, bottom } = each.getBoundingClientRect();
    return bottom > 0 && top < innerHeight;
  };
  const controls = [...document.querySelectorAll(".verdicts, .controls, .viewer, section")].filter(isInView);
  const used = [document.activeElement, lastPressed].filter((each) => each?.matches("button, input"));
  const anchor = used.find(isInView) ?? controls.at(-1);
  const before = anchor?.getBoundingClientRect().top;
  change();
  if (anchor?.isConnected) scrollBy(0, anchor.getBoundingClientRect().top - before);
}

// Safari gives a tapped button no focus.
let lastPressed = null;
document.addEventListener("click", (event) => (lastPressed = event.target.closest("button")), true);

// The part, the seconds and the scale that a card shows, or is about to. Undefined before its first traces.
export function viewOf(card) {
  const drawn = card.querySelector(".viewer > [data-part]")?.dataset;
  const view = drawn && { part: drawn.part, t: +drawn.startS, stop: +drawn.stopS, rowUv: +drawn.rowUv };
  return wanted.get(card) ?? view;
}

export async function showTraces(card, change = {}) {
  const view = { rowUv: +card.dataset.rowUv, ...viewOf(card), ...change };
  const [viewer, comparison] = [".viewer", ".comparison"].map((name) => card.querySelector(name));
  wanted.set(card, view);
  try {
    const get = (path, query) => request(`${path}?${new URLSearchParams({ night: view.part, ...query })}`);
    const traces = await get("/traces", { start_s: view.t, row_uv: view.rowUv });
    const isNeeded = comparison && (!comparison.firstChild || change.compare);
    const compared = isNeeded ? await get("/comparison", { id: card.dataset.id }) : null;
    if (wanted.get(card) !== view) return;
    const { scrollLeft } = viewer;
    if (viewer.querySelector("button") === document.activeElement) viewer.focus({ preventScroll: true });
    const draw = () => {
      viewer.innerHTML = traces;
      if (compared !== null) comparison.innerHTML = compared;
    };
    // A card that has only just been reached grows downwards from its heading.
    if (viewer.querySelector("[data-part]")) keepingStill(draw);
    else draw();
    viewer.scrollLeft = scrollLeft;
  } finally {
    if (wanted.get(card) === view) wanted.delete(card);
  }
}

// The value on a plot's horizontal axis under the pointer.
export function placeAt(plot, event) {
  const { startS, stopS } = plot.closest("[data-start-s]").dataset;
  const box = plot.querySelector(".frame").getBoundingClientRect();
  const share = Math.max(0, Math.min(1, (event.clientX - box.left) / box.width));
  return Number(startS) + share * (stopS - startS);
}

// Shades from the first of these moments to the last. One moment gives a line, and none clears it.
export function shadePicked(card, moments) {
  for (const each of card.querySelectorAll(".picked, .picked-key")) each.remove();
  const figure = card.querySelector(".viewer .plot");
  if (!figure) return;
  const { part, startS, stopS } = figure.parentElement.dataset;
  const shares = moments.filter((each) => each.part.name === part).map(({ t }) => (t - startS) / (stopS - startS));
  const [left, right] = [Math.max(Math.min(...shares), 0), Math.min(Math.max(...shares), 1)];
  if (left > right) return;
  const box = document.createElementNS("http://www.w3.org/2000/svg", "rect");
  const width = Math.max(right - left, 0.001);
  const attributes = { class: "picked", x: `${100 * left}%`, width: `${100 * width}%`, height: "100%" };
  for (const [name, value] of Object.entries(attributes)) box.setAttribute(name, value);
  figure.querySelector("svg").append(box);
  figure.querySelector(".legend").append(element("li", "picked-key", element("i", ""), "Picked, not saved"));
}
