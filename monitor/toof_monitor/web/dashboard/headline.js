import { $, html, keep, setText } from "./dom.js";
import { count, counts, duration, energy, fixed, percent, policyName } from "./format.js";
import { on } from "./shared.js";

const STATES = {
  running: ["● live", "online"],
  waiting: ["waiting for the task node", "offline"],
  starting: ["waiting for helpers", "offline"],
  silent: ["the task node is silent", "lost"],
  ended: ["the run has ended", "left"],
  recorded: ["a recorded run", "left"],
};

// The API's key is fixed, but the page uses the manual's term.
const dropReason = (key) => (key === "own tasks of a full node" ? "background tasks at a full node" : key);

export function showConnection(state) {
  let [text, tone] = STATES[state?.state] ?? [state?.state, "offline"];
  if (!state) [text, tone] = ["reconnecting to the monitor", "lost"];
  else if (state.broker === false) [text, tone] = ["the broker is unreachable", "lost"];
  setText($("connection"), text);
  $("connection").className = `chip ${tone}`;
  document.body.classList.toggle("stale", !state);
}

function ofTheRun(state) {
  const backlog = state.backlog ? `, ${count(state.backlog)} waiting` : "";
  const warming = state.time_s < state.warmup_s;
  const recorded = state.state === "recorded";
  const asked = state.rate_asked ? `of ${state.rate_asked} asked` : "no rate is set";
  return {
    Policy: [policyName(state.policy ?? "…"), state.clock ? `${state.clock} clock` : ""],
    [recorded ? "Tasks of the whole run" : "Tasks"]: [count(state.tasks), warming ? `warming up for ${state.warmup_s} s` : counts(state.outcomes) + backlog],
    "Tasks a second": [fixed(state.rate_held, 1), recorded ? "in the last 5 s" : asked],
  };
}

/** A figure of the last 5 s is blank if no task ended in them. */
const recently = ({ recent }, format, key) => (recent.tasks ? format(recent[key]) : "–");

function ofBits(state) {
  const { recent } = state;
  const bounds = `random ${percent(recent.random_happy_rate)}, best ${percent(recent.optimal_happy_rate)}`;
  const scored = state.scored && state.scored < state.tasks ? `the ${count(state.scored)} tasks scored` : "the run";
  const regret = isOverloaded(state) ? "with little choice, as tasks wait for room" : `${fixed(state.mean_regret)} over ${scored}`;
  return {
    "Happy, last 5 s": [recently(state, percent, "happy_rate"), recent.scored ? bounds : ""],
    "Regret, last 5 s": [recently(state, fixed, "mean_regret"), regret],
  };
}

function ofLatency(state) {
  const { recent } = state;
  const lost = recent.lost_rate ? `, without ${percent(recent.lost_rate)} lost` : "";
  const p95 = recent.tasks ? `p95 ${duration(recent.latency_p95_s)}${lost}` : "no task has ended in them";
  return {
    "Latency p50, last 5 s": [recently(state, duration, "latency_p50_s"), p95],
    ...(state.on_time_rate != null && {
      "On time, last 5 s": [recently(state, percent, "on_time_rate"), `${percent(state.on_time_rate)} over the run`],
    }),
  };
}

function ofEnergy(state) {
  const device = state.recent.tasks ? `the device's ${energy(state.recent.mean_device_energy_j)}` : "";
  return { "Energy a task, last 5 s": [recently(state, energy, "mean_energy_j"), device] };
}

/** Whether tasks mostly wait for any node to have room. A policy then seldom has a choice, so its regret says little. */
const isOverloaded = ({ recent }) => recent.mean_backlog_s > recent.mean_latency_s / 2;

/** What the policy aims at comes first. Bits are left out where latency is the only aim. */
function tiles(state) {
  const { aims } = state;
  const bits = state.has_bits && (aims.includes("bits") || !aims.includes("latency")) && ofBits(state);
  const bitsLead = aims.every((aim) => aim === "bits") && !isOverloaded(state);
  const aimed = bitsLead ? { ...bits, ...ofLatency(state) } : { ...ofLatency(state), ...bits };
  return { ...ofTheRun(state), ...aimed, ...(state.shows_energy && ofEnergy(state)) };
}

on("state", (state) => {
  setText($("run-name"), state.scenario ? `scenario ${state.scenario}, seed ${state.seed}` : "");
  document.body.classList.toggle("no-bits", !state.has_bits);
  document.body.classList.toggle("no-learner", state.aims.length > 0 && !state.aims.includes("bits"));
  const values = tiles(state);
  $("headline").dataset.tiles = Object.keys(values).length;
  const make = (name) => html("div", {}, html("dt", {}, name), html("dd", { class: "figure" }), html("dd", { class: "note" }));
  for (const tile of keep($("headline"), Object.keys(values), make)) {
    values[tile.dataset.key].forEach((text, at) => setText(tile.children[at + 1], text));
  }
  const warnings = Object.values(state.warnings ?? {}).map((text) => `${text}.`);
  if (state.behind) warnings.push("This machine cannot hold the rate asked for, so latency and staleness are partly its own.");
  if (state.record_lag_s > 5) warnings.push(`The record is ${duration(state.record_lag_s)} behind the run, and so are these figures.`);
  $("warning").hidden = !warnings.length;
  setText($("warning"), warnings.join(" "));
  const parts = [
    state.mean_staleness_s ? `The status decided on is ${duration(state.mean_staleness_s)} old on average.` : "",
    counts(state.lost_by_cause) && `Tasks lost: ${counts(state.lost_by_cause)}.`,
    state.warmup_tasks ? `The run's figures leave out the ${count(state.warmup_tasks)} tasks of its warm-up.` : "",
    counts(state.withdrawn ?? {}) && `Offers taken back: ${counts(state.withdrawn)}.`,
    counts(state.dropped ?? {}) && `Dropped: ${Object.entries(state.dropped).map(([why, n]) => `${dropReason(why)} (${count(n)})`).join("; ")}.`,
  ];
  setText($("dropped"), parts.join(" "));
});
