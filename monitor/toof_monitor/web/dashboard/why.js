import { call } from "./api.js";
import { $, html, setText } from "./dom.js";
import { count, fixed, orBlank, policyName } from "./format.js";
import { on, shared } from "./shared.js";

// The heading and the decimals of each built-in feature of a node. An extra goes by its own name.
const FEATURES = new Map([["queue_length", ["Queue", 0]], ["cpu_ghz", ["GHz", 2]], ["cqi", ["CQI", 0]]]);
const OF_THE_TASK = ["size_kb", "complexity"];

const inMs = (decision) => decision.in_ms;
const merit = ({ estimate, bonus }, decision) => (inMs(decision) ? -1 : 1) * (estimate ?? 0) + (bonus ?? 0);

function reason(decision, candidates) {
  const chosen = candidates.find(({ node }) => node === decision.node);
  if (chosen.estimate === null) return "";
  if (!inMs(decision)) return merit(chosen, decision) >= merit(candidates[0], decision) ? " for the highest estimate + bonus" : ", to try it";
  const rival = candidates.filter((each) => each !== chosen).sort((a, b) => a.estimate - b.estimate)[0];
  const against = rival ? ` against ${fixed(rival.estimate, 0)} ms at ${rival.node}` : "";
  const expecting = `, expecting ${fixed(chosen.estimate, 0)} ms${against}`;
  if (!(rival?.estimate < chosen.estimate)) return expecting;
  if (merit(chosen, decision) >= merit(rival, decision)) return `${expecting}, to see if it has recovered`;
  return shared.state.device_count > 1 ? `${expecting}, as other tasks may go there too` : expecting;
}

function story(decision, candidates) {
  const { node, best, happy, withdrawn, regret } = decision;
  const choice = `${policyName(decision.policy)} chose ${node}${reason(decision, candidates)}`;
  const task = `For ${fixed(decision.size_kb, 1)} KB at ${fixed(decision.complexity, 0)} cycles a bit`;
  if (!shared.state.has_bits) return `${task}, ${choice}${withdrawn ? `; the offer was taken back (${withdrawn})` : ""}.`;
  const answer = happy === null ? `no bit came${withdrawn ? ` (${withdrawn})` : ""}` : `it was ${happy ? "happy" : "unhappy"}`;
  let truth = "Without true weights, the best node is unknown.";
  if (best) truth = best === node ? `That was ${candidates.length > 1 ? "truly the best" : "the only"} node on offer.` : `The best was ${best}: regret ${fixed(regret)}.`;
  if (best && inMs(decision)) truth = `The node likeliest to be happy was ${best}.`;
  return `${task}, ${choice}; ${answer}. ${truth}`;
}

function leftOut({ left_out }) {
  if (left_out === null) return "This record does not say which nodes were not on offer.";
  const part = ({ cause, count: all, nodes }) => `${nodes.join(", ")}${all > nodes.length ? ` and ${count(all - nodes.length)} more` : ""} (${cause})`;
  return left_out.length ? `Not on offer: ${left_out.map(part).join("; ")}.` : "";
}

/** A true value, and what the feature was clipped to. An older record has only the second. */
function reading({ values, clipped }, name, digits) {
  if (!(name in clipped)) return orBlank(fixed, values[name], digits);
  return `${values[name] === null ? "?" : fixed(values[name], digits)} (${fixed(clipped[name], digits)})`;
}

/** Each column: its heading, its hint, and its text for a candidate. */
function columns(decision) {
  const features = Object.keys(decision.candidates[0].values).filter((name) => !OF_THE_TASK.includes(name));
  const [estimate, bonus] = inMs(decision)
    ? [["Expected ms", "The wait for the radio, sending, delay, the queue and running", 0], ["Hope, ms", "Taken off in case it has recovered", 0]]
    : [["Estimate", "The learned weights times the features", 2], ["Bonus", "Added for what is still uncertain, so that the policy explores", 2]];
  const truth = ["Truth", "The true weights times the features; hidden from the task node", 2];
  const score = ([heading, hint, digits], key) => [heading, hint, (candidate) => orBlank(fixed, candidate[key], digits)];
  return [
    ...features.map((name) => {
      const [heading, digits] = FEATURES.get(name) ?? [name, 2];
      return [heading, "", (candidate) => reading(candidate, name, digits)];
    }),
    score(estimate, "estimate"),
    score(bonus, "bonus"),
    ...(shared.state.has_bits ? [score(truth, "truth")] : []),
  ];
}

function row(candidate, decision, shown) {
  const { node } = candidate;
  const verdict = [node === decision.node && "chosen", node === decision.best && "★ best"].filter(Boolean).join(", ");
  return html(
    "tr",
    { class: node === decision.node ? "picked" : "", title: `x = ${candidate.features.map((x) => fixed(x)).join(", ")}` },
    html("td", {}, node),
    ...shown.map(([, , text]) => html("td", { class: "number" }, text(candidate))),
    html("td", {}, verdict),
  );
}

function clear() {
  setText($("why-title"), "Why this node?");
  setText($("why-text"), "No decision yet.");
  for (const part of ["candidate-columns", "candidates", "left-out"]) $(part).replaceChildren();
}

on("decision", async (picked) => {
  if (!picked) return clear();
  const decision = await call(`decisions/${picked.seq}`).catch(() => null);
  if (!decision || !shared.state || picked.seq !== shared.decision?.seq) return;
  const candidates = [...decision.candidates].sort((a, b) => merit(b, decision) - merit(a, decision));
  const task = `task ${count(decision.task)}`;
  const choice = shared.state.has_devices ? `${decision.device} sent ${task}` : `${task} went`;
  setText($("why-title"), `Why ${choice} to ${decision.node}`);
  setText($("why-text"), story(decision, candidates));
  const isClipped = candidates.some(({ clipped }) => Object.keys(clipped).some((name) => !OF_THE_TASK.includes(name)));
  setText($("left-out"), `${leftOut(decision)} ${isClipped ? "Brackets show what a feature was clipped to." : ""}`.trim());
  // The truly best stays in sight, however low the policy ranks it.
  const best = candidates.findIndex(({ node }) => node === decision.best);
  if (best > 9) candidates.splice(9, 0, ...candidates.splice(best, 1));
  const shown = columns(decision);
  const headings = shown.map(([heading, title]) => html("th", { class: "number", title }, heading));
  $("candidate-columns").replaceChildren(html("th", {}, "Node"), ...headings, html("th", {}, "Verdict"));
  $("candidates").replaceChildren(...candidates.map((candidate) => row(candidate, decision, shown)));
});
