import { call } from "./api.js";
import { $, html, setText } from "./dom.js";
import { count, fixed, policyName } from "./format.js";
import { on, shared } from "./shared.js";

// The heading and the decimals of each built-in feature of a node. An extra goes by its own name.
const FEATURES = new Map([["queue_length", ["Queue", 0]], ["cpu_ghz", ["GHz", 2]], ["cqi", ["CQI", 0]]]);
const OF_THE_TASK = ["size_kb", "complexity"];

const inMs = (decision) => shared.state.in_ms.includes(decision.policy);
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
  if (best) truth = best === node ? "That was truly the best node." : `The best was ${best}: regret ${fixed(regret)}.`;
  if (best && inMs(decision)) truth = `The node likeliest to be happy was ${best}.`;
  return `${task}, ${choice}; ${answer}. ${truth}`;
}

/** Each column of numbers: its heading, its hint, its decimals, and its value for a candidate. */
function columns(decision) {
  const features = Object.keys(decision.candidates[0].values).filter((name) => !OF_THE_TASK.includes(name));
  const [estimate, bonus] = inMs(decision)
    ? [["Expected ms", "The wait for the radio, sending, delay, the queue and running", 0], ["Hope, ms", "Taken off in case it has recovered", 0]]
    : [["Estimate", "The learned weights times the features", 2], ["Bonus", "Added for what is still uncertain, so that the policy explores", 2]];
  const truth = ["Truth", "The true weights times the features; hidden from the task node", 2, (candidate) => candidate.truth];
  return [
    ...features.map((name) => {
      const [heading, digits] = FEATURES.get(name) ?? [name, 2];
      return [heading, "", digits, ({ values }) => values[name]];
    }),
    [...estimate, (candidate) => candidate.estimate],
    [...bonus, (candidate) => candidate.bonus],
    ...(shared.state.has_bits ? [truth] : []),
  ];
}

function row(candidate, decision, shown) {
  const { node } = candidate;
  const verdict = [node === decision.node && "chosen", node === decision.best && "★ best"].filter(Boolean).join(", ");
  return html(
    "tr",
    { class: node === decision.node ? "picked" : "", title: `x = ${candidate.features.map((x) => fixed(x)).join(", ")}` },
    html("td", {}, node),
    ...shown.map(([, , digits, value]) => html("td", { class: "number" }, value(candidate) === null ? "–" : fixed(value(candidate), digits))),
    html("td", {}, verdict),
  );
}

on("decision", async ({ seq }) => {
  const decision = await call(`decisions/${seq}`).catch(() => null);
  if (!decision || !shared.state || seq !== shared.decision.seq) return;
  const candidates = [...decision.candidates].sort((a, b) => merit(b, decision) - merit(a, decision));
  const task = `task ${count(decision.task)}`;
  const choice = shared.state.has_devices ? `${decision.device} sent ${task}` : `${task} went`;
  setText($("why-title"), `Why ${choice} to ${decision.node}`);
  setText($("why-text"), story(decision, candidates));
  // The truly best stays in sight, however low the policy ranks it.
  const best = candidates.findIndex(({ node }) => node === decision.best);
  if (best > 9) candidates.splice(9, 0, ...candidates.splice(best, 1));
  const shown = columns(decision);
  const headings = shown.map(([heading, title]) => html("th", { class: "number", title }, heading));
  $("candidate-columns").replaceChildren(html("th", {}, "Candidate"), ...headings, html("th", {}, "Verdict"));
  $("candidates").replaceChildren(...candidates.map((candidate) => row(candidate, decision, shown)));
});
