// The map of a scenario with `devices`. A group is one path, so a thousand devices cost the page little.

import { $, html, keep, setAll, setText, svg } from "./dom.js";
import { GROUP_COLOURS, colour, count, groupColour, percent } from "./format.js";
import { placeNames } from "./labels.js";
import { on, set, shared } from "./shared.js";

const LABELLED = 30;
const LINES = 40;
const MARGIN = 24;
let bounds = null; // West, south, east and north, in metres. They only grow, so that the scale stays calm.
let run = null;

/** From metres east and north to pixels. */
function projection(points) {
  for (const [x, y] of points) {
    const [west, south, east, north] = bounds ?? [x, y, x, y];
    bounds = [Math.min(west, x), Math.min(south, y), Math.max(east, x), Math.max(north, y)];
  }
  const [west, south, east, north] = bounds ?? [0, 0, 0, 0];
  const { width, height } = $("ground").getBoundingClientRect();
  const scale = Math.min((width - 2 * MARGIN) / (east - west || 1), (height - 2 * MARGIN) / (north - south || 1));
  const at = ([x, y]) => [width / 2 + scale * (x - (west + east) / 2), height / 2 - scale * (y - (south + north) / 2)];
  return { scale, width, height, at: (point) => at(point).map((pixels) => pixels.toFixed(1)) };
}

function makeSite(name) {
  const site = svg("g", {}, svg("rect", { x: -7, y: -7, width: 14, height: 14, rx: 3 }), svg("text"), svg("title"));
  site.style.color = colour(name);
  site.onclick = () => set("node", name);
  return site;
}

function drawHelpers({ nodes, recent, range_m }, placed, { at, scale, width, height }) {
  for (const cell of keep($("cells"), placed, (name) => svg("circle", { color: colour(name) }))) {
    const [cx, cy] = at(nodes[cell.dataset.key].position);
    setAll(cell, { cx, cy, r: scale * range_m });
  }
  const named = keep($("sites"), placed, makeSite).map((site) => {
    const name = site.dataset.key;
    const [, label, title] = site.children;
    setAll(site, { transform: `translate(${at(nodes[name].position)})`, class: nodes[name].online ? "" : "away" });
    setText(title, `${name}: ${nodes[name].state}, ${percent(recent.share[name] ?? 0)} of the work`);
    const [x, y] = at(nodes[name].position).map(Number);
    return { name: placed.length > LABELLED ? "" : name, x, y, label };
  });
  placeNames(named, { left: 0, top: 0, right: width, bottom: height }, $("ruler-label"));
}

function drawDevices({ positions, device_count }, { at }) {
  const groups = Object.keys(positions);
  const tone = (group) => groupColour(groups.indexOf(group));
  for (const dots of keep($("dots"), groups, () => svg("path"))) {
    const points = Object.values(positions[dots.dataset.key]);
    dots.style.stroke = tone(dots.dataset.key);
    setAll(dots, { d: points.map((point) => `M${at(point)}h0`).join(""), "stroke-width": device_count > 200 ? 3.5 : 7 });
  }
  const makeItem = (group) => html("li", {}, Object.assign(html("i"), { style: `background: ${tone(group)}` }), group);
  keep($("crowd-key"), groups.length <= GROUP_COLOURS.length ? groups : [], makeItem);
}

function drawLatestTasks({ nodes, positions }, { at }) {
  const where = new Map(Object.values(positions).flatMap(Object.entries));
  const sent = shared.decisions.filter(({ device, node }) => where.has(device) && nodes[node]?.position).slice(-LINES);
  $("sent").replaceChildren(
    ...sent.map(({ device, node }) => svg("path", { d: `M${at(where.get(device))}L${at(nodes[node].position)}`, stroke: colour(node) })),
  );
}

function drawRuler({ scale, height }) {
  const metres = 10 ** Math.floor(Math.log10(200 / scale));
  setAll($("ruler"), { d: `M8 ${height - 12}v4h${scale * metres}v-4` });
  setAll($("ruler-label"), { x: 8, y: height - 18 });
  setText($("ruler-label"), `${count(metres)} m`);
}

on("state", (state) => {
  const { nodes, positions = {}, range_m } = state;
  $("crowd").hidden = !Object.keys(positions).length;
  if ($("crowd").hidden) return;
  if (run !== state.run) [run, bounds] = [state.run, null];
  const placed = Object.keys(nodes).filter((name) => nodes[name].position && name !== "local");
  const corners = placed.flatMap((name) => [-range_m, range_m].map((way) => nodes[name].position.map((metres) => metres + way)));
  const view = projection([...corners, ...Object.values(positions).flatMap(Object.values)]);
  drawRuler(view);
  drawHelpers(state, placed, view);
  drawDevices(state, view);
  drawLatestTasks(state, view);
});
