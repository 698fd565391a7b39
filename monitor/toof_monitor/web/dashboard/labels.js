// Places the names on a map so that none overlaps another, or a node.

import { setAll, setText } from "./dom.js";

const [HEIGHT, NODE, AWAY] = [15, 8, 11]; // Pixels: a name's height, a node's radius, and the way from its centre to a name.
const GAP = 2;

const overlap = (a, b) => a.left < b.right + GAP && b.left < a.right + GAP && a.top < b.bottom && b.top < a.bottom;
const inside = (a, b) => a.left >= b.left && a.right <= b.right && a.top >= b.top && a.bottom <= b.bottom;

/** The top left corners that a name may have, from its node's centre, best first. */
function corners(width) {
  const [right, left, middle] = [AWAY, -AWAY - width, -HEIGHT / 2];
  const beside = (y) => [[right, y], [left, y]];
  return [...beside(middle), [-width / 2, -AWAY - HEIGHT], [-width / 2, AWAY], ...beside(middle - HEIGHT), ...beside(middle + HEIGHT)];
}

/**
 * Each of `nodes` has its `name`, its centre `x` and `y` in the map's pixels, and its `label`, whose origin is that centre.
 * The names keep clear of the element `other`. A name that finds no room is left out; the node's tooltip still has it.
 */
export function placeNames(nodes, frame, other) {
  for (const { label, name } of nodes) setText(label, name);
  const widths = nodes.map(({ label }) => label.getComputedTextLength());
  const { x, y, width, height } = other.getBBox();
  const taken = nodes.map(({ x, y }) => ({ left: x - NODE, right: x + NODE, top: y - NODE, bottom: y + NODE }));
  taken.push({ left: x, right: x + width, top: y, bottom: y + height });
  nodes.forEach(({ x, y, label }, at) => {
    if (!widths[at]) return;
    const boxes = corners(widths[at]).map(([dx, dy]) => ({ left: x + dx, right: x + dx + widths[at], top: y + dy, bottom: y + dy + HEIGHT }));
    const box = boxes.find((each) => inside(each, frame) && !taken.some((used) => overlap(each, used)));
    if (!box) return setText(label, "");
    taken.push(box);
    setAll(label, { x: box.left - x, y: box.top - y + 11.5 });
  });
}
