// The picked node's queue and latency over time. It stays hidden until a node is picked.

import { call, poll } from "./api.js";
import { $, css, setText } from "./dom.js";
import { ends, line, loadPlotly, plot, thousandths } from "./plot.js";
import { on, set, shared } from "./shared.js";

let points = null;

function draw() {
  if (!window.Plotly || !points || !shared.node) return;
  const x = ends(points);
  const mean = (totals, counts) => totals.map((total, at) => (counts[at] ? total / counts[at] : null));
  const slowest = points.slowest_s.map((seconds, at) => (points.done[at] ? seconds : null));
  plot($("chart-node-queue"), [
    line("one sample", x, points.sampled_queue, css("soft"), { width: 1, shape: "vh" }),
    line("mean, when tasks were sent to it", x, mean(points.queue_length, points.offered), css("accent")),
  ]);
  plot($("chart-node-latency"), [
    line("mean", x, thousandths(mean(points.latency_s, points.done)), css("accent")),
    line("slowest", x, thousandths(slowest), css("warn"), { dash: "dash", width: 1.5 }),
  ]);
}

const refresh = poll(2000, async () => {
  const { node } = shared;
  if (!node) return;
  const [answer] = await Promise.all([call(`nodes/${node}/history?span=${shared.span}`), loadPlotly()]);
  if (node !== shared.node) return;
  points = answer;
  setText($("node-title"), node);
  $("node").classList.remove("loading");
  draw();
});

$("node-close").onclick = () => set("node", null);
on("node", (node) => {
  $("node").hidden = !node;
  $("node").classList.add("loading"); // The charts may still be another node's.
  setText($("node-title"), `${node}: reading its tasks…`);
  refresh();
});
on("span", refresh);
for (const key of ["theme", "event", "width"]) on(key, draw);
