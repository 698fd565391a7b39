import { call, poll } from "./api.js";
import { $, css, setText } from "./dom.js";
import { colour, groupColour, policyName } from "./format.js";
import { SMOOTH_S, ends, line, loadPlotly, plot, ratio, thousandths } from "./plot.js";
import { on, set, shared } from "./shared.js";

const SHARES = { tickformat: ".0%" };
const AXES = { happy: SHARES, deadline: SHARES, share: { ...SHARES, range: [0, 1] } };
let history = null;
let groups = null; // Each group's points, while the charts are split.

/** The monitor sends no point for a second in which no task ended. A long wait gets empty ones, so that lines break. */
function withGaps(points) {
  const { start_s, span_s } = points;
  const steps = start_s.slice(1).map((start, at) => start - start_s[at]);
  const usual = [...steps].sort((a, b) => a - b)[steps.length >> 1];
  const hasGap = (at) => span_s[at] === 1 && steps[at] > SMOOTH_S * usual + 2;
  const filled = (values, empty) => values.flatMap((value, at) => (hasGap(at) ? [value, ...empty(at)] : [value]));
  const sums = (all) => Object.entries(all).map(([key, values]) => [key, filled(values, () => (key.startsWith("latency_p") ? [null, null] : [0, 0]))]);
  const { nodes, ...series } = points;
  return {
    ...Object.fromEntries(sums(series)),
    nodes: Object.fromEntries(sums(nodes)),
    start_s: filled(start_s, (at) => [start_s[at] + 1, start_s[at + 1] - 1]),
    span_s: filled(span_s, () => [1, 1]),
  };
}

function ofTheRun(points, before) {
  const x = ends(points);
  const toned = (name, y, tone, more) => line(name, x, y, css(tone), more);
  const area = (name, counts, fillcolor) => ({
    name, x, y: ratio(points, counts, points.offered), mode: "lines", stackgroup: "all", fillcolor, line: { width: 0, color: fillcolor },
  });
  let { regret, scored } = before ?? {};
  const average = points.regret.map((sum, at) => (regret += sum) / (scored += points.scored[at]));
  const named = Object.entries(points.nodes);
  const others = points.offered.map((all, at) => named.reduce((left, [, counts]) => left - counts[at], all));
  return {
    happy: [
      toned("best choice expects", ratio(points, points.p_best, points.scored), "good", { dash: "dash", width: 1.5 }),
      toned("actual", ratio(points, points.happy, points.bits), "accent"),
      toned("random choice expects", ratio(points, points.p_random, points.scored), "soft", { dash: "dot", width: 1.5 }),
    ],
    share: named.length && [
      ...named.map(([name, counts]) => area(name, counts, colour(name))),
      ...(others.some(Boolean) ? [area("others", others, css("line"))] : []),
    ],
    regret: [
      toned("recent", ratio(points, points.regret, points.scored), "accent"),
      ...(before ? [toned("average since the start", average, "soft", { dash: "dash" })] : []),
    ],
    latency: [toned("p50", thousandths(points.latency_p50_s), "accent"), toned("p95", thousandths(points.latency_p95_s), "warn", { dash: "dash" })],
    deadline: points.deadlines && [toned("on time", ratio(points, points.on_time, points.deadlines), "good")],
    energy: points.metered && [
      toned("in all", thousandths(ratio(points, points.energy_j, points.metered)), "accent"),
      toned("the device's", thousandths(ratio(points, points.device_energy_j, points.device_metered)), "warn", { dash: "dash" }),
    ],
  };
}

/** A line for each group. The charts that are not named here stay those of all the devices. */
function byGroup(hasDeadlines) {
  const lines = (total, count, scale = (values) => values) =>
    Object.entries(groups).map(([group, points], at) => {
      const policy = shared.state?.devices[group]?.policy ?? shared.state?.policy ?? "";
      return line(`${group} (${policyName(policy)})`, ends(points), scale(ratio(points, points[total], points[count])), groupColour(at));
    });
  return {
    happy: lines("happy", "bits"),
    regret: lines("regret", "scored"),
    latency: lines("latency_s", "done", thousandths),
    deadline: hasDeadlines && lines("on_time", "deadlines"),
  };
}

function draw() {
  if (!window.Plotly || !history) return;
  if (!history.points) {
    for (const chart of document.querySelectorAll("#over-time .js-plotly-plot")) Plotly.purge(chart);
    return;
  }
  const split = groups && Object.keys(groups).length > 0;
  const charts = { ...ofTheRun(withGaps(history.points), history.before), ...(split && byGroup(history.points.deadlines)) };
  setText($("latency-caption"), split ? "Mean latency, ms" : "Latency, ms");
  $("over-time").classList.toggle("split", Boolean(split));
  for (const [name, traces] of Object.entries(charts)) {
    $(`chart-${name}`).parentElement.hidden = !traces;
    if (traces) plot($(`chart-${name}`), traces, AXES[name]);
  }
}

const refresh = poll(2000, async () => {
  const query = `history?span=${shared.span}`;
  [history, groups] = await Promise.all([call(query), $("split").checked ? call(`groups/${query}`) : null]);
  await loadPlotly();
  draw();
});

$("span").onchange = () => set("span", $("span").value);
$("split").onchange = refresh;
on("span", (span) => ($("span").value = span));
on("span", refresh);
on("state", ({ devices }) => {
  const count = Object.keys(devices).length;
  $("splitter").hidden = count < 2;
  setText($("split-name"), count > 6 ? "By group, the first six" : "By group");
});
for (const key of ["theme", "event", "width"]) on(key, draw);
