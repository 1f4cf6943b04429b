// Comforts only: every page works without this script, and the server makes a repeated request harmless.
"use strict";

// Name each fault by its field's label, and link to the field.
for (const name of document.querySelectorAll("[data-field]")) {
  const control = document.getElementsByName(name.dataset.field)[0];
  const label = control?.closest(".field")?.querySelector("legend, label");
  if (label) {
    const link = Object.assign(document.createElement("a"), { href: "#", textContent: label.textContent });
    link.addEventListener("click", (event) => {
      event.preventDefault();
      control.closest("details")?.setAttribute("open", "");
      control.focus();
    });
    name.replaceChildren(link);
  }
}
document.querySelector("[data-focus]")?.focus();

for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => window.print());
}

// A second click while the first is on its way would only replace its answer with "done already".
document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  if (form.hasAttribute("aria-busy")) return event.preventDefault();
  form.setAttribute("aria-busy", "true");
  setTimeout(() => form.removeAttribute("aria-busy"), 4000);
});

// The back button must not bring an assignment back from memory after signing out.
window.addEventListener("pageshow", (event) => event.persisted && location.reload());

// A sign-in link carries its token after the #, which is never sent to a server.
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  const field = document.querySelector('form[action="/sign-in"] [name=token]');
  if (token && field) {
    field.value = token;
    history.replaceState(null, "", location.pathname);
  }
}
takeToken();
window.addEventListener("hashchange", takeToken);
