"use strict";

const EVERY_MS = 2000;
const PATIENCE_MS = 8000;
const banner = document.getElementById("cut-off");
let lastHeard = new Date();

async function refresh() {
  try {
    const reply = await fetch("./", { signal: AbortSignal.timeout(PATIENCE_MS) });
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
    const main = fresh.querySelector("main");
    if (!reply.ok || !main) throw new Error(reply.statusText);
    // Replacing the page would take away a command that someone is about to copy.
    if (document.getSelection().isCollapsed || fresh.title !== document.title) {
      document.querySelector("main").replaceWith(main);
    }
    document.title = fresh.title;
    lastHeard = new Date();
    banner.hidden = true;
  } catch {
    banner.textContent = `✕ No answer from the server since ${lastHeard.toLocaleString()}. What follows may be out of date.`;
    document.title = "blrcfs: no answer";
    banner.hidden = false;
  }
  document.body.classList.toggle("cut-off", !banner.hidden);
  setTimeout(refresh, EVERY_MS);
}

setTimeout(refresh, EVERY_MS);
