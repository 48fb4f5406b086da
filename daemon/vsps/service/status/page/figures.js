// The tiles at the top, and the figures beside the cost curves.

import { byId, duration, html, money, number, percent } from "./dom.js";

const against = saving => `${percent(Math.abs(saving), 1)} ${saving < 0 ? "more" : "less"}`;

function responseTile({ service, sla_ms }) {
  const predicted = service.overloaded ? "overload" : service.predicted_ms === null ? "unknown" : `${number(service.predicted_ms)} ms`;
  if (service.measured_ms === null) {
    const late = service.overloaded || service.predicted_ms > sla_ms;
    return ["Slowest client, predicted", predicted, `SLA ${sla_ms} ms; nothing is measured`, late];
  }
  return ["Slowest client, measured", `${number(service.measured_ms)} ms`, `SLA ${sla_ms} ms; predicted ${predicted}`,
    service.measured_ms > sla_ms];
}

function withinTile({ attainment: { within_sla, goal, seconds } }) {
  const note = `the goal is ${+(100 * goal).toFixed(4)}%`;
  if (within_sla === null) return ["Requests within the SLA", "unknown", `${note}; nothing is measured`, false];
  // Rounded down, so that a miss never reads as the goal.
  const shown = percent(Math.floor(within_sla * 1e4 + 1e-6) / 1e4, 2);
  return ["Requests within the SLA", shown, `in the last ${duration(seconds)}; ${note}`, within_sla < goal];
}

function demandTile({ service: { capacity_rps }, demand_rps, believed_rps, stale, clients }) {
  const believed = number(believed_rps) === number(demand_rps) ? "" : ` (${number(believed_rps)} believed)`;
  const demand = `${number(demand_rps)} req/s${believed}${stale.clients.length === clients.length ? " (stale)" : ""}`;
  if (capacity_rps === null) return ["Demand against capacity", "unknown", `${demand}; no current state shows servers`, false];
  return ["Demand against capacity", capacity_rps ? percent(demand_rps / capacity_rps) : "no servers",
    `${demand} of ${number(capacity_rps)}`, demand_rps > capacity_rps];
}

function costTile({ cost, bill, saving }) {
  const ceiling = cost.ceiling === null ? "" : `; the ceiling is ${money(cost.ceiling)}${bill.running.traffic ? " without traffic" : ""}`;
  if (cost.running === null) return ["Running cost an hour", "unknown", `no datacenter has reported${ceiling}`, false];
  const now = saving.fleet_now === null ? "as last reported" : `${against(saving.fleet_now)} than nearest DC`;
  const soFar = saving.fleet_so_far === null ? "" : `; so far ${against(saving.fleet_so_far)}`;
  return ["Running cost an hour", money(cost.running), now + soFar + ceiling, false];
}

function costLines({ cost, bill, saving, gap, headroom }) {
  const { reserved, on_demand, traffic } = bill.running;
  const assumed = traffic && bill.assumed_routes ? " (on assumed routes)" : "";
  return [
    ["The fleet so far", saving.fleet_so_far === null ? "unknown" :
      `has cost ${against(saving.fleet_so_far)} than nearest-DC routing would have, over ${duration(saving.seconds)}`],
    ["The plan", cost.planned === null ? "waits for state reports" : `would cost ${money(cost.planned)} an hour with ${percent(headroom)} headroom` +
      (saving.plan === null ? "" : `: ${against(saving.plan)} than nearest DC, at ${money(cost.nearest)}`)],
    gap !== null && ["Its gap", `at most ${percent(Math.ceil(gap * 1e4) / 1e4, 2)} above the cheapest possible`],
    cost.running !== null && (reserved || traffic) &&
      ["The running bill", `${money(reserved)} reserved, ${money(on_demand)} on demand, ${money(traffic)} traffic${assumed}`],
  ].filter(Boolean);
}

export function drawFigures(report) {
  byId("figures").replaceChildren(...[responseTile, withinTile, demandTile, costTile].map(tile => {
    const [title, value, note, bad] = tile(report);
    return html("div", "", html("small", "", title), html("strong", bad ? "bad" : "", value), html("small", "", note));
  }));
  byId("savings").replaceChildren(...costLines(report).map(([title, text]) => html("li", "", html("b", "", title), `: ${text}`)));
}
