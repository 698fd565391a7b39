// What the panels share.

export const shared = {
  state: null, // From the monitor, as are the next two.
  decisions: [],
  events: [],
  shown: [], // The nodes in the table.
  node: null, // What the user has picked, as are the next four.
  decision: null,
  event: null,
  span: "recent",
  time: null, // Only in a finished run.
  theme: null,
  width: null,
};
const listeners = new Map();

export function on(key, listener) {
  listeners.set(key, [...(listeners.get(key) ?? []), listener]);
}

export function set(key, value) {
  shared[key] = value;
  for (const listener of listeners.get(key) ?? []) listener(value);
}

export function favourite() {
  return Object.entries(shared.state?.recent.share ?? {}).sort((a, b) => b[1] - a[1])[0]?.[0];
}
