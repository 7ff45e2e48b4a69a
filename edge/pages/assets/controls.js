// The live page's buttons, and the reports of the bedtime check and the test alarm.
// A button rests after a tap, and after it has moved or appeared, so that a doubled or late tap does nothing.

import { NoAnswer, byId, element, request, setText } from "./common.js";
import { toggleSound } from "./phone.js";

const REST_AFTER_TAP_MS = 1000;
const REST_AFTER_MOVE_MS = 2000;
const REST_AFTER_NEW_ALARM_MS = 500;
const SLOW_AFTER_MS = 3000;
const GIVE_UP_AFTER_MS = 30000;
const FEEDBACK_MS = 8000;
const CHECK_EVERY_MS = 1000;
const CHECK_STALE_AFTER_MS = 5000;
const REPORT_MS = 5 * 60000;
const CHECKING = { verdict: "note", summary: "Checking…", checks: [] };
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
const places = new Map();
let asked = null;
let report = null; // The one that is shown: { of: "check" or "test", openedAt, ... }
let feedbackTimer = 0;

function rest(id, ms) {
  restsUntil.set(id, Math.max(restsUntil.get(id) ?? 0, performance.now() + ms));
}

// Not `disabled`, which would take the keyboard's focus away.
function enable(id, wanted) {
  const button = byId(id);
  const place = button.offsetParent && `${button.offsetLeft} ${button.offsetTop}`;
  if (places.has(id) && places.get(id) !== place) rest(id, REST_AFTER_MOVE_MS);
  places.set(id, place);
  button.setAttribute("aria-disabled", !wanted || performance.now() < restsUntil.get(id));
}

// Shows one of two opposite buttons, which share a place and the focus.
function swap(first, second, showSecond) {
  const [shown, other] = (showSecond ? [second, first] : [first, second]).map(byId);
  const hadFocus = document.activeElement === other;
  [shown.hidden, other.hidden] = [false, true];
  if (hadFocus) shown.focus({ preventScroll: true });
}

export function showControls(shown) {
  state = shown;
  for (const tap of state?.taps ?? []) unconfirmed.get(tap)?.();
  showReport();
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
    if (action === "test-alarm") report = { of: "test", openedAt: Date.now(), tap };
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

// The bedtime check is made again and again while it is shown, so that "Ready" is always about the present.
async function checkForBedtime() {
  const own = (report = { of: "check", openedAt: Date.now() });
  while (report === own) {
    const [askedAt, banner] = [performance.now(), state?.banners.main.kind];
    try {
      own.result = JSON.parse(await request("/check", null, GIVE_UP_AFTER_MS));
    } catch (error) {
      own.result = { verdict: "failed", summary: `Not checked. ${error.message}`, checks: [] };
    }
    Object.assign(own, { askedAt, banner });
    await new Promise((resolve) => setTimeout(resolve, CHECK_EVERY_MS));
  }
}

function currentResult() {
  if (!report || !state) return null;
  if (report.of === "test") {
    report.begun ||= state.taps.includes(report.tap); // An older state has the previous test's outcome.
    return report.begun ? state.test : CHECKING;
  }
  const isCurrent = report.banner === state.banners.main.kind && performance.now() - report.askedAt < CHECK_STALE_AFTER_MS;
  return isCurrent ? report.result : CHECKING;
}

function showReport() {
  if (Date.now() - report?.openedAt > REPORT_MS) report = null;
  const result = currentResult();
  byId("report").hidden = !result;
  if (!result) return;
  setText("verdict", result.summary);
  byId("verdict").className = TONES[result.verdict];
  const item = ({ name, verdict, detail }) =>
    element("li", TONES[verdict], element("b", "", name), ` ${verdict}`, element("small", "", detail));
  const isOther = (check) => report.of === "check" && ["ok", "note"].includes(check.verdict);
  byId("concerns").replaceChildren(...result.checks.filter((check) => !isOther(check)).map(item));
  byId("passed").replaceChildren(...result.checks.filter(isOther).map(item));
  byId("others").hidden = !result.checks.some(isOther);
}

// The browser's own dialogs would stop the polling, or cover Acknowledge.
function ask(action) {
  if (!action) byId(asked).focus({ preventScroll: true });
  asked = action;
  byId("question").hidden = !action;
  if (!action) return;
  setText("question-text", QUESTIONS[action][0]);
  setText("confirm", QUESTIONS[action][1]);
  byId("question").scrollIntoView({ block: "nearest" });
  byId("confirm").focus({ preventScroll: true });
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
  sound: toggleSound,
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
  if (!button) return;
  showControls(state); // It may have moved since the last look.
  if (button.getAttribute("aria-disabled") === "true") return;
  ACTIONS[button.id]();
  rest(button.id, REST_AFTER_TAP_MS);
  showControls(state);
});

// A key that is held down would press a button again after each rest.
document.addEventListener("keydown", (event) => {
  if (event.repeat && event.key === "Enter") event.preventDefault();
});
