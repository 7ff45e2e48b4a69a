// The live page. It is green only while fresh answers say that the monitor is scoring.

import { ask, byId, element } from "./common.js";
import { drawScores, drawTraces } from "./draw.js";

const POLL_MS = 200;
const LOST_AFTER_MS = 3000;
const STUCK_AFTER_S = 5;
const SETTLING_TEXT =
  "Settling: the detector is still learning the wearer's usual EEG, which takes a few minutes. " +
  "It is already watching for seizures.";
const TONES = { high: "danger", medium: "warning", low: "plain" };

let state = null;
// The wall clock goes on while a phone sleeps, and the other cannot be set back.
let heard = { wall: Date.now(), steady: performance.now() };
let trouble = "";
let audio = null;
let newestListed = "";
let latestWindow = { t: null, since: 0 };
let feedbackTimer = 0;

const silenceMs = () => Math.max(Date.now() - heard.wall, performance.now() - heard.steady);
const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });
const minutes = (s) => `${Math.floor(s / 60)}:${String(Math.floor(s % 60)).padStart(2, "0")}`;

function titleOf(event) {
  const name = event.event.replaceAll("_", " ");
  return `${name[0].toUpperCase()}${name.slice(1)} ${event.electrode ?? ""}`.trim();
}

function say(id, text) {
  // Rewriting the same words would make a screen reader say them again.
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).hidden = !text;
}

// Why nobody is being watched, as [kind, headline, reason], or null if somebody is.
function blindness() {
  if (!state || silenceMs() > LOST_AFTER_MS) {
    const since = state ? `Last heard at ${clock(heard.wall)}.` : "Never heard from.";
    const then = state?.lasting.length ? `Going on then: ${state.lasting.map(titleOf).join(", ")}.` : "";
    return ["lost", "Monitor lost", `${since} ${then} ${trouble} Do not rely on this page: check on the wearer.`];
  }
  if (state.age_s > STUCK_AFTER_S) {
    return ["lost", "Monitor stuck", `It has done nothing for ${Math.round(state.age_s)} s. Restart it.`];
  }
  const lost = state.lasting.find((event) => event.event === "signal_lost");
  if (state.status?.scoring && !lost) return null;
  return ["blind", "Blind: not monitoring", lost?.detail ?? "Waiting for a whole window of good signal."];
}

// While blind, only another alarm of high priority or about the wearer comes before that news.
function standing(blind) {
  // A silent monitor raises no alarms, but what it finds must still show.
  const quiet = !state.alarm || state.alarm.silent;
  const all = quiet ? state.lasting.map((event) => ({ ...event, active: true })) : state.alarm.alarms;
  const grave = (alarm) => alarm.priority === "high" || alarm.event.includes("suppression");
  const alarms = blind ? all.filter((alarm) => grave(alarm) && alarm.event !== "signal_lost") : all;
  const worst = (quiet && alarms.findLast((alarm) => alarm.priority === "high")) || alarms[0];
  if (!worst) {
    const { good_pairs: good, pairs } = state.status ?? {};
    return ["watching", "Monitoring", `${good} of ${pairs} pairs are good.`];
  }
  const others = alarms.filter((alarm) => alarm !== worst).map(titleOf);
  const over = worst.active ? "" : " It has ended, and waits to be acknowledged.";
  const also = others.length ? ` Also: ${others.join(", ")}.` : "";
  const reason = `${clock(worst.time)}. ${worst.detail}${over}${also}`;
  if (worst.acknowledged) {
    return [grave(worst) ? "acknowledged" : "noted", `${titleOf(worst)}: acknowledged, still going on`, reason];
  }
  if (worst.paused) return ["paused", `${titleOf(worst)}: paused, not acknowledged`, reason];
  return [worst.priority === "high" ? "alarm" : "caution", titleOf(worst), reason];
}

function muteness() {
  const { silent, paused_for_s: left, can_wake: canWake } = state?.alarm ?? {};
  if (silent) return "Silent mode: the monitor scores, but sends and sounds no alarm.";
  if (left > 0) return `Alarms are paused for another ${minutes(left)}. A worse one still sounds.`;
  return canWake === false ? "No output is set up that could wake a person." : "";
}

function showStanding() {
  const blind = blindness();
  const gone = blind?.[0] === "lost";
  const found = gone ? blind : standing(blind);
  // Blindness hides no alarm, and no alarm hides blindness.
  const both = blind && !gone && found[0] !== "watching";
  const [kind, headline, reason] = both || !blind ? found : blind;
  byId("banner").className = `banner ${kind} ${blind && !both ? "unwatched" : ""}`;
  say("headline", headline);
  say("reason", reason);
  say("blindness", both ? `${blind[1]}. ${blind[2]}` : "");
  // The note says that seizures are being watched for, which is untrue while the monitor is blind.
  say("settling", !blind && state.settling ? SETTLING_TEXT : "");
  say("muted", gone ? "" : muteness());
  document.title = `${headline} · eeg-edge`;
  document.body.dataset.state = kind;
  byId("view").classList.toggle("stale", gone);

  const unreachable = !state || silenceMs() > LOST_AFTER_MS;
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
  const cutOff = state.lasting.find((event) => event.event === "signal_lost");
  // The last window's verdict on the electrodes says nothing once samples have stopped.
  if (shown?.t !== latestWindow.t) latestWindow = { t: shown?.t, since: performance.now() };
  const idleS = (performance.now() - latestWindow.since) / 1000;
  const stopped = cutOff && idleS > 1;
  drawTraces(byId("traces"), shown, Number(byId("scale").value), stopped ? idleS : 0);
  drawScores(byId("scores"), state);
  for (const name of ["seizure", "slow_activity"]) {
    say(`score-${name}`, (status?.scoring && status.scores[name]?.toFixed(2)) || "–");
  }
  const chips = Object.entries(shown?.electrodes ?? {}).map(([name, quality]) =>
    stopped
      ? element("li", "plain", element("b", "", name), " no data")
      : element("li", quality === "good" ? "good" : "danger", element("b", "", name), ` ${quality}`),
  );
  byId("electrodes").replaceChildren(...chips);
  const rate = status?.measured_rate_hz && `${status.measured_rate_hz.toFixed(1)} Hz`;
  say("link", [state.source, rate, `${status?.lost_samples ?? 0} samples lost`].filter(Boolean).join(" · "));
  if (newestListed !== events[0]?.id) byId("events").replaceChildren(...events.map(eventItem));
  newestListed = events[0]?.id;
}

function eventItem(event) {
  const ended = event.state === "end";
  const title = element("b", "", titleOf(event), ended ? " ended" : "");
  const parts = [element("time", "faint", clock(event.time)), " ", title, element("small", "", event.detail)];
  return element("li", ended ? "plain" : TONES[event.priority], ...parts);
}

async function poll() {
  try {
    state = JSON.parse(await ask("/state", null, LOST_AFTER_MS));
    showDetails();
    heard = { wall: Date.now(), steady: performance.now() };
    trouble = "";
  } catch (error) {
    trouble = error.message;
  }
  setTimeout(poll, POLL_MS);
  showStanding();
}

function beep() {
  const tone = new OscillatorNode(audio, { frequency: 880 });
  tone.connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.3);
  navigator.vibrate?.(300);
}

function report(text, tone) {
  say("feedback", text);
  byId("feedback").className = `note ${tone}`;
  clearTimeout(feedbackTimer);
  feedbackTimer = setTimeout(() => say("feedback", ""), 8000);
}

for (const action of ["acknowledge", "pause", "resume", "mark"]) {
  byId(action).addEventListener("click", async () => {
    try {
      await ask(`/${action}`, {}, LOST_AFTER_MS);
      if (action === "mark") report("Marked for the morning's review. This calls nobody.", "good");
    } catch (error) {
      report(`That did not reach the monitor. ${error.message}`, "danger");
    }
  });
}

byId("sound").addEventListener("click", () => {
  audio?.close();
  audio = audio ? null : new AudioContext();
  byId("sound").setAttribute("aria-pressed", Boolean(audio));
  say("sound", `Sound here: ${audio ? "on" : "off"}`);
  if (audio) beep();
});

// On a timer of its own, so that a request that hangs cannot leave the page looking well.
setInterval(() => showStanding() && audio && beep(), 700);
document.addEventListener("visibilitychange", showStanding);
poll();
