// Draws a chart over the run's time, with the events marked.

import { css, html } from "./dom.js";
import { shared } from "./shared.js";

export const SMOOTH_S = 5;
const MARGIN = { l: 44, r: 8, t: 20, b: 24 };
const [LETTER, GAP] = [7, 6]; // Pixels: a generous width of one letter, and the space between two labels.
const LEAST_TEXT = 12; // Letters. A label with less room is only the event's number.
const MOST_NODE_MARKS = 10;

let loading = null;

/** It is loaded apart, so that its megabytes do not hold up the other panels. */
export async function loadPlotly() {
  loading ??= new Promise((done) => document.head.append(Object.assign(html("script", { src: "plotly.min.js" }), { onload: done, onerror: done })));
  await loading;
  if (!window.Plotly) loading = null;
}

// plotly.js reads tags in its labels.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

/** A ratio of sums, each over the last few seconds. */
export function ratio(points, above, below) {
  return above.map((_, at) => {
    let [top, bottom, span] = [0, 0, 0];
    for (let back = at; back >= 0 && span < SMOOTH_S; back--) {
      [top, bottom, span] = [top + above[back], bottom + below[back], span + points.span_s[back]];
    }
    return bottom ? top / bottom : null;
  });
}

export const thousandths = (values) => values.map((value) => value && 1000 * value);

/** Where each point's span ends. A span of several seconds does not count the empty ones, so the next start tells. */
export const ends = ({ start_s, span_s }) => start_s.map((start, at) => (span_s[at] > 1 && start_s[at + 1]) || start + span_s[at]);

/** A value with no neighbour gets a dot, as no line leads to it. */
export function line(name, x, y, color, more = {}) {
  const size = y.map((_, at) => (y[at - 1] == null && y[at + 1] == null ? 6 : 0));
  const alone = size.some((pixels, at) => pixels && y[at] != null);
  return { name: plain(name), x, y, mode: alone ? "lines+markers" : "lines", marker: { color, size, opacity: 1, line: { width: 0 } }, line: { color, width: 2, ...more } };
}

/** The events to mark. If many nodes come and go, only the picked one of those is marked. */
function marksWithin(first, last) {
  const marks = shared.events.filter(({ start_s, end_s }) => start_s <= last && (end_s ?? last) >= first);
  const crowded = marks.filter(({ kind }) => kind === "node").length > MOST_NODE_MARKS;
  return marks.filter(({ kind, id }) => !crowded || kind !== "node" || id === shared.event);
}

/** Each mark has its number, and its text where there is room. Marks that would overlap share a label, such as 3–5. */
function labels(marks, pixelsOf, width) {
  const labelOf = (members) => {
    const text = members.length > 1 ? `${members[0].number}–${members.at(-1).number}` : `${members[0].number}`;
    return { members, text, left: Math.min(pixelsOf(members[0].start_s), width - LETTER * text.length) };
  };
  const found = [];
  for (const mark of marks) {
    let label = labelOf([mark]);
    while (found.length && found.at(-1).left + LETTER * found.at(-1).text.length + GAP > label.left) {
      label = labelOf([...found.pop().members, ...label.members]);
    }
    found.push(label);
  }
  return found.map(({ members, text, left }, at) => {
    const room = Math.floor(((found[at + 1]?.left ?? width) - left - GAP) / LETTER);
    const whole = `${text} ${members[0].text}`;
    const cut = whole.length > room ? `${whole.slice(0, room - 1)}…` : whole;
    return {
      x: left / width, xref: "paper", xanchor: "left", y: 1, yref: "paper", yanchor: "bottom", showarrow: false, borderpad: 0,
      text: members.length === 1 && room >= LEAST_TEXT ? plain(cut) : text,
      hovertext: members.slice(0, 12).map((mark) => plain(`${mark.number} ${mark.text}`)).join("<br>"),
    };
  });
}

function layout(element, x, yaxis) {
  const [first, last] = [x[0], Math.max(x.at(-1), x[0] + 1)];
  const within = (seconds) => Math.max(first, Math.min(last, seconds ?? last));
  const width = Math.max(1, element.clientWidth - MARGIN.l - MARGIN.r);
  const axis = { gridcolor: css("line"), zerolinecolor: css("line"), fixedrange: true };
  const across = { yref: "paper", y0: 0, y1: 1 };
  const vertical = (seconds, line) => ({ ...across, type: "line", x0: within(seconds), x1: within(seconds), line });
  const marks = marksWithin(first, last);
  const shapes = marks.flatMap(({ id, start_s, end_s }) => {
    const picked = id === shared.event;
    const tint = { fillcolor: css(picked ? "accent" : "warn"), opacity: picked ? 0.2 : 0.08, line: { width: 0 } };
    return [
      { ...across, type: "rect", x0: within(start_s), x1: within(end_s), ...tint },
      vertical(start_s, picked ? { color: css("accent"), width: 2 } : { color: css("ink"), width: 1, dash: "dot" }),
    ];
  });
  if (shared.time !== null) shapes.push(vertical(shared.time, { color: css("bad"), width: 2 }));
  return {
    margin: MARGIN,
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: css("soft"), family: "system-ui, sans-serif", size: 11 },
    hovermode: "x unified",
    hoverlabel: { bgcolor: css("panel"), font: { color: css("ink") } },
    showlegend: true,
    legend: { orientation: "h", y: -0.14, traceorder: "normal" },
    xaxis: { ...axis, range: [first, last], ticksuffix: " s", showgrid: false },
    yaxis: { ...axis, ...(yaxis ?? { rangemode: "tozero", hoverformat: ".3r" }) },
    shapes,
    annotations: labels(marks, (seconds) => (width * (within(seconds) - first)) / (last - first), width),
  };
}

export function plot(element, traces, yaxis = null) {
  Plotly.react(element, traces, layout(element, traces[0].x, yaxis), { displayModeBar: false, responsive: true });
}
