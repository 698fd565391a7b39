// Moves through a finished run. A live monitor never shows this.

import { $, setText } from "./dom.js";
import { fixed } from "./format.js";
import { on, set, shared } from "./shared.js";

function moveTo(text) {
  const asked = Number(text.replace(",", "."));
  const time = text.trim() && Number.isFinite(asked) ? Math.max(0, Math.min(asked, shared.state.end_s)) : shared.time;
  $("slider").value = time;
  $("time").value = time.toFixed(1);
  set("time", time);
}

$("slider").oninput = $("time").onchange = ({ target }) => moveTo(target.value);
$("replay").onsubmit = (event) => event.preventDefault();

on("state", ({ state, end_s }) => {
  if (state !== "recorded" || shared.time !== null) return;
  document.body.classList.add("recorded");
  $("replay").hidden = false;
  $("slider").max = end_s;
  setText($("run-length"), `s of ${fixed(end_s, 1)}`);
  set("span", "whole");
  moveTo(`${end_s}`);
});
