import { call, poll } from "./api.js";
import { $, html, setText } from "./dom.js";
import { fixed } from "./format.js";
import { favourite, on, shared } from "./shared.js";

const LABELS = new Map(Object.entries({
  size_kb: "Task size", complexity: "Task complexity", queue_length: "Queue length", cpu_ghz: "CPU speed", cqi: "Channel quality",
}));

function bar(kind, value, top) {
  const fill = html("i");
  fill.style.width = `${(50 * Math.abs(value ?? 0)) / top}%`;
  fill.style[value < 0 ? "right" : "left"] = "50%";
  fill.hidden = value == null;
  const text = value == null ? "none" : fixed(value);
  return html("div", { class: `weight ${kind}`, title: kind }, html("span", { class: "axis" }, fill), html("span", {}, text));
}

async function draw() {
  const node = shared.node ?? favourite();
  if (!shared.state?.nodes[node] || shared.state.state === "recorded") return;
  const { features, device, learned, true: truth } = await call(`nodes/${node}/weights`);
  const top = Math.max(1e-9, ...[...(learned ?? []), ...(truth ?? [])].map(Math.abs));
  setText($("weights-title"), `What makes ${node} happy${device ? `, to ${device}` : ""}`);
  $("weight-bars").replaceChildren(
    ...features.map((name, at) =>
      html("div", {}, LABELS.get(name) ?? name, bar("learned", learned?.[at], top), bar("truth", truth?.[at], top))),
  );
}

on("node", () => draw().catch(() => {}));
poll(1000, draw);
