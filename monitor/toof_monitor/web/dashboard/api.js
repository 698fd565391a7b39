import { setText } from "./dom.js";
import { on, shared } from "./shared.js";

export async function call(path, method = "GET", body = undefined) {
  // From the origin, since `fetch` refuses a page address that holds a password.
  const url = new URL(`api/${path}`, location.origin + location.pathname);
  if (shared.time !== null) url.searchParams.set("time_s", shared.time);
  const response = await fetch(url, {
    method,
    body: body && JSON.stringify(body),
    headers: body ? { "Content-Type": "application/json" } : {},
    signal: AbortSignal.timeout(10_000),
  }).catch(() => Promise.reject(new Refused("the monitor does not answer")));
  const answer = await response.json().catch(() => null);
  if (!response.ok || answer === null) throw new Refused(answer?.detail ?? response.statusText);
  return answer;
}

export class Refused extends Error {}

/**
 * The page asks, and waits for each answer before it asks again, so a slow tab only sees fewer frames.
 * It returns a function that makes it ask again as soon as it can. A move to another time does that too.
 */
export function poll(everyMs, action) {
  let wake = null;
  async function repeat() {
    for (;;) {
      const woken = new Promise((resolve) => (wake = resolve));
      try {
        if (!document.hidden) await action();
      } catch (error) {
        if (!(error instanceof Refused)) console.error(error);
      }
      await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, everyMs))]);
    }
  }
  repeat();
  on("time", () => wake());
  return () => wake();
}

/** Shows what came of a request beside the control that made it. */
export async function report(element, action) {
  element.classList.remove("failed");
  setText(element, "…");
  try {
    setText(element, await action());
  } catch (error) {
    element.classList.add("failed");
    setText(element, error.message);
  }
}
