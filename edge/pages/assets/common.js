// Helpers for the live page and the review. Strings are inserted as text, never parsed as HTML.

export const byId = (id) => document.getElementById(id);

export function element(name, className, ...children) {
  const made = document.createElement(name);
  made.className = className;
  made.append(...children);
  return made;
}

// Returns the body of a GET, or of a POST if there are `values`. A failure throws the server's message.
export async function request(path, values, timeoutMs = 60000) {
  const post = values && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(values),
  };
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), timeoutMs);
  try {
    const response = await fetch(path, { ...post, signal: abort.signal });
    const text = await response.text();
    if (!response.ok) throw new Error(text);
    return text;
  } catch (error) {
    throw error.name === "Error" ? error : new Error("The server does not answer.");
  } finally {
    clearTimeout(timer);
  }
}
