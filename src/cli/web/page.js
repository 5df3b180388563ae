"use strict";

const EVERY_MS = 2000;
// The server may itself wait a few seconds for a daemon that is stuck.
const PATIENCE_MS = 6000;
const main = document.querySelector("main");
const [cutOff, news, copied] = ["cut-off", "news", "copied"].map((id) => document.getElementById(id));
let lastHeard = new Date();

// A screen reader says such an element again whenever it is written to.
function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function verdicts() {
  return Array.from(main.querySelectorAll("article"), (volume) => volume.dataset.verdict).join(". ");
}

// Changes only what differs, so that the selection and the focus last.
function morph(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.nodeType !== Node.ELEMENT_NODE) return say(old, fresh.textContent);
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  freshes.forEach((node, index) => (olds[index] ? morph(olds[index], node) : old.append(node)));
  olds.slice(freshes.length).forEach((node) => node.remove());
}

// Volumes change places with their health. The one with the focus stays, and the others move around it.
function arrange(freshes) {
  const olds = new Map(Array.from(main.children, (volume) => [volume.dataset.volume, volume]));
  const volumes = freshes.map((fresh) => {
    const old = olds.get(fresh.dataset.volume);
    olds.delete(fresh.dataset.volume);
    if (old) morph(old, fresh);
    return old ?? fresh;
  });
  [...main.children].filter((old) => !volumes.includes(old)).forEach((old) => old.remove());
  if (volumes.every((volume, place) => volume === main.children[place])) return;
  const inUse = (volume) => volume.contains(document.activeElement) || volume.contains(getSelection().anchorNode);
  const place = volumes.findIndex(inUse);
  main.prepend(...volumes.slice(0, Math.max(place, 0)));
  main.append(...volumes.slice(place + 1));
}

// The style sheet then hides all but the bad news.
function doubt() {
  say(cutOff, `✕ No answer from the server since ${lastHeard.toLocaleString()}, so the state of the volumes is not known.`);
  document.title = "blrcfs: no answer";
  document.body.classList.add("cut-off");
}

async function refresh() {
  try {
    const reply = await fetch("./", { signal: AbortSignal.timeout(PATIENCE_MS) });
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
    if (!reply.ok || !fresh.querySelector("main")) throw new Error(reply.statusText);
    const before = verdicts();
    arrange([...fresh.querySelector("main").children]);
    if (verdicts() !== before) say(news, verdicts());
    if (document.title !== fresh.title) document.title = fresh.title;
    lastHeard = new Date();
    say(cutOff, "");
    document.body.classList.remove("cut-off");
  } catch {
    doubt();
    say(news, "");
    main.querySelectorAll(".banner.good, .details").forEach((stale) => stale.remove());
  }
  setTimeout(refresh, EVERY_MS);
}

// Timers stop while a laptop sleeps or a tab is hidden, and the page would come back as it was left.
function checkAge() {
  if (!document.hidden && Date.now() - lastHeard > EVERY_MS + PATIENCE_MS) doubt();
}

// `navigator.clipboard` does not exist on plain HTTP from another machine.
function copy({ target }) {
  const command = target.closest("button")?.parentElement.querySelector("code");
  if (!command) return;
  const fill = (event) => {
    event.clipboardData.setData("text/plain", command.textContent);
    event.preventDefault();
  };
  document.getSelection().selectAllChildren(command);
  document.addEventListener("copy", fill);
  target.textContent = copied.textContent = document.execCommand("copy") ? "Copied" : "Not copied";
  document.removeEventListener("copy", fill);
}

main.addEventListener("click", copy);
document.addEventListener("visibilitychange", checkAge);
setInterval(checkAge, 500);
setTimeout(refresh, EVERY_MS);
