// The review page. The server draws everything; this sends verdicts and fetches traces.

import { byId, request } from "./common.js";

const night = byId("night")?.dataset.name;
const field = (card, name) => card.querySelector(`[name=${name}]`);

async function showTraces(card, startS, factor = 1) {
  const rowUv = factor * (card.querySelector("[data-row-uv]")?.dataset.rowUv ?? 200);
  const query = new URLSearchParams({ night, start_s: startS, row_uv: rowUv });
  card.querySelector(".viewer").innerHTML = await request(`/traces?${query}`);
}

// Saves a change and reloads the page's content, keeping the scroll position and the traces being shown.
async function store(path, values) {
  await request(path, { night, ...values });
  const fresh = new DOMParser().parseFromString(await request(`/?${new URLSearchParams({ night })}`), "text/html");
  for (const viewer of document.querySelectorAll(".viewer")) {
    fresh.getElementById(viewer.closest("section").id)?.querySelector(".viewer").replaceWith(viewer);
  }
  const scrolled = window.scrollY;
  document.querySelector("main").replaceWith(fresh.querySelector("main"));
  window.scrollTo(0, scrolled);
}

const extent = (card) => ({ onset_s: field(card, "onset_s").value, end_s: field(card, "end_s").value });
const shownFrom = (card) => Number(card.querySelector("[data-start-s]")?.dataset.startS ?? 0);

// The second of the night under the pointer.
function timeAt(plot, event) {
  const { startS, stopS } = plot.closest("[data-start-s]").dataset;
  const box = plot.querySelector(".frame").getBoundingClientRect();
  const share = Math.max(0, Math.min(1, (event.clientX - box.left) / box.width));
  return Number(startS) + share * (stopS - startS);
}

const ACTIONS = {
  judge: (card, { opinion }) => store("/verdict", { id: card.dataset.id, opinion, ...extent(card) }),
  add: (card) => store("/seizure", extent(card)),
  vouch: (card, { value }) => store("/vouch", { no_other_seizure: value === "yes" }),
  move: (card, { byS }) => showTraces(card, shownFrom(card) + Number(byS)),
  scale: (card, { factor }) => showTraces(card, shownFrom(card), factor),
  goto: (card, { name }) => showTraces(card, field(card, name).value - 5),
  pick(card, { name }) {
    card.dataset.picking = name;
    card.querySelector(".feedback").textContent = "Now tap that moment in the traces.";
  },
};

async function act(card, action) {
  const feedback = card.querySelector(".feedback");
  feedback.textContent = "";
  try {
    await action();
  } catch (error) {
    feedback.textContent = `That failed. ${error.message}`;
  }
}

document.addEventListener("click", (event) => {
  const [button, plot, card] = ["[data-action]", ".plot > svg", "section"].map((s) => event.target.closest(s));
  if (button) {
    act(card, () => ACTIONS[button.dataset.action](card, button.dataset));
  } else if (plot && card.id === "overview") {
    act(byId("browse"), () => showTraces(byId("browse"), timeAt(plot, event) - 10));
    byId("browse").scrollIntoView();
  } else if (plot && card.dataset.picking) {
    field(card, card.dataset.picking).value = timeAt(plot, event).toFixed(1);
    delete card.dataset.picking;
    card.querySelector(".feedback").textContent = "Not saved yet: press a button below.";
  }
});
