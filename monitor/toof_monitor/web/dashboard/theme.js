import { $ } from "./dom.js";
import { set, shared } from "./shared.js";

const system = matchMedia("(prefers-color-scheme: dark)");

function apply() {
  const theme = localStorage.getItem("theme") ?? (system.matches ? "dark" : "light");
  document.documentElement.dataset.theme = theme;
  $("theme").textContent = theme === "dark" ? "Light" : "Dark";
  set("theme", theme);
}

$("theme").onclick = () => {
  localStorage.setItem("theme", shared.theme === "dark" ? "light" : "dark");
  apply();
};
system.onchange = apply;
apply();
