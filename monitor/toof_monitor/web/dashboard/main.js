import { call, poll } from "./api.js";
import { showConnection } from "./headline.js";
import { set } from "./shared.js";
import "./theme.js";
import "./replay.js";
import "./latency.js";
import "./devices.js";
import "./network.js";
import "./node.js";
import "./places.js";
import "./crowd.js";
import "./inject.js";
import "./control.js";
import "./stream.js";
import "./why.js";
import "./events.js";
import "./charts.js";
import "./weights.js";

addEventListener("resize", () => set("width", innerWidth));

poll(500, async () => {
  const state = await call("state").catch(() => null);
  showConnection(state);
  if (state) set("state", state);
});
