// The live page. Its banner is green only while recent responses say that the monitor is scoring.

import { byId, element, request } from "./common.js";
import { drawScores, drawTraces } from "./draw.js";

const POLL_MS = 200;
const LOST_AFTER_MS = 3000;
const STUCK_AFTER_S = 5;
const SETTLING_TEXT =
  "Settling: the detector is still learning the wearer's usual EEG, which takes a few minutes. " +
  "It is already watching for seizures.";
const TONES = { high: "danger", medium: "warning", low: "plain" };

let state = null;
// Two clocks, because only the wall clock runs while a phone sleeps, and only the monotonic one cannot jump.
let lastResponse = { wall: Date.now(), monotonic: performance.now() };
let lastError = "";
let audio = null;
let newestEventId = "";
let latestWindow = { t: null, since: 0 };
let feedbackTimer = 0;

const msSinceResponse = () => Math.max(Date.now() - lastResponse.wall, performance.now() - lastResponse.monotonic);
const timeOfDay = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });
const minutes = (s) => `${Math.floor(s / 60)}:${String(Math.floor(s % 60)).padStart(2, "0")}`;

function titleOf(event) {
  const name = event.event.replaceAll("_", " ");
  return `${name[0].toUpperCase()}${name.slice(1)} ${event.electrode ?? ""}`.trim();
}

// Sets an element's text, and hides the element if the text is empty.
function setText(id, text) {
  // Writing the same text again would make a screen reader repeat it.
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).hidden = !text;
}

// The banner that says why the wearer is not being monitored, as [kind, headline, reason], or else null.
function blindBanner() {
  if (!state || msSinceResponse() > LOST_AFTER_MS) {
    const since = state ? `It last answered at ${timeOfDay(lastResponse.wall)}.` : "It has not answered yet.";
    const then = state?.lasting.length ? `Going on then: ${state.lasting.map(titleOf).join(", ")}.` : "";
    return ["lost", "Monitor lost", `${since} ${then} ${lastError} Do not rely on this page: check on the wearer.`];
  }
  if (state.age_s > STUCK_AFTER_S) {
    return ["lost", "Monitor stuck", `It has done nothing for ${Math.round(state.age_s)} s. Restart it.`];
  }
  const lost = state.lasting.find((event) => event.event === "signal_lost");
  if (state.status?.scoring && !lost) return null;
  return ["blind", "Blind: not monitoring", lost?.detail ?? "Waiting for a whole window of good signal."];
}

// The banner for the worst alarm, or "Monitoring" if there is none. While the monitor is blind, only a
// high-priority alarm or suppression (PGES) is shown above the banner that says so.
function alarmBanner(blind) {
  // In silent mode there are no alarms, so show the open events in their place.
  const quiet = !state.alarm || state.alarm.silent;
  const all = quiet ? state.lasting.map((event) => ({ ...event, active: true })) : state.alarm.alarms;
  const isSerious = (alarm) => alarm.priority === "high" || alarm.event.includes("suppression");
  const alarms = blind ? all.filter((alarm) => isSerious(alarm) && alarm.event !== "signal_lost") : all;
  const worst = (quiet && alarms.findLast((alarm) => alarm.priority === "high")) || alarms[0];
  if (!worst) {
    const { good_pairs: good, pairs } = state.status ?? {};
    return ["watching", "Monitoring", `${good} of ${pairs} pairs are good.`];
  }
  const others = alarms.filter((alarm) => alarm !== worst).map(titleOf);
  const latched = worst.unresolved
    ? " Monitoring was interrupted, so it may still be going on. Check the wearer."
    : " It has ended, and waits to be acknowledged.";
  const over = worst.active ? "" : latched;
  const also = others.length ? ` Also: ${others.join(", ")}.` : "";
  const reason = `${timeOfDay(worst.time)}. ${worst.detail}${over}${also}`;
  if (worst.acknowledged) {
    return [isSerious(worst) ? "acknowledged" : "noted", `${titleOf(worst)}: acknowledged, still going on`, reason];
  }
  if (worst.paused) return ["paused", `${titleOf(worst)}: paused, not acknowledged`, reason];
  return [worst.priority === "high" ? "alarm" : "caution", titleOf(worst), reason];
}

function mutedNote() {
  const { silent, paused_for_s: left, can_wake: canWake } = state?.alarm ?? {};
  if (silent) return "Silent mode: the monitor scores, but sends and sounds no alarm.";
  if (left > 0) return `Alarms are paused for another ${minutes(left)}. A new one about the wearer still sounds.`;
  return canWake === false ? "No output is set up that could wake a person." : "";
}

// Updates the banners and the buttons. Returns whether the page should beep.
function showBanners() {
  const blind = blindBanner();
  const gone = blind?.[0] === "lost";
  const found = gone ? blind : alarmBanner(blind);
  // If there is an alarm while the monitor is blind, show both banners.
  const both = blind && !gone && found[0] !== "watching";
  const [kind, headline, reason] = both || !blind ? found : blind;
  byId("banner").className = `banner ${kind} ${blind && !both ? "unwatched" : ""}`;
  setText("headline", headline);
  setText("reason", reason);
  setText("blindness", both ? `${blind[1]}. ${blind[2]}` : "");
  // The note says that seizures are being watched for, which is untrue while the monitor is blind.
  setText("settling", !blind && state.settling ? SETTLING_TEXT : "");
  setText("muted", gone ? "" : mutedNote());
  document.title = `${headline} · eeg-edge`;
  document.body.dataset.state = kind;
  byId("view").classList.toggle("stale", gone);

  const unreachable = !state || msSinceResponse() > LOST_AFTER_MS;
  const alarm = unreachable || state.alarm?.silent ? null : state.alarm;
  byId("acknowledge").disabled = !alarm?.alarms.some((each) => !each.acknowledged);
  byId("pause").disabled = !alarm;
  byId("pause").hidden = alarm?.paused_for_s > 0;
  byId("resume").hidden = !byId("pause").hidden;
  byId("mark").disabled = unreachable;
  return gone || Boolean(alarm?.sounding);
}

function showDetails() {
  const { status, window: shown, events } = state;
  const signalLost = state.lasting.find((event) => event.event === "signal_lost");
  // Once samples have stopped, the last window's electrode qualities are out of date.
  if (shown?.t !== latestWindow.t) latestWindow = { t: shown?.t, since: performance.now() };
  const idleS = (performance.now() - latestWindow.since) / 1000;
  const stopped = signalLost && idleS > 1;
  drawTraces(byId("traces"), shown, Number(byId("scale").value), stopped ? idleS : 0);
  drawScores(byId("scores"), state);
  for (const name of ["seizure", "slow_activity"]) {
    setText(`score-${name}`, (status?.scoring && status.scores[name]?.toFixed(2)) || "–");
  }
  const chips = Object.entries(shown?.electrodes ?? {}).map(([name, quality]) =>
    stopped
      ? element("li", "plain", element("b", "", name), " no data")
      : element("li", quality === "good" ? "good" : "danger", element("b", "", name), ` ${quality}`),
  );
  byId("electrodes").replaceChildren(...chips);
  const rate = status?.measured_rate_hz && `${status.measured_rate_hz.toFixed(1)} Hz`;
  setText("link", [state.source, rate, `${status?.lost_samples ?? 0} samples lost`].filter(Boolean).join(" · "));
  if (newestEventId !== events[0]?.id) byId("events").replaceChildren(...events.map(eventItem));
  newestEventId = events[0]?.id;
}

function eventItem(event) {
  const ended = event.state === "end";
  const title = element("b", "", titleOf(event), event.unresolved ? " unresolved" : ended ? " ended" : "");
  const parts = [element("time", "faint", timeOfDay(event.time)), " ", title, element("small", "", event.detail)];
  return element("li", ended ? "plain" : TONES[event.priority], ...parts);
}

async function poll() {
  try {
    state = JSON.parse(await request("/state", null, LOST_AFTER_MS));
    showDetails();
    lastResponse = { wall: Date.now(), monotonic: performance.now() };
    lastError = "";
  } catch (error) {
    lastError = error.message;
  }
  setTimeout(poll, POLL_MS);
  showBanners();
}

function beep() {
  const tone = new OscillatorNode(audio, { frequency: 880 });
  tone.connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.3);
  navigator.vibrate?.(300);
}

function showFeedback(text, tone) {
  setText("feedback", text);
  byId("feedback").className = `note ${tone}`;
  clearTimeout(feedbackTimer);
  feedbackTimer = setTimeout(() => setText("feedback", ""), 8000);
}

for (const action of ["acknowledge", "pause", "resume", "mark"]) {
  byId(action).addEventListener("click", async () => {
    try {
      await request(`/${action}`, {}, LOST_AFTER_MS);
      if (action === "mark") showFeedback("Marked for the morning's review. This calls nobody.", "good");
    } catch (error) {
      showFeedback(`That did not reach the monitor. ${error.message}`, "danger");
    }
  });
}

byId("sound").addEventListener("click", () => {
  audio?.close();
  audio = audio ? null : new AudioContext();
  byId("sound").setAttribute("aria-pressed", Boolean(audio));
  setText("sound", `Sound here: ${audio ? "on" : "off"}`);
  if (audio) beep();
});

// This has its own timer, so that a request that hangs cannot leave the banner green.
setInterval(() => showBanners() && audio && beep(), 700);
document.addEventListener("visibilitychange", showBanners);
poll();
