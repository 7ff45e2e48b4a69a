// Helpers for the live page and the review. Strings are inserted as text, never parsed as HTML.

export const byId = (id) => document.getElementById(id);

export function element(name, className, ...children) {
  const made = document.createElement(name);
  made.className = className;
  made.append(...children);
  return made;
}

// Sets an element's text, and hides the element if the text is empty.
export function setText(id, text) {
  // Writing the same text again would make a screen reader repeat it.
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).hidden = !text;
}

// The time in the browser's zone, with the weekday if it is not today's.
export function timeOfDay(time) {
  const date = new Date(time);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleTimeString([], { hourCycle: "h23", weekday: today ? undefined : "short" });
}

// A request got no answer. Unlike a refusal, this does not show whether the server acted on it.
export class NoAnswer extends Error {}

// The server runs, but does not accept this browser's token.
export class NeedsToken extends Error {}

// Returns the body of a GET, or of a POST if there are `values`. A refusal throws the server's message.
export async function request(path, values, timeoutMs = 60000) {
  const post = values && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(values),
  };
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), timeoutMs);
  let response, text;
  try {
    response = await fetch(path, { ...post, signal: abort.signal });
    text = await response.text();
  } catch {
    throw new NoAnswer("The server does not answer.");
  } finally {
    clearTimeout(timer);
  }
  // 502 to 504 come from a proxy that gave up on the server.
  if (response.status >= 502) throw new NoAnswer("The server does not answer.");
  if (response.status === 401) throw new NeedsToken("The token has changed. Reload the page, and enter the new one.");
  if (!response.ok) throw new Error(text);
  return text;
}
