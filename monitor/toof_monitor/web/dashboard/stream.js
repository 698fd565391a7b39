import { call, poll } from "./api.js";
import { $, setText, svg } from "./dom.js";
import { on, set, shared } from "./shared.js";

const [LEFT, STEP, HEIGHT] = [84, 3.2, 300];
const OTHERS = "(others)";
const SHAPES = {
  happy: (x, y) => `M${x} ${y}h0`,
  unhappy: (x, y) => `M${x - 3} ${y - 3}l6 6m0 -6l-6 6`,
  left: (x, y) => `M${x - 2.5} ${y - 2.5}h5v5h-5z`,
};
const stream = $("stream");
let decisions = [];
let places = [];
let held = false;

const room = () => Math.max(10, Math.floor((stream.clientWidth - LEFT - 10) / STEP));

function draw() {
  const rows = [...shared.shown];
  if (decisions.some(({ node }) => !rows.includes(node))) rows.push(OTHERS);
  const rowY = (at) => (HEIGHT * (at + 0.5)) / rows.length;
  const paths = { happy: "", unhappy: "", left: "" };
  places = decisions.slice(-room()).map((decision, at, all) => {
    const x = stream.clientWidth - 10 - (all.length - 1 - at) * STEP;
    const y = rowY(rows.indexOf(rows.includes(decision.node) ? decision.node : OTHERS));
    const shape = decision.happy === null ? "left" : decision.happy ? "happy" : "unhappy";
    // Apart in height as well, so that a crowded row can still be read.
    const shifted = y + { happy: -4, unhappy: 4, left: 0 }[shape];
    paths[shape] += SHAPES[shape](x, shifted);
    return { x, y: shifted, seq: decision.seq };
  });
  const picked = places.filter(({ seq }) => seq === shared.decision?.seq);
  stream.setAttribute("height", HEIGHT);
  stream.replaceChildren(
    ...rows.flatMap((name, at) => [
      svg("text", { x: 0, y: rowY(at) + 4 }, name.length > 11 ? `…${name.slice(-10)}` : name),
      svg("line", { x1: LEFT - 4, x2: "100%", y1: rowY(at), y2: rowY(at) }),
    ]),
    ...Object.entries(paths).map(([shape, d]) => svg("path", { class: shape, d })),
    ...picked.map(({ x, y }) => svg("circle", { cx: x, cy: y, r: 8 })),
  );
}

function hold(value) {
  held = value;
  $("hold").setAttribute("aria-pressed", held);
  setText($("hold"), held ? "Resume stream" : "Pause stream");
}

function pick(place) {
  if (!place) return;
  hold(true);
  set("decision", { seq: place.seq });
}

stream.onclick = (event) => {
  const box = stream.getBoundingClientRect();
  const distance = ({ x, y }) => Math.hypot(x + box.left - event.clientX, y + box.top - event.clientY);
  pick([...places].sort((a, b) => distance(a) - distance(b))[0]);
};
stream.onkeydown = (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!step) return;
  event.preventDefault();
  const at = places.findIndex(({ seq }) => seq === shared.decision?.seq);
  pick(at < 0 ? places.at(-1) : places[at + step]);
};
$("hold").onclick = () => hold(!held);
on("decision", draw);
addEventListener("resize", draw);

let frames = 0;
on("time", () => hold(false));
poll(400, async () => {
  if (held) return;
  const latest = await call(`decisions?count=${Math.min(2000, room())}`);
  if (held) return;
  if (!latest.length) set("decision", null);
  decisions = latest;
  set("decisions", latest);
  // Until the user picks one, a fresh example is explained every few seconds: slowly enough to be read.
  const example = decisions.findLast(({ happy }) => happy !== null || shared.state?.has_bits === false);
  const isDue = shared.time === null ? frames++ % 10 === 0 || !shared.decision : example?.seq !== shared.decision?.seq;
  if (example && isDue && shared.state) set("decision", { seq: example.seq });
  else draw();
});
