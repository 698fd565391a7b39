import { shared } from "./shared.js";

const known = (format) => (value, ...more) => (value == null ? "unknown" : format(value, ...more));

export const fixed = known((value, digits = 2) => value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−"));
export const percent = known((value) => `${Math.round(100 * value)}%`);
export const count = (value) => value.toLocaleString("en");
export const counts = (tally) => Object.entries(tally).map(([name, n]) => `${count(n)} ${name}`).join(", ");
export const duration = known((s) => (s >= 1 ? `${s.toFixed(1)} s` : `${(1000 * s).toFixed(s < 0.01 ? 1 : 0)} ms`));
export const energy = known((j) => (j >= 1 ? `${j.toFixed(1)} J` : `${(1000 * j).toFixed(j < 0.1 ? 1 : 0)} mJ`));
export const orBlank = (format, value, ...more) => (value == null ? "–" : format(value, ...more));
export const policyName = (name) => name.split("/").at(-1);

const COLOURS = [
  "#4e79a7", "#f28e2b", "#59a14f", "#e15759", "#b07aa1", "#3fb0ac", "#d4ab1e", "#9c755f", "#ef8fb5", "#7b6fe0",
];

export const GROUP_COLOURS = ["#7b6fe0", "#e15759", "#3fb0ac", "#d4ab1e", "#b07aa1", "#59a14f"];
export const groupColour = (at) => GROUP_COLOURS[at % GROUP_COLOURS.length];

const usualColour = (name) => COLOURS[(name === "local" ? 10 : name.match(/^helper-([1-9])$/)?.[1]) - 1];
const given = new Map(); // The colours of the list that have gone to nodes with other names.

/** A node keeps its colour whoever joins or leaves. The first ten all differ clearly. */
export function colour(name) {
  const own = usualColour(name) ?? given.get(name);
  if (own) return own;
  const names = Object.keys(shared.state?.nodes ?? {});
  const taken = names.length <= COLOURS.length && [...names.map(usualColour), ...given.values()];
  const free = taken && COLOURS.find((each) => !taken.includes(each));
  if (free) return given.set(name, free).get(name);
  const hash = [...name].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 100003, 0);
  return `hsl(${(hash * 137) % 360}, 55%, ${42 + (hash % 3) * 10}%)`;
}
