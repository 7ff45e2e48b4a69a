// The review page: sends verdicts, and brings the page up to date without moving it or touching what is typed.
//
// A field's `defaultValue` is what is stored, so a field that differs from it is unsaved. A card's `revision` is
// the stored state that the person knows of. The server refuses a save that names another.

import { NoAnswer, byId, element, request } from "./common.js";
import { allParts, momentAt, momentNear, momentOf, outside, partNamed, setParts, timeOfDay } from "./review-clock.js";
import { keepingStill, placeAt, shadePicked, showTraces, viewOf } from "./review-viewer.js";

const SHORTEST_S = 0.95;
const BEFORE_S = 5;

const field = (card, name) => card.querySelector(`input[name=${name}]`);
const extentFields = (card) => [field(card, "onset_s"), field(card, "end_s")].filter(Boolean);
const isEdited = (input) => input.value !== input.defaultValue;
const isUnsaved = (card) => extentFields(card).some(isEdited);
const editableCards = () => [...document.querySelectorAll(".case, #browse")];
const howToSave = (card) => (card.id === "browse" ? "press Add this seizure" : "press a verdict");
const draftKey = (card) => `draft ${byId("night").dataset.name} ${card.id}`;

function say(card, tone, ...content) {
  const feedback = card.querySelector(".feedback");
  feedback.className = `feedback ${tone}`;
  feedback.replaceChildren(...content);
}

function actionButton(text, action) {
  const button = element("button", "", text);
  button.dataset.action = action;
  return button;
}

// What is typed

function momentIn(card, input) {
  const own = partNamed(card.dataset.part);
  const stored = own && { part: own, t: Number(input.dataset.t) };
  if (stored && !isEdited(input)) return stored;
  if (!own) return momentOf(input.value, viewOf(card));
  const [typed, anywhere] = [momentNear(input.value, stored), momentOf(input.value, { part: own.name, t: stored.t })];
  if (outside(typed) && !outside(anywhere) && anywhere.part !== own) {
    throw new Error("The monitor restarted in between. Add the rest as a seizure: the diary counts both as one.");
  }
  return typed;
}

function extentOf(card) {
  if (extentFields(card).some((input) => !input.value.trim())) {
    throw new Error("Give the time at which it starts, and the one at which it ends.");
  }
  const [first, second] = extentFields(card);
  const start = momentIn(card, first);
  const end = card.id === "browse" ? momentNear(second.value, start) : momentIn(card, second);
  if (end.t - start.t < SHORTEST_S) throw new Error("The end must be at least 1 s after the start.");
  return { night: start.part.name, onset_s: start.t, end_s: end.t };
}

function shadeDraft(card) {
  const moments = (isUnsaved(card) ? extentFields(card) : []).flatMap((input) => {
    try {
      return [momentIn(card, input)];
    } catch {
      return []; // It is still being typed.
    }
  });
  shadePicked(card, moments);
}

// A phone may discard a tab at any time, so a draft is kept until it is saved.
function keepDraft(card) {
  for (const input of extentFields(card)) input.classList.toggle("unsaved", isEdited(input));
  const draft = { revision: card.dataset.revision, values: extentFields(card).map((input) => input.value) };
  try {
    if (isUnsaved(card)) sessionStorage.setItem(draftKey(card), JSON.stringify(draft));
    else sessionStorage.removeItem(draftKey(card));
  } catch {
    // Storage is blocked. The question on leaving still guards the draft.
  }
  shadeDraft(card);
}

function onEdit(card) {
  keepDraft(card);
  say(card, "warning", isUnsaved(card) ? `Not saved yet: ${howToSave(card)}.` : "");
}

function restoreDraft(card) {
  let draft;
  try {
    draft = JSON.parse(sessionStorage.getItem(draftKey(card)));
  } catch {
    return;
  }
  if (!draft) return;
  extentFields(card).forEach((input, index) => (input.value = draft.values[index]));
  if (draft.revision && isUnsaved(card)) card.dataset.revision = draft.revision;
  onEdit(card);
}

// Bringing the page up to date

async function fetchPage() {
  const query = new URLSearchParams({ night: byId("night").dataset.name, traces: "no" });
  return new DOMParser().parseFromString(await request(`/?${query}`), "text/html");
}

function copyAttributes(target, source, ...names) {
  for (const name of names) {
    if (source.hasAttribute(name)) target.setAttribute(name, source.getAttribute(name));
    else target.removeAttribute(name);
  }
}

// Takes over what is stored. `typed` has the fields whose text must stay.
function adopt(card, fresh, typed = []) {
  // Only the person can extend a verdict to what was recorded since they gave it.
  if (!card.dataset.opinion && !fresh.dataset.opinion) copyAttributes(card, fresh, "data-seen-s");
  copyAttributes(card, fresh, "data-revision");
  for (const input of extentFields(card)) {
    const text = input.value;
    copyAttributes(input, field(fresh, input.name), "value", "data-t");
    input.value = typed.includes(input) ? text : input.defaultValue;
  }
  if (card.matches(".case")) keepDraft(card);
}

// Cards keep their order and a removed one its place, until a reload. A new one goes where it belongs.
function update(page, saved) {
  if (!page.getElementById("night")) return;
  setParts(JSON.parse(page.getElementById("night").dataset.parts));
  for (const part of document.querySelectorAll("[data-refresh]")) {
    const fresh = page.getElementById(part.id);
    if (!fresh || fresh.innerHTML === part.innerHTML) continue;
    const link = part.contains(document.activeElement) && document.activeElement.hash;
    part.innerHTML = fresh.innerHTML;
    [...part.querySelectorAll("a")].find((each) => each.hash === link)?.focus({ preventScroll: true });
  }
  for (const card of document.querySelectorAll(".case, #labels")) {
    const fresh = page.getElementById(card.id);
    const buttons = [...card.querySelectorAll(".verdicts button")];
    if (!fresh) {
      card.classList.remove("danger", "warning");
      card.classList.add("plain", "removed");
      delete card.dataset.opinion;
      for (const button of buttons) Object.assign(button, { ariaDisabled: "true", ariaPressed: null });
      for (const input of extentFields(card)) input.defaultValue = input.value;
      keepDraft(card);
      continue;
    }
    const isInUse = isUnsaved(card) || "waiting" in card.dataset || conflicts.has(card);
    if (card !== saved && !isInUse) adopt(card, fresh);
    copyAttributes(card, fresh, "class", "data-opinion", "aria-label");
    const states = fresh.querySelectorAll(".verdicts button");
    buttons.forEach((each, i) => states[i] && copyAttributes(each, states[i], "aria-pressed", "aria-disabled"));
  }
  let next = null;
  for (const fresh of [...page.querySelectorAll(".case")].reverse()) {
    next = byId(fresh.id) ?? byId("cases").insertBefore(document.importNode(fresh, true), next);
  }
}

async function view(card, change) {
  await showTraces(card, change);
  shadeDraft(card);
}

function goTo(card, { part, t }) {
  if (card.id === "browse" && outside({ part, t })) {
    const extents = allParts().map((each) => `${timeOfDay(each, each.first)} to ${timeOfDay(each, each.last)}`);
    throw new Error(`The monitor was off then. It ran from ${extents.join(" and ")}.`);
  }
  return view(card, { part: part.name, t: t - BEFORE_S });
}

// Other cards may show the same seconds, and the shading there has changed too.
function redraw(saved, spans) {
  for (const card of editableCards().filter(viewOf)) {
    const { part, t, stop } = viewOf(card);
    if (card === saved || spans.some((each) => each.night === part && each.onset_s < stop && each.end_s > t)) {
      view(card, { compare: card === saved && !card.matches(".removed") }).catch(() => {});
    }
  }
}

// Saving

let queue = Promise.resolve();
let pending = 0;
const waiting = new WeakMap();
const lastAsked = new WeakMap();
const conflicts = new Map();

// Saves go one at a time, in the order of the presses. `send` reads the card's revision when its turn comes.
function save(card, button, send, { done = "Saved.", offer = "", spans = [], keepsTyped = false } = {}) {
  const sent = extentFields(card).map((input) => input.value);
  const asked = [button.textContent, ...sent].join();
  if (waiting.get(card) && lastAsked.get(card) === asked) return; // a double tap
  lastAsked.set(card, asked);
  const count = (step) => {
    pending += step;
    waiting.set(card, (waiting.get(card) ?? 0) + step);
    card.toggleAttribute("data-waiting", waiting.get(card) > 0);
    button.ariaBusy = step > 0 ? "true" : null;
  };
  count(1);
  say(card, "plain", "Saving…");
  queue = queue.then(async () => {
    const failure = await send().then(() => null, (error) => error);
    const page = failure instanceof NoAnswer ? null : await fetchPage().catch(() => null);
    const fresh = page?.getElementById(card.id);
    count(-1);
    keepingStill(() => {
      if (page) update(page, card);
      if (failure) return onFailure(card, failure, fresh, () => button.click());
      conflicts.delete(card);
      const typed = extentFields(card).filter((input, i) => keepsTyped || input.value !== sent[i]);
      if (card.id === "browse") {
        // The fields are emptied, so that a correction is made on the new card, and adds no second seizure.
        for (const input of extentFields(card)) if (!typed.length) input.value = "";
        keepDraft(card);
      } else if (fresh) adopt(card, fresh, typed);
      if (waiting.get(card)) return;
      if (!page) say(card, "warning", `${done} The page could not be brought up to date: reload it.`);
      else if (isUnsaved(card)) say(card, "warning", `${done} The times above are not saved: ${howToSave(card)}.`);
      else say(card, "good", done, offer && " ", offer);
    });
    if (failure && button.dataset.action === "restore") card.querySelector(".feedback").append(" ", button);
    if (!failure) redraw(card, spans);
  }).catch((error) => say(card, "danger", `That failed. ${error.message} Reload the page.`));
}

function onFailure(card, failure, fresh, retry) {
  if (failure instanceof NoAnswer) {
    say(card, "danger", "This may not be saved: the server does not answer. Press again.");
  } else if (fresh && fresh.dataset.revision !== card.dataset.revision) {
    // A second tap must not overwrite, so only a button of its own does.
    conflicts.set(card, { fresh, retry });
    const times = extentFields(fresh).map((input) => input.defaultValue).join(" to ");
    const stored = times ? `: ${fresh.dataset.opinion ?? "no verdict"}, ${times}` : "";
    const choices = [actionButton("Keep that", "keep"), " ", actionButton("Replace it", "replace")];
    say(card, "danger", `Not saved. This was changed on another page${stored}. `, ...choices);
  } else {
    say(card, "danger", `Not saved. ${failure.message}`);
  }
}

function settleConflict(card, typed) {
  const conflict = conflicts.get(card);
  conflicts.delete(card);
  adopt(card, conflict.fresh, typed);
  card.querySelector(".verdicts button").focus({ preventScroll: true });
  return conflict;
}

function storedExtent(card) {
  const [onset_s, end_s] = extentFields(card).map((input) => Number(input.dataset.t));
  return { night: card.dataset.part, onset_s, end_s };
}

const ACTIONS = {
  judge(card, button) {
    const { opinion } = button.dataset;
    const extent = opinion ? extentOf(card) : storedExtent(card);
    const values = { ...extent, id: card.dataset.id, opinion, seen_until_s: card.dataset.seenS };
    const send = () => request("/verdict", { ...values, revision: card.dataset.revision });
    const removes = !opinion && card.dataset.event === "added_seizure";
    const done = opinion ? `Saved as ${opinion}.` : removes ? "Removed." : "Taken back.";
    const offer = removes ? actionButton("Undo", "restore") : "";
    if (removes) offer.dataset.opinion = card.dataset.opinion;
    save(card, button, send, { done, offer, spans: [extent, storedExtent(card)], keepsTyped: !opinion });
  },
  restore(card, button) {
    const values = { ...storedExtent(card), id: card.dataset.id, opinion: button.dataset.opinion };
    card.querySelector(".verdicts button").focus({ preventScroll: true });
    save(card, button, () => request("/restore", values), { done: "Restored.", spans: [values] });
  },
  add(card, button) {
    if (!isUnsaved(card) && card.querySelector(".feedback a")) return; // a slow double tap
    const [extent, offer] = [extentOf(card), element("a", "", "Correct or remove it on its card.")];
    const send = async () => (offer.href = `#case-${JSON.parse(await request("/seizure", extent)).id}`);
    save(card, button, send, { offer, spans: [extent] });
  },
  vouch(card, button) {
    save(card, button, async () => {
      const [seen, stated] = [card.dataset.seen, card.dataset.revision].map((text) => JSON.parse(text));
      const confirmed = button.dataset.value === "yes";
      for (const night of Object.keys(confirmed ? seen : stated).filter((name) => name in stated)) {
        // What another page has confirmed since this one was loaded is not withdrawn by confirming less.
        const seen_until_s = Math.max(seen[night] ?? 0, stated[night]);
        await request("/vouch", { night, no_other_seizure: confirmed, seen_until_s, replaces_s: stated[night] });
      }
    });
  },
  keep(card) {
    settleConflict(card, []);
    say(card, "good", "Kept as it is stored.");
    redraw(card, []);
  },
  replace: (card) => settleConflict(card, extentFields(card)).retry(),
  extend(card, { dataset }) {
    field(card, "end_s").value = dataset.end;
    card.dataset.seenS = dataset.seenS;
    onEdit(card);
  },
  move(card, { dataset }) {
    const shown = viewOf(card);
    if (!shown) return ACTIONS.goto(card, { dataset: { name: "onset_s" } });
    const [part, step] = [partNamed(shown.part), Number(dataset.byS)];
    const isAtEdge = step > 0 ? shown.stop >= part.last - 0.1 : shown.t <= part.first + 0.1;
    const other = card.id === "browse" && isAtEdge && allParts()[allParts().indexOf(part) + Math.sign(step)];
    return view(card, other ? { part: other.name, t: step > 0 ? other.first : other.last } : { t: shown.t + step });
  },
  scale: (card, { dataset }) => viewOf(card) && view(card, { rowUv: viewOf(card).rowUv * dataset.factor }),
  goto: (card, { dataset }) => goTo(card, momentIn(card, field(card, dataset.name))),
  pick(card, button) {
    setPicking(card, button.ariaPressed === "true" ? null : button.dataset.name);
    if (card.dataset.picking) say(card, "plain", "Now tap that moment in the traces.");
    else onEdit(card);
  },
};

function setPicking(card, name) {
  if (name) card.dataset.picking = name;
  else delete card.dataset.picking;
  for (const each of card.querySelectorAll("[data-action=pick]")) each.ariaPressed = each.dataset.name === name;
}

async function act(card, action) {
  try {
    await action();
  } catch (error) {
    say(card, "danger", isUnsaved(card) ? `Not saved. ${error.message}` : error.message);
  }
}

function onClick(event) {
  const [button, plot, card] = ["[data-action]", ".plot > svg", "section"].map((s) => event.target.closest(s));
  if (button) {
    if (button.ariaDisabled !== "true") act(card, () => ACTIONS[button.dataset.action](card, button));
  } else if (plot && card.id === "overview") {
    const { part, t } = momentAt(placeAt(plot, event));
    act(byId("browse"), () => view(byId("browse"), { part: part.name, t: t - 10 }));
    byId("browse").scrollIntoView();
    byId("browse").focus({ preventScroll: true });
  } else if (plot?.closest(".viewer") && card.dataset.picking) {
    const part = partNamed(plot.closest("[data-part]").dataset.part);
    field(card, card.dataset.picking).value = timeOfDay(part, placeAt(plot, event));
    setPicking(card, null);
    onEdit(card);
  }
}

// Enter saves a correction under the card's verdict. It never gives a verdict.
function onEnter(input) {
  const card = input.closest("section");
  const empty = extentFields(card).find((each) => !each.value.trim());
  const verdict = card.querySelector(".verdicts [aria-pressed=true], [data-action=add]");
  if (input.name === "shown") act(card, () => goTo(card, momentIn(card, input)));
  else if (empty) empty.focus();
  else if (verdict) verdict.click();
  else say(card, "warning", "Not saved yet: press a verdict.");
}

function drawLinkedCard() {
  const card = document.querySelector(".case:target");
  if (card && !viewOf(card) && !card.matches(".no-eeg")) act(card, () => ACTIONS.goto(card, { dataset: { name: "onset_s" } }));
}

if (byId("night")) {
  setParts(JSON.parse(byId("night").dataset.parts));
  editableCards().forEach(restoreDraft);
  drawLinkedCard();
  addEventListener("hashchange", drawLinkedCard);
  document.addEventListener("click", onClick);
  document.addEventListener("input", ({ target }) => target.name !== "shown" && onEdit(target.closest("section")));
  document.addEventListener("keydown", ({ key, target }) => key === "Enter" && target.matches("input") && onEnter(target));
  addEventListener("beforeunload", (event) => (pending || editableCards().some(isUnsaved)) && event.preventDefault());
}
