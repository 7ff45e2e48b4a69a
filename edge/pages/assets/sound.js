// "Sound here". The choice outlasts a reload, but a browser may play nothing until the page has been tapped.

import { byId, setText } from "./common.js";

const STORAGE_KEY = "eeg-edge.sound";

let audio = null;
let tapped = false;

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

byId("sound").addEventListener("click", () => {
  if (soundIsBlocked() && !tapped) return; // This tap allows the sound, and must not turn it off.
  setSound(!audio);
  try {
    localStorage.setItem(STORAGE_KEY, audio ? "on" : "off");
  } catch {} // Where storage is forbidden, the choice lasts until the next reload.
  if (!soundIsBlocked()) beep();
});

document.addEventListener("click", () => {
  tapped = true;
  if (soundIsBlocked()) audio.resume().then(beep, () => {});
});

try {
  setSound(localStorage.getItem(STORAGE_KEY) === "on");
} catch {}
