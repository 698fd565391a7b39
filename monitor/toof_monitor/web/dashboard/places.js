// The map of a scenario with one device, seen from that device.

import { $, keep, setAll, setText, svg } from "./dom.js";
import { colour, percent } from "./format.js";
import { placeNames } from "./labels.js";
import { on, set } from "./shared.js";

const LABELLED = 30;
let extent = 0; // Metres from the task node to the map's edge. It only grows, so that the scale stays calm.

function makePin(name) {
  const pin = svg("g", {}, svg("circle", { r: name === "local" ? 9 : 6 }), svg("text"), svg("title"));
  pin.style.color = colour(name);
  pin.onclick = () => set("node", name);
  return pin;
}

on("state", ({ nodes, recent, range_m, has_devices }) => {
  const placed = Object.keys(nodes).filter((name) => nodes[name].position && name !== "local");
  $("places").hidden = !placed.length || !range_m || has_devices;
  if ($("places").hidden) return;
  const [homeX, homeY] = nodes.local?.position ?? [0, 0];
  const offset = (name) => (name === "local" ? [0, 0] : [nodes[name].position[0] - homeX, homeY - nodes[name].position[1]]);
  const furthest = Math.max(range_m, ...placed.flatMap((name) => offset(name).map(Math.abs)));
  extent = Math.min(4 * range_m, Math.max(extent, furthest));
  const { width, height } = $("terrain").getBoundingClientRect();
  const scale = (Math.min(width, height) / 2 - 16) / extent;
  // A node beyond the map is drawn on its edge.
  const at = (name) => offset(name).map((metres) => scale * Math.max(-extent, Math.min(extent, metres)));
  setAll($("terrain"), { viewBox: `${-width / 2} ${-height / 2} ${width} ${height}` });
  setAll($("range"), { r: scale * range_m });
  setAll($("range-label"), { y: -scale * range_m - 4 });
  setText($("range-label"), `${Math.round(range_m)} m`);
  for (const beam of keep($("beams"), placed, (name) => svg("line", { stroke: colour(name) }))) {
    const [name, share] = [beam.dataset.key, recent.share[beam.dataset.key]];
    const [x2, y2] = at(name);
    setAll(beam, { x2, y2, "stroke-width": nodes[name].online && share ? 0.7 + 14 * share : 0 });
  }
  const named = keep($("pins"), [...placed, "local"], makePin).map((pin) => {
    const name = pin.dataset.key;
    const [, label, title] = pin.children;
    setAll(pin, { transform: `translate(${at(name)})`, class: nodes[name]?.online ? "" : "away" });
    const distance = Math.round(Math.hypot(...offset(name)));
    setText(title, `${name}: ${nodes[name]?.state}, ${distance} m, ${percent(recent.share[name] ?? 0)} of the work`);
    const [x, y] = at(name);
    return { name: name === "local" ? "task node" : placed.length > LABELLED ? "" : name, x, y, label };
  });
  const frame = { left: -width / 2, top: -height / 2, right: width / 2, bottom: height / 2 };
  placeNames([named.pop(), ...named], frame, $("range-label")); // The task node is named first.
});
