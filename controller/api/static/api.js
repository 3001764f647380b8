// Requests to the controller, with its token if it has one.

import { byId } from "./dom.js";

const TIMEOUT_MS = 30_000;

let token = stored((storage) => storage.getItem("token"));
let asking = null;

export const get = (path) => request(path, { method: "GET" });
export const post = (path, body) => request(path, { method: "POST", body: JSON.stringify(body) });

async function request(path, options) {
  for (;;) {
    const headers = { "Content-Type": "application/json" };
    // A header holds bytes, and the controller compares them with the token's UTF-8.
    if (token) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const response = await fetch(path, { ...options, headers, signal, cache: "no-store" }).catch(() => {
      throw new Error("the controller does not answer");
    });
    if (response.ok) return response.json();
    const { error } = await response.json().catch(() => ({}));
    if (response.status !== 401) throw new Error(error ?? `the controller answered with status ${response.status}`);
    await (asking ??= askForToken());
  }
}

function askForToken() {
  const [dialog, field] = [byId("login"), byId("token")];
  byId("login-hint").textContent = token ? "That token was refused." : "It is the controller's HITLESS_TOKEN.";
  dialog.onclose = () => asking && !dialog.open && dialog.showModal();
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onsubmit = (event) => {
      event.preventDefault();
      [token, field.value, asking] = [field.value.trim(), "", null];
      stored((storage) => storage.setItem("token", token));
      dialog.close();
      resolve();
    };
  });
}

// A browser that blocks site data throws here. The token then lasts until the page is reloaded.
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}
