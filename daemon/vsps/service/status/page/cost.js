// The cost curves.

import { byId, clock, html, number, svg } from "./dom.js";

const SERIES = { running: "Running", planned: "Planned", nearest: "Nearest DC", lower_bound: "Lower bound" };
const HEIGHT = 220, LEFT = 46, TOP = 8, BOTTOM = 20;

function gridStep(highest) {
  const power = 10 ** Math.floor(Math.log10(highest / 4));
  return power * [1, 2, 5, 10].find(factor => highest / (power * factor) <= 5);
}

export function drawCost(points) {
  const width = byId("cost").clientWidth;
  const first = points[0].time, last = points.at(-1).time;
  const highest = Math.max(...points.flatMap(point => Object.keys(SERIES).map(key => point[key] ?? 0))) || 1;
  const step = gridStep(highest), steps = Math.ceil(highest / step);
  const x = time => LEFT + (width - LEFT - 2) * (time - first) / (last - first || 1);
  const y = cost => TOP + (HEIGHT - TOP - BOTTOM) * (1 - cost / (step * steps));
  const parts = [];
  for (let line = 0; line <= steps; line++) {
    const label = number(line * step, Math.min(6, Math.max(0, -Math.floor(Math.log10(step)))));
    parts.push(svg("path", { class: "grid", d: `M${LEFT} ${y(line * step)}H${width}` }));
    parts.push(svg("text", { x: LEFT - 6, y: y(line * step) + 4, "text-anchor": "end" }, label));
  }
  parts.push(svg("text", { x: LEFT, y: HEIGHT - 3 }, clock(first)));
  parts.push(svg("text", { x: width, y: HEIGHT - 3, "text-anchor": "end" }, clock(last)));
  for (const key of Object.keys(SERIES)) {
    // An unknown value breaks the curve; it is not drawn as zero.
    const path = points.map((point, at) => point[key] === null ? "" :
      `${at && points[at - 1][key] !== null ? "L" : "M"}${x(point.time).toFixed(1)} ${y(point[key]).toFixed(1)}`);
    parts.push(svg("path", { class: `curve ${key}`, d: path.join("") }));
  }
  byId("cost").replaceChildren(svg("svg", { width, height: HEIGHT, role: "img", "aria-label": "Cost over time" }, ...parts));
  byId("cost-legend").replaceChildren(...Object.entries(SERIES).flatMap(([key, label]) => [html("span", key, label), " "]));
}
