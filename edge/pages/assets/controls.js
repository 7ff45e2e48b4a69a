// The live page's buttons. A button rests after any tap, and after its meaning has changed, so that
// a doubled or late tap cannot act on something that the person has not seen.

import { NoAnswer, byId, element, request, setText, timeOfDay } from "./common.js";

const REST_AFTER_TAP_MS = 1000;
const REST_AFTER_SWAP_MS = 1500;
const REST_AFTER_NEW_ALARM_MS = 500;
const SLOW_AFTER_MS = 3000;
const GIVE_UP_AFTER_MS = 30000;
const FEEDBACK_MS = 8000;
const RESULTS_MS = 5 * 60000; // An old "Ready" must not pass for the present.
const TONES = { ok: "good", note: "plain", sending: "plain", warning: "warning", failed: "danger" };
const QUESTIONS = {
  "test-alarm": ["This rings the phone and every other output now.", "Ring now"],
  standby: ["In standby, a lost signal or a loose lead raises no alarm.", "Go to standby"],
  "night-off": ["For the whole night and the day after, a lost signal or a loose lead raises no alarm.", "Take the night off"],
};

let state = null; // What is on screen, or null while the monitor is out of reach.
let namedIds = new Set();
const restsUntil = new Map();
const unconfirmed = new Map(); // What to do when the monitor confirms a tap, by the tap's id.
let asked = null;
let results = { of: null, at: 0 };
let feedbackTimer = 0;

function rest(id, ms) {
  restsUntil.set(id, Math.max(restsUntil.get(id) ?? 0, performance.now() + ms));
}

function enable(id, wanted) {
  byId(id).disabled = !wanted || performance.now() < restsUntil.get(id);
}

// Shows one of two opposite buttons, which share a place.
function swap(first, second, showSecond) {
  if (byId(first).hidden === showSecond) return;
  byId(first).hidden = showSecond;
  byId(second).hidden = !showSecond;
  rest(showSecond ? second : first, REST_AFTER_SWAP_MS);
}

export function showControls(shown) {
  state = shown;
  const alarm = state?.alarm;
  const ids = new Set(state?.banners.ids);
  const waiting = alarm?.alarms.filter((each) => ids.has(each.id) && !each.acknowledged) ?? [];
  if (waiting.some((each) => !namedIds.has(each.id))) rest("acknowledge", REST_AFTER_NEW_ALARM_MS);
  namedIds = ids;
  if (alarm) {
    swap("pause", "resume", alarm.paused_for_s > 0);
    swap("standby", "watch", Boolean(alarm.standby));
  }
  enable("acknowledge", waiting.length);
  for (const id of ["pause", "resume", "test-alarm"]) enable(id, alarm && !alarm.silent);
  for (const id of ["standby", "watch", "confirm"]) enable(id, alarm);
  enable("night-off", alarm && !alarm.standby?.night_off);
  enable("mark", state);
  enable("check", state?.can_check);
  enable("sound", true);
  enable("cancel", true);
  for (const tap of state?.taps ?? []) unconfirmed.get(tap)?.();
  const outdated = results.of === "passed check" && state?.blind_s !== null;
  if (results.of && (outdated || Date.now() - results.at > RESULTS_MS)) showResults(null, "", []);
  if (results.of === "test" && state) showTestResults(state.outputs, results.at);
}

// A warning that waits for an answer stays until it is replaced.
function showFeedback(text, tone) {
  setText("feedback", text);
  byId("feedback").className = `note ${tone}`;
  clearTimeout(feedbackTimer);
  if (tone !== "warning") feedbackTimer = setTimeout(() => setText("feedback", ""), FEEDBACK_MS);
}

// A request can take effect although its answer is lost. So each has an id, which the monitor's state
// lists once it has acted, and only a refusal is called a failure.
async function send(action, values, doneText) {
  const tap = Math.random().toString(36).slice(2);
  const label = `“${byId(action).textContent}”`;
  const slow = setTimeout(() => showFeedback(`No answer yet. ${label} may still go through.`, "warning"), SLOW_AFTER_MS);
  unconfirmed.set(tap, () => {
    unconfirmed.delete(tap);
    clearTimeout(slow);
    showFeedback(doneText, "plain");
    if (action === "test-alarm") showTestResults(state?.outputs ?? [], Date.now());
  });
  try {
    await request(`/${action}`, { ...values, tap }, GIVE_UP_AFTER_MS);
    unconfirmed.get(tap)?.();
  } catch (error) {
    clearTimeout(slow);
    if (!unconfirmed.has(tap)) return;
    if (error instanceof NoAnswer) {
      showFeedback(`No answer. ${label} may or may not have gone through: see the events.`, "warning");
    } else {
      unconfirmed.delete(tap);
      showFeedback(`${label} was refused. ${error.message}`, "danger");
    }
  }
}

function showResults(of, summary, checks, at = Date.now()) {
  results = { of, at };
  setText("check-summary", of ? `${timeOfDay(at)}. ${summary}` : "");
  const items = checks.map(({ name, verdict, detail }) =>
    element("li", TONES[verdict], element("b", "", name), ` ${verdict}`, element("small", "", detail)),
  );
  byId("checks").replaceChildren(...items);
}

function showTestResults(outputs, at) {
  const checks = outputs
    .filter((output) => !output.second_person)
    .map(({ name, fault, undelivered }) => ({
      name,
      verdict: fault ? "failed" : undelivered ? "sending" : "ok",
      detail: fault ?? "",
    }));
  const advice = checks.length ? "Only you can tell whether it was loud enough." : "No output is set up.";
  showResults("test", `Test alarm. ${advice}`, checks, at);
}

async function checkForBedtime() {
  showResults("check", "Checking.", []);
  try {
    const { ok, summary, checks } = JSON.parse(await request("/check", null, GIVE_UP_AFTER_MS));
    showResults(ok ? "passed check" : "check", summary, checks);
  } catch (error) {
    showResults("check", `Not checked. ${error.message}`, []);
  }
}

// The browser's own dialogs would stop the polling, or cover Acknowledge.
function ask(action) {
  asked = action;
  byId("question").hidden = !action;
  if (!action) return;
  setText("question-text", QUESTIONS[action][0]);
  setText("confirm", QUESTIONS[action][1]);
  byId("question").scrollIntoView({ block: "nearest" });
}

function markedText() {
  const where = state.recording ? "for the morning's review" : "in the events. No night is being recorded, so there is none to review";
  return `Marked ${where}. This calls nobody.`;
}

const ACTIONS = {
  acknowledge: () => send("acknowledge", { ids: [...namedIds] }, "Acknowledged what was on screen."),
  pause: () => send("pause", { ids: [...namedIds] }, "Paused."),
  resume: () => send("resume", {}, "Resumed."),
  mark: () => send("mark", {}, markedText()),
  check: checkForBedtime,
  "test-alarm": () => ask("test-alarm"),
  standby: () => ask("standby"),
  "night-off": () => ask("night-off"),
  watch: () => send("watch", {}, "Standby has ended."),
  confirm() {
    send(asked, {}, asked === "test-alarm" ? "The test alarm has begun." : "Standby has begun.");
    ask(null);
  },
  cancel: () => ask(null),
};

document.addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (!button && byId("sound-blocked").hidden) return; // Any tap takes that strip away.
  ACTIONS[button?.id]?.();
  // All of them, because a banner that changes its height can move another one under the finger.
  for (const each of document.querySelectorAll("button")) rest(each.id, REST_AFTER_TAP_MS);
  showControls(state);
});
