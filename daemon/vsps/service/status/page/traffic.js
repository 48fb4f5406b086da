// The flow from clients to datacenters. A large fleet shows its busiest part, and the filter reaches the rest.

import { byId, counted, number, percent, svg } from "./dom.js";

const MOST_DATACENTERS = 12, MOST_SOURCES = 18;
const HEIGHT = 450, ROW = 14, GAP = 3, BAR = 6;
const HUES = [215, 30, 150, 275, 0, 185, 55, 320, 100, 245, 15, 170];

function totals(flows, key) {
  const sums = new Map();
  for (const flow of flows) sums.set(flow[key], (sums.get(flow[key]) ?? 0) + flow.rps);
  return sums;
}

const largest = (sums, most) => new Set([...sums].sort((a, b) => b[1] - a[1]).slice(0, most).map(([name]) => name));

function chosenFlows(clients, matches) {
  let flows = clients.flatMap(client => Object.entries(client.weights)
    .filter(([dc]) => client.demand_rps > 0 && (matches(client.name) || matches(dc)))
    .map(([dc, weight]) => ({ source: client.name, nearest: client.nearest, dc, rps: weight * client.demand_rps })));
  const datacenters = largest(totals(flows, "dc"), MOST_DATACENTERS);
  flows = flows.filter(flow => datacenters.has(flow.dc));
  const grouped = totals(flows, "source").size > 2 * MOST_SOURCES && datacenters.size > 1;
  if (grouped) for (const flow of flows) flow.source = `near ${flow.nearest ?? "none"}`;
  const sums = totals(flows, "source"), sources = largest(sums, MOST_SOURCES);
  const rest = counted(sums.size - sources.size, grouped ? "other group" : "other client");
  const merged = new Map();
  for (const flow of flows) {
    const source = sources.has(flow.source) ? flow.source : rest, key = JSON.stringify([source, flow.dc]);
    merged.set(key, { source, dc: flow.dc, rps: (merged.get(key)?.rps ?? 0) + flow.rps });
  }
  return { flows: [...merged.values()], grouped, rest };
}

function stack(names, sums, scale) {
  const slots = names.map(name => Math.max(ROW, sums.get(name) * scale));
  const gap = (HEIGHT - slots.reduce((sum, slot) => sum + slot, 0)) / names.length;
  let top = gap / 2;
  return new Map(names.map((name, at) => {
    const height = sums.get(name) * scale, y = top + (slots[at] - height) / 2;
    top += slots[at] + gap;
    return [name, { y, height, next: y, rps: sums.get(name), at }];
  }));
}

function label(name, node, x, anchor, room) {
  const letters = [...name], most = Math.floor(room / 7);
  const text = letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : name;
  return svg("text", { class: "name", x, y: node.y + node.height / 2 + 4, "text-anchor": anchor },
    text, svg("title", {}, `${name}: ${number(node.rps)} req/s`));
}

export function drawTraffic(report, matches) {
  const { flows, grouped, rest } = chosenFlows(report.clients, matches);
  const from = totals(flows, "source"), into = totals(flows, "dc");
  const total = [...into.values()].reduce((sum, rps) => sum + rps, 0);
  const partial = total < 0.999 * report.demand_rps;
  byId("traffic-note").textContent = !flows.length ? "No traffic to show." : [
    "Width is req/s.",
    partial && `Showing ${counted(into.size, "datacenter")}, with ${percent(total / report.demand_rps)} of demand.`,
    grouped && "Clients are grouped by their nearest datacenter.",
  ].filter(Boolean).join(" ");

  const width = byId("traffic").clientWidth, margin = Math.min(130, width * 0.3), left = margin, right = width - margin;
  const scale = (HEIGHT - Math.max(from.size, into.size) * (0.75 * ROW + GAP)) / total;
  // In the config's order, so that the picture holds still; each source sits level with where it sends.
  const targets = stack(report.datacenters.map(dc => dc.name).filter(name => into.has(name)), into, scale);
  const pull = totals(flows.map(flow => ({ ...flow, rps: flow.rps * targets.get(flow.dc).at / from.get(flow.source) })), "source");
  const place = name => name === rest ? Infinity : Math.round(100 * pull.get(name));
  const sources = stack([...from.keys()].sort((a, b) => place(a) - place(b)), from, scale);
  const colour = dc => `hsl(${HUES[targets.get(dc).at]} 70% 52%)`;

  flows.sort((a, b) => sources.get(a.source).at - sources.get(b.source).at || targets.get(a.dc).at - targets.get(b.dc).at);
  const parts = flows.map(({ source, dc, rps }) => {
    const thickness = rps * scale, middle = (left + right) / 2;
    const [start, end] = [sources.get(source), targets.get(dc)].map(node => (node.next += thickness) - thickness / 2);
    const d = `M${left} ${start}C${middle} ${start} ${middle} ${end} ${right} ${end}`;
    return svg("path", { class: "flow", d, stroke: colour(dc), "stroke-width": Math.max(1, thickness) },
      svg("title", {}, `${source} → ${dc}: ${number(rps)} req/s`));
  });
  for (const [name, node] of sources) {
    parts.push(svg("rect", { x: left - BAR, y: node.y, width: BAR, height: Math.max(1, node.height), fill: "#8893a2" }));
    parts.push(label(name, node, left - BAR - 5, "end", margin - BAR));
  }
  for (const [name, node] of targets) {
    parts.push(svg("rect", { x: right, y: node.y, width: BAR, height: Math.max(1, node.height), fill: colour(name) }));
    parts.push(label(name, node, right + BAR + 5, "start", margin - BAR));
  }
  const picture = svg("svg", { width, height: HEIGHT, role: "img", "aria-label": "Traffic from clients to datacenters" }, ...parts);
  byId("traffic").replaceChildren(...(flows.length ? [picture] : []));
}
