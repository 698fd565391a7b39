// The run's events, and what the picked one did. It stays hidden until there is an event.

import { call, poll } from "./api.js";
import { $, html, keep, setText } from "./dom.js";
import { count, duration, fixed, orBlank, percent } from "./format.js";
import { on, set, shared } from "./shared.js";

const PHASES = ["before", "during", "after"];
const SETTLED_MS = 10_000; // An effect is costly to work out, so one that has stopped changing is asked for less often.
let shown = { id: null, json: "", askAt: 0 };

const seconds = (time_s) => `${fixed(time_s, 1)} s`;

function lasting({ start_s, end_s }) {
  if (end_s === null) return `from ${seconds(start_s)}`;
  return end_s === start_s ? `at ${seconds(start_s)}` : `${fixed(start_s, 1)} to ${seconds(end_s)}`;
}

function makeItem(id) {
  const button = html("button", { type: "button" }, html("b"), html("span"), html("span", { class: "note" }));
  button.onclick = () => set("event", id);
  return html("li", {}, button);
}

function drawList() {
  const newestFirst = [...shared.events].reverse();
  $("events").hidden = !newestFirst.length;
  keep($("event-list"), newestFirst.map(({ id }) => id), makeItem).forEach(({ firstChild: button }, at) => {
    const event = newestFirst[at];
    [`${event.number}`, event.text, lasting(event)].forEach((text, part) => setText(button.children[part], text));
    button.setAttribute("aria-pressed", event.id === shared.event);
  });
}

/** Each row of the table: its name, the figure's key, and its format. */
function rows({ nodes, node_count }) {
  const target = node_count === 1 ? nodes[0] : `the ${count(node_count)} nodes`;
  return [
    [`Share of ${target}`, "share", percent],
    [`Decisions with ${node_count === 1 ? "it" : "any"} on offer`, "on_offer_rate", percent],
    ["Mean latency", "mean_latency_s", duration],
    ["p95 latency", "latency_p95_s", duration],
    ["Happy", "happy_rate", percent],
    ["On time", "on_time_rate", percent],
    ["Lost", "lost_rate", percent],
    ["Tasks", "tasks", count],
  ];
}

function story({ phases, node_count, moved_after_s, moved_back_after_s, pending, others }) {
  if (!phases.during && !phases.after) return "No task that arrived since then has ended.";
  const parts = [];
  if (moved_after_s !== null) parts.push(`The work moved after ${seconds(moved_after_s)}.`);
  else if (node_count && phases.before) parts.push("The share of work has not clearly moved.");
  if (moved_back_after_s !== null) parts.push(`It moved again ${seconds(moved_back_after_s)} after the end.`);
  if (pending) parts.push(`Tasks that have not ended yet, and are left out: ${count(pending)}.`);
  const numbers = shared.events.filter(({ id }) => others.includes(id)).map(({ number }) => number);
  if (numbers.length) parts.push(`Other events fall in this time: ${numbers.length > 5 ? `${numbers.length} of them` : `number ${numbers.join(", ")}`}.`);
  return parts.join(" ");
}

function drawEffect(effect) {
  const phases = PHASES.filter((name) => effect.phases[name]).map((name) => ({ name, ...effect.phases[name] }));
  const cell = (tag, ...children) => html(tag, { class: "number" }, ...children);
  const heading = ({ name, from_s, to_s }) => cell("th", html("b", {}, name), html("br"), `${fixed(from_s, 0)} to ${fixed(to_s, 0)} s`);
  const row = ([name, key, format]) => html("tr", { "data-key": key }, html("td", {}, name), ...phases.map((phase) => cell("td", orBlank(format, phase[key]))));
  setText($("effect-title"), effect.text);
  setText($("effect-text"), story(effect));
  $("effect-phases").replaceChildren(html("th", {}, "Tasks that arrived"), ...phases.map(heading));
  $("effect-rows").replaceChildren(...rows(effect).filter(([, key]) => phases.some((phase) => phase[key] !== null)).map(row));
  $("effect-table").hidden = false;
}

function clearEffect(text) {
  shown = { id: null };
  setText($("effect-title"), "");
  setText($("effect-text"), text);
  $("effect-table").hidden = true;
}

const refresh = poll(2000, async () => {
  set("events", (await call("events")).map((event, at) => ({ ...event, number: at + 1 })));
  const id = shared.event;
  if (!shared.events.some((event) => event.id === id)) return clearEffect("Pick an event to see what it did.");
  if (id === shown.id && performance.now() < shown.askAt) return;
  const effect = await call(`events/${encodeURIComponent(id)}`);
  if (id !== shared.event) return;
  const json = JSON.stringify(effect);
  shown = { id, json, askAt: json === shown.json ? performance.now() + SETTLED_MS : 0 };
  drawEffect(effect);
});

on("events", drawList);
on("event", () => {
  drawList();
  clearEffect("…");
  refresh();
});
