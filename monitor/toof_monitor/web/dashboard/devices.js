// Who sends where, by group. With one device it stays hidden.

import { $, html, keep, setText } from "./dom.js";
import { colour, count, duration, percent, policyName } from "./format.js";
import { on } from "./shared.js";

const NAMED = 12; // Nodes in one group's bar.
const OTHERS = "(others)";
const LABELLED = 0.09; // The least share that has room for a name.

function makeRow(name) {
  const numbers = (many) => Array.from({ length: many }, () => html("td", { class: "number" }));
  return html("tr", {}, html("th", {}, name), ...numbers(1), html("td"), html("td", { class: "sends" }, html("div")), ...numbers(5));
}

/** The nodes keep their order, so that the bar stays calm. */
function drawBar(bar, share) {
  const largest = new Set(Object.keys(share).sort((a, b) => share[b] - share[a]).slice(0, NAMED));
  const shown = Object.fromEntries(Object.entries(share).filter(([node]) => largest.has(node)));
  if (Object.keys(share).length > NAMED) shown[OTHERS] = 1 - Object.values(shown).reduce((sum, each) => sum + each, 0);
  for (const piece of keep(bar, Object.keys(shown), () => html("span"))) {
    const node = piece.dataset.key;
    piece.style.width = `${100 * shown[node]}%`;
    piece.style.background = node === OTHERS ? "gray" : colour(node);
    piece.title = `${node}: ${percent(shown[node])}`;
    setText(piece, shown[node] >= LABELLED ? node : "");
  }
}

on("state", (state) => {
  const many = state.device_count > 1;
  $("devices").hidden = !many;
  setText($("sender"), many ? "Each device" : "The task node");
  if (!many) return;
  const groups = Object.keys(state.devices);
  const listed = groups.reduce((sum, group) => sum + state.devices[group].count, 0);
  setText($("devices-title"), `${count(state.device_count)} devices`);
  setText($("devices-more"), listed < state.device_count ? `Only the first ${groups.length} groups are shown.` : "");
  const ifKnown = (format, value) => (value == null ? "–" : format(value));
  for (const row of keep($("groups"), groups, makeRow)) {
    const group = state.devices[row.dataset.key];
    const { recent } = group;
    const [, devices, policy, sends, ...figures] = row.children;
    setText(devices, count(group.count));
    setText(policy, policyName(group.policy ?? state.policy));
    drawBar(sends.firstChild, recent.share);
    [
      ifKnown(duration, recent.mean_latency_s),
      ifKnown(duration, recent.latency_p95_s),
      ifKnown(percent, recent.on_time_rate),
      ifKnown(percent, recent.lost_rate),
      ifKnown(percent, group.radio_busy),
    ].forEach((text, at) => setText(figures[at], text));
  }
});
