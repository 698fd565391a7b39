import { call, report } from "./api.js";
import { $, html, keep, setText } from "./dom.js";
import { policyName } from "./format.js";
import { on, shared } from "./shared.js";

function change(body, done) {
  report($("control-answer"), async () => {
    await call("control", "POST", body.paused === undefined ? { ...body, device: $("group").value || null } : body);
    return done;
  });
}

$("control").onsubmit = (event) => event.preventDefault();
$("policy").onchange = ({ target }) => change({ policy: target.value }, `The policy is now ${policyName(target.value)}.`);
$("rate").onchange = ({ target }) => change({ rate: target.value }, `Asking for ${target.value} tasks a second${shared.state.device_count > 1 ? " of each device" : ""}.`);
$("pause").onclick = () => {
  const paused = shared.state?.state !== "paused";
  change({ paused }, paused ? "Paused: no new tasks are made." : "Resumed.");
};

function show(state) {
  if (state.state === "recorded") return;
  const groups = Object.keys(state.devices);
  $("whose").hidden = groups.length < 2;
  const makeOption = (value) => html("option", { value }, value || "groups that do not set their own");
  keep($("group"), groups.length < 2 ? [] : ["", ...groups], makeOption);
  keep($("policy"), state.policies, (value) => html("option", { value }, policyName(value)));
  const picked = state.devices[$("group").value];
  const rate = state.rate_asked === null ? null : picked ? picked.rate : state.rate_each;
  // What the user is editing is left alone.
  if (document.activeElement !== $("policy")) $("policy").value = picked?.policy ?? state.policy;
  if (document.activeElement !== $("rate")) $("rate").value = rate ?? "";
  $("rate").placeholder = rate === null && state.rate_asked !== null ? "differs" : "";
  $("rate").disabled = state.rate_asked === null;
  setText($("rate-name"), state.device_count > 1 ? "Tasks a second, each" : "Tasks a second");
  setText($("pause"), state.state === "paused" ? "Resume run" : "Pause run");
}

$("group").onchange = () => show(shared.state);
on("state", show);
