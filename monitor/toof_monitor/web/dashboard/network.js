import { $, html, keep, setText, svg } from "./dom.js";
import { colour, fixed, orBlank, percent } from "./format.js";
import { on, set, shared } from "./shared.js";

const PAGE = 12;
const ROW = 31; // As --row in style.css.
let page = 0;

const tone = (node) => ({ full: "full-queue", "out of range": "left", "set aside": "offline", "not joined": "left", "not recorded": "left" })[node.state] ?? node.state;

function choose(nodes) {
  let names = Object.keys(nodes);
  if (names.length <= PAGE) return names;
  names = names.filter((name) => name.includes($("filter").value.trim().toLowerCase()));
  const rank = {
    tasks: (name) => nodes[name].offloaded,
    trouble: (name) => (nodes[name].state === "online" ? nodes[name].queue_length : 1e9),
    name: () => 0,
  }[$("order").value];
  names.sort((a, b) => rank(b) - rank(a));
  page = Math.max(0, Math.min(page, Math.ceil(names.length / PAGE) - 1));
  const shown = names.slice(page * PAGE, (page + 1) * PAGE);
  setText($("page"), shown.length ? `${page * PAGE + 1}–${page * PAGE + shown.length} of ${names.length}` : "none");
  return shown;
}

function makeRow(name) {
  const button = html("button", { type: "button" }, name);
  button.onclick = () => set("node", name);
  const meter = (size) => html("td", {}, html("span", { class: `meter ${size}` }, html("i")), html("span"));
  const numbers = [1, 2, 3].map(() => html("td", { class: "number" }));
  const row = html("tr", {}, html("td", {}, button), html("td"), meter("long"), meter(""), ...numbers);
  row.querySelector("i").style.background = colour(name);
  return row;
}

function setMeter(cell, fraction, text) {
  cell.querySelector("i").style.width = `${100 * Math.min(1, fraction || 0)}%`;
  setText(cell.lastChild, text);
}

function drawFan(names, state) {
  const middle = ROW * (1 + names.length / 2);
  const links = names.map((name, at) => {
    const y = ROW * (at + 1.5);
    const { online } = state.nodes[name];
    return svg("path", {
      d: `M78 ${middle}C125 ${middle} 115 ${y} 160 ${y}`,
      stroke: online ? colour(name) : "gray",
      "stroke-width": 0.7 + 18 * (state.recent.share[name] ?? 0),
      "stroke-dasharray": online ? "none" : "3 4",
    });
  });
  $("fan").setAttribute("height", ROW * (Math.max(1, names.length) + 1));
  $("fan").replaceChildren(
    ...links,
    svg("rect", { x: 0, y: middle - 15, width: 82, height: 30, rx: 8 }),
    svg("text", { x: 41, y: middle + 4 }, state.device_count > 1 ? "devices" : "task node"),
  );
}

/** Every node at a glance, when the table can show only some. */
function drawMap(state) {
  const make = (name) => Object.assign(html("i"), { onclick: () => find(name) });
  const top = Math.max(1e-9, ...Object.values(state.recent.share));
  for (const cell of keep($("map"), Object.keys(state.nodes), make)) {
    const name = cell.dataset.key;
    const [node, share] = [state.nodes[name], state.recent.share[name] ?? 0];
    cell.className = tone(node);
    cell.title = `${name}: ${node.state}, ${percent(share)} of the work`;
    cell.style.opacity = node.state === "online" ? 0.2 + (0.8 * share) / top : 1;
  }
}

function find(name) {
  $("filter").value = name;
  set("node", name);
}

function draw() {
  const { state } = shared;
  if (!state) return;
  const many = Object.keys(state.nodes).length > PAGE;
  $("paging").hidden = $("overview").hidden = !many;
  if (many) drawMap(state);
  set("shown", choose(state.nodes));
  const injected = new Set(state.injections.map((injection) => injection.node));
  for (const row of keep($("nodes"), shared.shown, makeRow)) {
    const name = row.dataset.key;
    const [node, share] = [state.nodes[name], state.recent.share[name] ?? 0];
    const [, status, work, queue, load, cpu, cqi] = row.children;
    row.classList.toggle("picked", name === shared.node);
    const takesNone = node.state === "full" && !node.queue_length;
    status.className = takesNone ? "left" : tone(node);
    setText(status, (takesNone ? "no capacity" : node.state) + (injected.has(name) ? " ⚡" : ""));
    status.title = injected.has(name) ? "An injection is active" : "";
    setMeter(work, share, state.recent.tasks ? percent(share) : "–");
    setMeter(queue, node.queue_length / Math.min(10, node.queue_length + node.room), orBlank(String, node.queue_length));
    row.title = name === "local" && state.device_count > 1 ? "All the devices' own queues together" : "";
    setText(load, orBlank(fixed, node.load));
    setText(cpu, (node.cores > 1 ? `${node.cores} × ` : "") + orBlank(fixed, node.cpu_ghz));
    setText(cqi, node.cqi_by_distance ? "–" : orBlank(String, node.cqi));
    cqi.title = node.cqi_by_distance ? "Each device has its own, by its distance" : "";
  }
  drawFan(shared.shown, state);
}

function turn(to) {
  page = to;
  draw();
}

$("page-back").onclick = () => turn(page - 1);
$("page-on").onclick = () => turn(page + 1);
$("filter").oninput = $("order").onchange = () => turn(0);
on("state", draw);
on("node", draw);
