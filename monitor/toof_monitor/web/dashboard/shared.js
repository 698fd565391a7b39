// What the panels share: `state` from the monitor, the nodes `shown`, the latest `decisions`, and the picked
// `node` and `decision`.

export const shared = { state: null, shown: [], decisions: [], node: null, decision: null, theme: null };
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
