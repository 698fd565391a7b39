import { $, html, keep, setText } from "./dom.js";
import { duration, orBlank, percent } from "./format.js";
import { on } from "./shared.js";

// In the order of the parts: warm for the device's side, blue for the node's, green for the way back.
const COLOURS = ["#b07aa1", "#e15759", "#f28e2b", "#8fb8de", "#4e79a7", "#59a14f", "#a0a7b0"];

on("state", ({ recent, latency_parts, radio_busy, device_count }) => {
  const keys = Object.keys(latency_parts);
  $("latency").hidden &&= recent.mean_service_s == null; // Once shown it stays, so the page does not jump.
  const radio = radio_busy == null ? "" : ` ${device_count > 1 ? "The average" : "The"} radio has been busy ${percent(radio_busy)} of the time.`;
  const mean = recent.mean_latency_s == null ? "No task was done in the last 5 s." : `The mean of the last 5 s: ${duration(recent.mean_latency_s)}.`;
  setText($("latency-note"), mean + radio);
  const swatch = (key) => Object.assign(html("i"), { style: `background: ${COLOURS[keys.indexOf(key)]}` });
  for (const piece of keep($("latency-bar"), keys, swatch)) {
    piece.style.width = `${(100 * recent[piece.dataset.key]) / (recent.mean_latency_s || 1)}%`;
  }
  for (const item of keep($("latency-parts"), keys, (key) => html("li", {}, swatch(key), html("span")))) {
    const seconds = recent[item.dataset.key];
    item.classList.toggle("note", !seconds);
    setText(item.lastChild, `${latency_parts[item.dataset.key]} ${orBlank(duration, seconds)}`);
  }
});
