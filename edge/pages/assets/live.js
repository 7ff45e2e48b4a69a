// The live page. The server words the banners, and this replaces them whenever its last answer is not recent.

import { NeedsToken, NoAnswer, byId, element, request, setText, timeOfDay } from "./common.js";
import { showControls } from "./controls.js";
import { drawScores, drawTraces } from "./draw.js";
import { beep } from "./phone.js";

const POLL_MS = 200;
const LOST_AFTER_MS = 3000;
const BEEP_EVERY_MS = 700;
const STALE_AFTER_S = 1.5; // Longer than the usual wait between a board's bursts.
const TONES = { high: "danger", medium: "warning", low: "plain" };

let state = null;
// Two clocks, because only the wall clock runs while a phone sleeps, and only the monotonic one cannot jump.
let lastResponse = { wall: Date.now(), monotonic: performance.now() };
// Since when the page has been asking in vain. A page that was just opened, or asleep, has not yet lost anything.
let askingSince = null;
let failure = null;
let events = [];
let lacksEarlierEvents = false;

const msSinceResponse = () => Math.max(Date.now() - lastResponse.wall, performance.now() - lastResponse.monotonic);
const isFresh = () => state !== null && msSinceResponse() <= LOST_AFTER_MS;
const isLost = () => !isFresh() && askingSince !== null && performance.now() - askingSince >= LOST_AFTER_MS;

// The banner to show in place of the server's, or null if that is still good.
function connectionBanner() {
  if (failure instanceof NeedsToken) {
    const reason = "The monitor is running, but its token has changed. This page shows none of its alarms.";
    return { kind: "lost", headline: "Token needed", reason, unwatched: true };
  }
  if (state?.stopped) {
    const { main } = state.banners;
    return { ...main, reason: `${main.reason} If it has been started again, reload this page.` };
  }
  const since = state ? `It last answered at ${timeOfDay(lastResponse.wall)}.` : "It has not answered yet.";
  const then = state?.banners.pending ? `At that time: ${state.banners.pending}.` : "";
  if (isLost()) {
    const reason = `${since} ${then} ${failure?.message ?? ""} Do not rely on this page: check on the wearer.`;
    return { kind: "lost", headline: "Monitor lost", reason, unwatched: true };
  }
  if (!isFresh() || (failure && state.banners.main.kind === "watching")) {
    return { kind: "connecting", headline: "Connecting", reason: `${since} ${then}`, unwatched: true };
  }
  return null;
}

function showBanners() {
  const own = connectionBanner();
  const { main, blindness, muted } = own ? { main: own, muted: [] } : state.banners;
  const classes = ({ kind, unwatched, sounding }) =>
    ["banner", kind, unwatched && "unwatched", sounding && "sounding"].filter(Boolean).join(" ");
  byId("banner").className = classes(main);
  setText("headline", main.headline);
  setText("reason", main.time ? `${timeOfDay(main.time)}. ${main.reason}` : main.reason);
  byId("enter-token").hidden = !(failure instanceof NeedsToken);
  setText("blindness", blindness ? `${blindness.headline}. ${blindness.reason}` : "");
  setText("muted", muted.map((each) => `${each.headline}. ${each.reason}`).join(" "));
  byId("muted").className = muted.length ? classes(muted[0]) : "";
  const headlines = [main, blindness, ...muted].filter(Boolean).map((each) => each.headline);
  document.title = [...headlines, "eeg-edge"].join(" · ");
  document.body.dataset.state = main.kind;

  const current = isFresh() && !state.stopped && !(failure instanceof NeedsToken) ? state : null;
  // The note says that seizures are being watched for, which is untrue while the monitor is blind.
  byId("settling").hidden = !(current?.settling && current.blind_s === null);
  byId("unheard").hidden = !(current?.alarm?.can_wake === false && !current.alarm.silent && !current.playback);
  byId("view").classList.toggle("stale", !current);
  showControls(current);
}

function showSignal() {
  const { status, window: shown } = state;
  const ageS = (state.signal_age_s ?? 0) + msSinceResponse() / 1000;
  const behindS = ageS > STALE_AFTER_S ? ageS : 0;
  // A slow link delays the traces too, but says nothing about the board.
  const noSignal = state.signal_age_s > STALE_AFTER_S || !isFresh();
  drawTraces(byId("traces"), shown, Number(byId("scale").value), behindS, noSignal);
  drawScores(byId("scores"), state, behindS);
  for (const name of ["seizure", "slow_activity"]) {
    setText(`score-${name}`, (!noSignal && status?.scoring && status.scores[name]?.toFixed(2)) || "–");
  }
  const chips = Object.entries(shown?.electrodes ?? {}).map(([name, quality]) =>
    noSignal
      ? element("li", "plain", element("b", "", name), " no data")
      : element("li", quality === "good" ? "good" : "danger", element("b", "", name), ` ${quality.replaceAll("_", " ")}`),
  );
  byId("electrodes").replaceChildren(...chips);
  const rate = !noSignal && status?.measured_rate_hz && `${status.measured_rate_hz.toFixed(1)} Hz`;
  const battery = Number.isFinite(status?.battery_percent) && `battery ${Math.round(status.battery_percent)}%`;
  const lost = `${status?.lost_samples ?? 0} samples lost`;
  setText("link", [state.source, rate, battery, lost].filter(Boolean).join(" · "));
}

function eventItem(event) {
  const parts = [element("time", "faint", timeOfDay(event.time)), " ", element("b", "", event.title)];
  const tone = event.unresolved || event.event === "restarted" ? "warning" : TONES[event.priority];
  return element("li", tone, ...parts, element("small", "", event.detail));
}

// Lists `newest` above those that are listed already.
function showEvents(newest) {
  const ids = new Set(newest.map((event) => event.id));
  const all = [...newest, ...events.filter((event) => !ids.has(event.id))].slice(0, state.most_events);
  if (all.length !== events.length || all[0]?.id !== events[0]?.id) byId("events").replaceChildren(...all.map(eventItem));
  events = all;
}

// The state has only the newest events, so that it stays small on a slow link.
async function fetchEarlierEvents() {
  lacksEarlierEvents = false;
  try {
    const all = JSON.parse(await request("/events"));
    events = [];
    if (state) showEvents(all);
  } catch {
    lacksEarlierEvents = true;
  }
}

async function poll() {
  askingSince ??= Math.max(lastResponse.monotonic, performance.now() - POLL_MS);
  try {
    state = JSON.parse(await request("/state", null, LOST_AFTER_MS));
    lastResponse = { wall: Date.now(), monotonic: performance.now() };
    askingSince = failure = null;
  } catch (error) {
    failure = error;
    if (state?.stopped && !(error instanceof NoAnswer)) state = null; // Whatever refused has been started since.
  }
  setTimeout(poll, POLL_MS);
  showBanners();
  if (failure) return;
  showSignal();
  byId("review").hidden = !state.review_port;
  byId("review").href = `//${location.hostname}:${state.review_port}/`;
  const oldest = state.events.at(-1);
  if (lacksEarlierEvents || (oldest && !events.some((event) => event.id === oldest.id))) fetchEarlierEvents();
  showEvents(state.events);
}

// These have their own timers, so that a request that hangs cannot leave the banner green or the traces current.
setInterval(() => {
  showBanners();
  if (state && msSinceResponse() > 2 * POLL_MS) showSignal();
}, POLL_MS);
setInterval(() => {
  if (isLost() || (isFresh() && (state.alarm?.sounding || state.banners.main.kind === "stuck"))) beep();
}, BEEP_EVERY_MS);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && askingSince !== null && document.body.dataset.state !== "lost") askingSince = performance.now();
  showBanners();
});
poll();
