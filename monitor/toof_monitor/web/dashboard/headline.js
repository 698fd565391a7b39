import { $, html, keep, setText } from "./dom.js";
import { count, counts, duration, energy, fixed, percent, policyName } from "./format.js";
import { on } from "./shared.js";

const STATES = {
  running: ["● live", "online"],
  waiting: ["waiting for the task node", "offline"],
  starting: ["waiting for helpers", "offline"],
  silent: ["the task node is silent", "lost"],
  ended: ["the run has ended", "left"],
};

export function showConnection(state) {
  let [text, tone] = STATES[state?.state] ?? [state?.state, "offline"];
  if (!state) [text, tone] = ["reconnecting to the monitor", "lost"];
  else if (!state.broker) [text, tone] = ["the broker is unreachable", "lost"];
  setText($("connection"), text);
  $("connection").className = `chip ${tone}`;
  document.body.classList.toggle("stale", !state);
}

function tiles(state) {
  const { recent } = state;
  const bounds = `random ${percent(recent.random_happy_rate)}, best ${percent(recent.optimal_happy_rate)}`;
  const backlog = state.backlog ? `, ${count(state.backlog)} waiting` : "";
  const scored = state.scored && state.scored < state.tasks ? `the ${count(state.scored)} tasks scored` : "the run";
  const lost = recent.lost_rate ? `, without ${percent(recent.lost_rate)} lost` : "";
  return {
    Policy: [policyName(state.policy ?? "…"), state.clock ? `${state.clock} clock` : ""],
    Tasks: [count(state.tasks), state.time_s < state.warmup_s ? `warming up for ${state.warmup_s} s` : counts(state.outcomes) + backlog],
    "Tasks a second": [fixed(state.rate_held, 1), state.rate_asked ? `of ${state.rate_asked} asked` : "no rate is set"],
    ...(state.has_bits && {
      "Happy, last 5 s": [percent(recent.happy_rate), recent.scored ? bounds : ""],
      "Regret, last 5 s": [fixed(recent.mean_regret), `${fixed(state.mean_regret)} over ${scored}`],
    }),
    "Latency p50, last 5 s": [duration(recent.latency_p50_s), `p95 ${duration(recent.latency_p95_s)}${lost}`],
    ...(state.on_time_rate != null && {
      "On time, last 5 s": [percent(recent.on_time_rate), `${percent(state.on_time_rate)} over the run`],
    }),
    ...(state.shows_energy && {
      "Energy a task, last 5 s": [energy(recent.mean_energy_j), `the device's ${energy(recent.mean_device_energy_j)}`],
    }),
  };
}

on("state", (state) => {
  setText($("run-name"), state.scenario ? `scenario ${state.scenario}, seed ${state.seed}` : "");
  document.body.classList.toggle("no-bits", !state.has_bits);
  const values = tiles(state);
  $("headline").dataset.tiles = Object.keys(values).length;
  const make = (name) => html("div", {}, html("dt", {}, name), html("dd", { class: "figure" }), html("dd", { class: "note" }));
  for (const tile of keep($("headline"), Object.keys(values), make)) {
    values[tile.dataset.key].forEach((text, at) => setText(tile.children[at + 1], text));
  }
  const warnings = Object.values(state.warnings ?? {}).map((text) => `${text}.`);
  if (state.behind) warnings.push("This machine cannot hold the rate asked for, so latency and staleness are partly its own.");
  $("warning").hidden = !warnings.length;
  setText($("warning"), warnings.join(" "));
  const parts = [
    state.mean_staleness_s ? `The status decided on is ${duration(state.mean_staleness_s)} old on average.` : "",
    counts(state.lost_by_cause) && `Tasks lost: ${counts(state.lost_by_cause)}.`,
    state.warmup_tasks ? `The run's figures leave out the ${count(state.warmup_tasks)} tasks of its warm-up.` : "",
    counts(state.withdrawn ?? {}) && `Offers taken back: ${counts(state.withdrawn)}.`,
    counts(state.dropped) && `Dropped: ${Object.entries(state.dropped).map(([why, n]) => `${why} (${count(n)})`).join("; ")}.`,
  ];
  setText($("dropped"), parts.join(" "));
});
