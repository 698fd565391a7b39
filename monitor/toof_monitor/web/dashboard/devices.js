// Who sends where, by group. With one device it stays hidden.

import { $, html, keep, setText } from "./dom.js";
import { colour, count, duration, orBlank, percent, policyName } from "./format.js";
import { on } from "./shared.js";

const NAMED = 12; // Nodes in one group's bar.
const OTHERS = "(others)";
const LABELLED = 0.09; // The least share that has room for a name.

function makeRow(name) {
  // On a phone, each figure shows its column's name.
  const names = [...$("group-columns").children].map((heading) => heading.textContent);
  const figures = names.slice(4).map((each) => html("td", { class: "number figure", "data-name": each }));
  return html("tr", {}, html("th", {}, name), html("td", { class: "number count" }), html("td", { class: "policy" }), html("td", { class: "sends" }, html("div")), ...figures);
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
  for (const row of keep($("groups"), groups, makeRow)) {
    const group = state.devices[row.dataset.key];
    const { recent } = group;
    const [, devices, policy, sends, ...figures] = row.children;
    setText(devices, count(group.count));
    setText(policy, policyName(group.policy ?? state.policy));
    drawBar(sends.firstChild, recent.share);
    [
      orBlank(duration, recent.mean_latency_s),
      orBlank(duration, recent.latency_p95_s),
      orBlank(percent, recent.on_time_rate),
      orBlank(percent, recent.lost_rate),
      orBlank(percent, group.radio_busy),
    ].forEach((text, at) => setText(figures[at], text));
  }
});
