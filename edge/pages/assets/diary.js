// The diary: printing, and adding a seizure by its date.

import { NoAnswer, byId, request } from "./common.js";

async function addSeizure(event) {
  event.preventDefault();
  const { onset, minutes, seconds } = event.target.elements;
  const feedback = event.target.querySelector(".feedback");
  feedback.textContent = "";
  try {
    const duration_s = 60 * Number(minutes.value) + Number(seconds.value);
    location.assign(JSON.parse(await request("/witnessed", { onset: onset.value, duration_s })).link);
  } catch (error) {
    const lead = error instanceof NoAnswer ? "This may not be saved: press again." : "Not saved.";
    feedback.textContent = `${lead} ${error.message}`;
  }
}

byId("print").addEventListener("click", () => window.print());
byId("witnessed").addEventListener("submit", addSeizure);
