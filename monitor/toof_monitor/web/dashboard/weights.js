import { call, poll } from "./api.js";
import { $, html, setText } from "./dom.js";
import { fixed } from "./format.js";
import { favourite, on, shared } from "./shared.js";

const LABELS = ["Task size", "Task complexity", "Queue length", "CPU speed", "Channel quality"];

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
  if (!shared.state?.nodes[node]) return;
  const { learned, true: truth } = await call(`nodes/${node}/weights`);
  const top = Math.max(1e-9, ...[...(learned ?? []), ...(truth ?? [])].map(Math.abs));
  setText($("weights-title"), `What makes ${node} happy`);
  $("weight-bars").replaceChildren(
    ...LABELS.map((label, at) => html("div", {}, label, bar("learned", learned?.[at], top), bar("truth", truth?.[at], top))),
  );
}

on("node", () => draw().catch(() => {}));
poll(1000, draw);
