// What the page needs of the phone: sound, and a screen that stays on. A browser may grant neither before a tap.

import { byId, setText } from "./common.js";

const STORAGE_KEY = "eeg-edge.sound";

let audio = null;
let tapped = false;
let wakeLock = null;

const soundIsBlocked = () => Boolean(audio) && audio.state !== "running";

export function beep() {
  if (audio?.state !== "running") return;
  const tone = new OscillatorNode(audio, { frequency: 880 });
  tone.connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.3);
  navigator.vibrate?.(300);
}

function showSound() {
  byId("sound").setAttribute("aria-pressed", Boolean(audio) && !soundIsBlocked());
  setText("sound", `Sound here: ${soundIsBlocked() ? "tap to allow" : audio ? "on" : "off"}`);
  byId("sound-blocked").hidden = !soundIsBlocked();
}

function setSound(on) {
  audio?.close();
  audio = on ? new AudioContext() : null;
  audio?.addEventListener("statechange", () => {
    tapped = false; // A phone may suspend the sound again, such as for a call.
    showSound();
  });
  showSound();
}

// The choice outlasts a reload.
export function toggleSound() {
  if (soundIsBlocked() && !tapped) return; // This tap allows the sound, and must not turn it off.
  setSound(!audio);
  try {
    localStorage.setItem(STORAGE_KEY, audio ? "on" : "off");
  } catch {} // Where storage is forbidden, the choice lasts until the next reload.
  if (!soundIsBlocked()) beep();
}

// A browser lets go of the lock when the page is hidden, and may do so to save the battery.
async function keepAwake() {
  if (document.hidden || (wakeLock && !wakeLock.released)) return;
  wakeLock = await navigator.wakeLock?.request("screen").catch(() => null);
  wakeLock?.addEventListener("release", () => (byId("may-lock").hidden = false));
  byId("may-lock").hidden = Boolean(wakeLock);
}

keepAwake();
document.addEventListener("visibilitychange", keepAwake);
// On the window, so that it runs after the buttons' own handler.
window.addEventListener("click", () => {
  keepAwake();
  tapped = true;
  if (soundIsBlocked()) audio.resume().then(beep, () => {});
});

try {
  setSound(localStorage.getItem(STORAGE_KEY) === "on");
} catch {}
