// Chooses the light or the dark theme. It follows the system's setting until the user presses the button.

import { h } from "./dom.js";
import { icon } from "./parts.js";
import { redraw } from "./store.js";

const STORAGE_KEY = "pinfold-theme";
const SUN =
  "M12 8a4 4 0 1 0 0 8 4 4 0 0 0 0-8M12 2v2M12 20v2M2 12h2M20 12h2M5 5l1.4 1.4M17.6 17.6 19 19M5 19l1.4-1.4M17.6 6.4 19 5";
const MOON = "M20 14.5A8.5 8.5 0 1 1 9.5 4 7 7 0 0 0 20 14.5z";
const system = matchMedia("(prefers-color-scheme: dark)");

const systemTheme = () => (system.matches ? "dark" : "light");

function apply() {
  document.documentElement.dataset.theme = localStorage.getItem(STORAGE_KEY) ?? systemTheme();
  redraw();
}

export function themeButton() {
  const other = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  const onclick = () => {
    // Going back to the system's theme means following it again.
    if (other === systemTheme()) localStorage.removeItem(STORAGE_KEY);
    else localStorage.setItem(STORAGE_KEY, other);
    apply();
  };
  const label = `Use the ${other} theme`;
  return h(
    "button.plain",
    { type: "button", onclick, "aria-label": label, title: label },
    icon(other === "dark" ? MOON : SUN),
  );
}

system.addEventListener("change", apply);
apply();
