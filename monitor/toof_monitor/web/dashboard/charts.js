import { call, poll } from "./api.js";
import { $, html } from "./dom.js";
import { colour } from "./format.js";
import { on } from "./shared.js";

const SMOOTH_S = 5;
let history = null;

// Loaded apart, so that its megabytes do not hold up the other panels.
const loadPlotly = () =>
  new Promise((resolve) => document.head.append(Object.assign(html("script", { src: "plotly.min.js" }), { onload: resolve, onerror: resolve })));

const css = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
// plotly.js reads tags in its labels.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

/** A ratio of sums, each over the last few seconds. */
function ratio(points, above, below) {
  return above.map((_, at) => {
    let [top, bottom, span] = [0, 0, 0];
    for (let back = at; back >= 0 && span < SMOOTH_S; back--) {
      [top, bottom, span] = [top + above[back], bottom + below[back], span + points.span_s[back]];
    }
    return bottom ? top / bottom : null;
  });
}

function series({ points, before }) {
  const line = (name, y, tone, more = {}) => ({ name, y, line: { color: css(tone), width: 2, ...more } });
  const area = (name, counts, fillcolor) => ({
    name, y: ratio(points, counts, points.offered), stackgroup: "all", fillcolor, line: { width: 0, color: fillcolor },
  });
  let { regret, scored } = before;
  const average = points.regret.map((sum, at) => (regret += sum) / (scored += points.scored[at]));
  const named = Object.entries(points.nodes);
  const others = points.offered.map((all, at) => named.reduce((left, [, counts]) => left - counts[at], all));
  const thousandths = (values) => values.map((value) => value && 1000 * value);
  return {
    happy: [
      line("best choice expects", ratio(points, points.p_best, points.scored), "good", { dash: "dash", width: 1.5 }),
      line("actual", ratio(points, points.happy, points.bits), "accent"),
      line("random choice expects", ratio(points, points.p_random, points.scored), "soft", { dash: "dot", width: 1.5 }),
    ],
    share: [
      ...named.map(([name, counts]) => area(name, counts, colour(name))),
      ...(others.some(Boolean) ? [area("others", others, css("line"))] : []),
    ],
    regret: [
      line("recent", ratio(points, points.regret, points.scored), "accent"),
      line("average since the start", average, "soft", { dash: "dash" }),
    ],
    latency: [line("p50", thousandths(points.latency_p50_s), "accent"), line("p95", thousandths(points.latency_p95_s), "warn", { dash: "dash" })],
    deadline: points.deadlines && [line("on time", ratio(points, points.on_time, points.deadlines), "good")],
    energy: points.metered && [
      line("in all", thousandths(ratio(points, points.energy_j, points.metered)), "accent"),
      line("the device's", thousandths(ratio(points, points.device_energy_j, points.device_metered)), "warn", { dash: "dash" }),
    ],
  };
}

function layout(name, x, marks) {
  const [first, last] = [x[0], Math.max(x.at(-1), x[0] + 1)];
  const within = (seconds) => Math.max(first, Math.min(last, seconds ?? last));
  const axis = { gridcolor: css("line"), zerolinecolor: css("line"), fixedrange: true };
  const across = { yref: "paper", y0: 0, y1: 1 };
  const shares = { tickformat: ".0%" };
  const yaxis = { happy: shares, deadline: shares, share: { ...shares, range: [0, 1] } }[name];
  // Marks that crowd each other get a short label; hovering shows each in full.
  const leftward = (at) => within(marks[at].start_s) > first + 0.7 * (last - first);
  const roomy = (at) =>
    Math.abs((marks[at + (leftward(at) ? -1 : 1)]?.start_s ?? Infinity) - marks[at].start_s) > (last - first) / 3;
  return {
    margin: { l: 44, r: 8, t: 20, b: 24 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: css("soft"), family: "system-ui, sans-serif", size: 11 },
    hovermode: "x unified",
    hoverlabel: { bgcolor: css("panel"), font: { color: css("ink") } },
    showlegend: true,
    legend: { orientation: "h", y: -0.14, traceorder: "normal" },
    xaxis: { ...axis, range: [first, last], ticksuffix: " s", showgrid: false },
    yaxis: { ...axis, ...(yaxis ?? { rangemode: "tozero", hoverformat: ".3r" }) },
    shapes: marks.flatMap(({ start_s, end_s }) => [
      { ...across, type: "rect", x0: within(start_s), x1: within(end_s), fillcolor: css("warn"), opacity: 0.08, line: { width: 0 } },
      { ...across, type: "line", x0: within(start_s), x1: within(start_s), line: { color: css("ink"), width: 1, dash: "dot" } },
    ]),
    annotations: marks.map(({ start_s, text }, at) => ({
      x: within(start_s), y: 1, yref: "paper", yanchor: "bottom", showarrow: false,
      xanchor: !roomy(at) ? "center" : leftward(at) ? "right" : "left",
      text: roomy(at) ? plain(text.slice(0, 32)) : "▾", hovertext: plain(text),
    })),
  };
}

function draw() {
  if (!window.Plotly || !history) return;
  if (!history.points) {
    for (const chart of document.querySelectorAll(".js-plotly-plot")) Plotly.purge(chart);
    return;
  }
  const x = history.points.start_s.map((start, at) => start + history.points.span_s[at]);
  for (const [name, traces] of Object.entries(series(history))) {
    $(`chart-${name}`).parentElement.hidden = !traces;
    if (!traces) continue;
    const data = traces.map((trace) => ({ ...trace, x, mode: "lines" }));
    Plotly.react($(`chart-${name}`), data, layout(name, x, history.marks), { displayModeBar: false, responsive: true });
  }
}

async function refresh() {
  history = await call(`history?span=${$("span").value}`);
  if (!window.Plotly) await loadPlotly();
  draw();
}

$("span").onchange = () => refresh().catch(() => {});
on("theme", draw);
poll(2000, refresh);
