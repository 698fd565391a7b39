import { call, report } from "./api.js";
import { $, html, keep, setText } from "./dom.js";
import { favourite, on, set } from "./shared.js";

// The name in the menu, the value's label, and a value that shows an effect.
const CHANGES = {
  load: ["Background load", "To (1 is full)", "1.5"],
  cpu_ghz: ["CPU speed", "GHz", "0.5"],
  slowdown: ["Hidden slowdown", "Times slower", "4"],
  link_mbps: ["Link rate", "Mbit/s", "1"],
  cqi: ["Channel quality", "CQI, 1 to 15", "2"],
  burst: ["Burst of background tasks", "Tasks", "8"],
  preferences: ["Preferences", "new, reversed or weights", "reversed"],
  offline: ["Offline", "No value", ""],
  delay_s: ["Link delay", "Each way", "200ms"],
  jitter_s: ["Link jitter", "Up to", "100ms"],
  loss: ["Link loss", "Share, 0 to 1", "0.3"],
};
const answer = $("inject-answer");
const listed = (nodes) => (nodes.length > 3 ? `${nodes.length} nodes` : nodes.join(", "));

function inject(target, body) {
  report(answer, async () => {
    const { nodes, warnings = [] } = await call(`nodes/${encodeURIComponent(target)}/inject`, "POST", body);
    return [`Confirmed by ${listed(nodes)}.`, ...warnings.map((text) => `But ${text}.`)].join(" ");
  });
}

function showChange() {
  const [, unit, example] = CHANGES[$("change").value];
  setText($("unit"), unit);
  $("value").value = example;
  $("value").disabled = !example;
}

$("change").append(...Object.entries(CHANGES).map(([value, [name]]) => html("option", { value }, name)));
$("change").onchange = showChange;
showChange();

$("inject").onsubmit = (event) => {
  event.preventDefault();
  const [change, text] = [$("change").value, $("value").value.trim()];
  const value = change === "preferences" && text.includes(",") ? text.split(",") : text;
  inject($("target").value.trim(), {
    [change]: change === "offline" || value,
    duration_s: $("duration").value.trim() || null,
  });
};

$("overload").onclick = () => {
  const node = favourite();
  set("node", node);
  inject(node, { load: 1.5, duration_s: 30 });
};

$("reset").onclick = () =>
  report(answer, async () => {
    const { nodes } = await call("reset", "POST");
    return nodes.length ? `Reset ${listed(nodes)}.` : "No injection was active.";
  });

function makeItem(id) {
  const cancel = html("button", { type: "button" }, "Cancel");
  cancel.onclick = () =>
    report(answer, async () => `Cancelled on ${listed((await call(`injections/${id}`, "DELETE")).nodes)}.`);
  return html("li", {}, html("span"), cancel);
}

on("node", (node) => ($("target").value = node));
on("state", (state) => {
  if (state.state === "recorded") return;
  $("overload").disabled = !favourite();
  setText($("overload"), `Overload the most used node${favourite() ? `, ${favourite()},` : ""} for 30 s`);
  const groups = state.has_devices ? Object.keys(state.devices) : [];
  keep($("names"), [...Object.keys(state.nodes), ...groups], (value) => html("option", { value }));
  for (const item of keep($("injections"), [...new Set(state.injections.map(({ id }) => id))], makeItem)) {
    const group = state.injections.filter(({ id }) => id === item.dataset.key);
    const { text, remaining_s } = group[0];
    const left = remaining_s === null ? "until reset" : `${Math.ceil(remaining_s)} s left`;
    setText(item.firstChild, `⚡ ${listed(group.map(({ node, devices }) => (devices > 1 ? `${devices} devices` : node)))}: ${text}, ${left}`);
  }
});
