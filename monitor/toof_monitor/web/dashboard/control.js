import { call, report } from "./api.js";
import { $, html, keep, setText } from "./dom.js";
import { policyName } from "./format.js";
import { on, shared } from "./shared.js";

function change(body, done) {
  report($("control-answer"), async () => {
    await call("control", "POST", body);
    return done;
  });
}

$("control").onsubmit = (event) => event.preventDefault();
$("policy").onchange = ({ target }) => change({ policy: target.value }, `The policy is now ${policyName(target.value)}.`);
$("rate").onchange = ({ target }) => change({ rate: target.value }, `Asking for ${target.value} tasks a second.`);
$("pause").onclick = () => {
  const paused = shared.state?.state !== "paused";
  change({ paused }, paused ? "Paused: no new tasks are made." : "Resumed.");
};

on("state", (state) => {
  keep($("policy"), state.policies, (value) => html("option", { value }, policyName(value)));
  // What the user is editing is left alone.
  if (document.activeElement !== $("policy")) $("policy").value = state.policy;
  if (document.activeElement !== $("rate")) $("rate").value = state.rate_asked ?? "";
  $("rate").disabled = state.rate_asked === null;
  setText($("pause"), state.state === "paused" ? "Resume run" : "Pause run");
});
