import { call } from "./api.js";
import { $, html, setText } from "./dom.js";
import { count, fixed, policyName } from "./format.js";
import { on, shared } from "./shared.js";

const score = ({ estimate, bonus }) => (estimate ?? 0) + (bonus ?? 0);

function story(decision, top) {
  const { node, best, happy, withdrawn, regret } = decision;
  let reason = `${policyName(decision.policy)} chose ${node}`;
  if (top.estimate !== null) {
    const chosen = decision.candidates.find((candidate) => candidate.node === node);
    reason += score(chosen) >= score(top) ? " for the highest estimate + bonus" : ", to try it";
  }
  const answer = happy === null ? `no bit came${withdrawn ? ` (${withdrawn})` : ""}` : `it was ${happy ? "happy" : "unhappy"}`;
  let truth = "Without true weights, the best node is unknown.";
  if (best) truth = best === node ? "That was truly the best node." : `The best was ${best}: regret ${fixed(regret)}.`;
  return `For ${fixed(decision.size_kb, 1)} KB at ${fixed(decision.complexity, 0)} cycles a bit, ${reason}; ${answer}. ${truth}`;
}

function row(candidate, decision) {
  const { node, values } = candidate;
  const numbers = [fixed(values.queue_length, 0), fixed(values.cpu_ghz), fixed(values.cqi, 0)];
  numbers.push(...["estimate", "bonus", "truth"].map((key) => (candidate[key] === null ? "–" : fixed(candidate[key]))));
  const verdict = [node === decision.node && "chosen", node === decision.best && "★ best"].filter(Boolean).join(", ");
  return html(
    "tr",
    { class: node === decision.node ? "picked" : "", title: `x = ${candidate.features.map((x) => fixed(x)).join(", ")}` },
    html("td", {}, node),
    ...numbers.map((text) => html("td", { class: "number" }, text)),
    html("td", {}, verdict),
  );
}

on("decision", async ({ seq }) => {
  const decision = await call(`decisions/${seq}`).catch(() => null);
  if (!decision || seq !== shared.decision.seq) return;
  const candidates = [...decision.candidates].sort((a, b) => score(b) - score(a));
  setText($("why-title"), `Why task ${count(decision.task)} went to ${decision.node}`);
  setText($("why-text"), story(decision, candidates[0]));
  // The truly best stays in sight, however low the policy ranks it.
  const best = candidates.findIndex(({ node }) => node === decision.best);
  if (best > 9) candidates.splice(9, 0, ...candidates.splice(best, 1));
  $("candidates").replaceChildren(...candidates.map((candidate) => row(candidate, decision)));
});
