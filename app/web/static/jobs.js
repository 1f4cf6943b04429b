// Follows unfinished jobs by reading this page again, and changing only the parts that differ.
"use strict";

// Each request keeps the session awake, so a page that is left open must give up.
const followUntil = Date.now() + 15 * 60 * 1000;

function showChanges(fresh) {
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    if (!next || next.innerHTML === part.innerHTML) continue;
    const hadFocus = part.contains(document.activeElement);
    part.replaceChildren(...next.childNodes);
    if (hadFocus) part.focus({ preventScroll: true });
  }
}

async function follow() {
  let unfinished = true;
  try {
    if (!document.hidden) {
      const reply = await fetch(location.href);
      if (reply.redirected) return;
      if (reply.ok) {
        const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
        unfinished = fresh.querySelector("[data-unfinished]") !== null;
        showChanges(fresh);
      }
    }
  } catch {
    // The service may be restarting: ask again.
  }
  if (!unfinished) return;
  if (Date.now() < followUntil) return setTimeout(follow, 1500);
  const words = { className: "note", textContent: "This page has stopped updating. Reload it to see the progress." };
  document.querySelector("main").append(Object.assign(document.createElement("p"), words));
}

if (document.querySelector("[data-unfinished]")) setTimeout(follow, 700);
