// The parts of the page that are words and tables.

import { byId, clock, counted, duration, errorText, html, money, number, percent, some, splitText } from "./dom.js";
import { desiredCell, holdText, poolsOf } from "./pools.js";

const MOST_MOVES = 6, MOST_DECISIONS = 12, FAR_OFF = 0.2;

const isMeasured = dc => dc.measured.margin_ms !== null;
const isLate = dc => isMeasured(dc) ? dc.measured.margin_ms < 0 : dc.overloaded || dc.margin_ms < 0;
const fails = dc => dc.measured.too_many_fail;
const isTroubled = dc => isLate(dc) || fails(dc) || dc.silent || dc.healthy === false || dc.missing > 0 || dc.contested;
const isGrowing = dc => (dc.pools ?? [dc]).some(pool => pool.ready + pool.missing < pool.desired);
const isShrinking = dc => (dc.pools ?? [dc]).some(pool => pool.desired - pool.missing > pool.planned);
const names = rows => rows.map(row => row.name);

function grouped(rows, keyOf) {
  const groups = new Map(rows.map(row => [keyOf(row), []]));
  for (const row of rows) groups.get(keyOf(row)).push(row);
  return groups;
}

function modeBanner({ mode, leader, connected, blocked }) {
  if (mode === "dry-run") return [mode, "DRY RUN: nothing is changed. This is what vsps would do."];
  if (mode !== "standby") return null;
  const unable = blocked.some(cause => cause.startsWith("cannot lead")) ? " This replica CANNOT LEAD." : "";
  if (leader) return [unable ? "" : mode, `STANDBY: the leader is ${leader}.${unable}`];
  return ["", (connected ? "STANDBY, and NO LEADER is acting." : "STANDBY: without the broker, the leader is unknown.") + unable];
}

export function drawBanners(status, reachable) {
  const paused = status?.report?.overrides.some(order => order.kind === "pause");
  const panic = status?.report?.panic ?? [];
  const banners = [
    !reachable && ["", "The daemon does not answer. What is shown is out of date."],
    reachable && !status.healthy && ["", `STALLED: no cycle has finished for ${number(status.age_seconds)} s.`],
    panic.length && ["", `PANIC: the healthy datacenters cannot carry the traffic, so unhealthy ones keep some: ${some(panic, 3)}`],
    status && modeBanner(status),
    status?.blocked.some(cause => cause.startsWith("cannot act")) && ["", "This replica CANNOT ACT everywhere: a scaler or a router refuses it."],
    paused && ["", `${status.handback?.done ? "HANDED BACK, and PAUSED" : "PAUSED by an operator"}: no scaling, routing or failover.`],
    status?.handback && !status.handback.done && ["standby", `HANDING BACK: ${percent(status.handback.home_share)} of traffic is at its nearest datacenter.`],
  ];
  byId("banners").replaceChildren(...banners.filter(Boolean).map(([kind, text]) => html("div", `banner ${kind}`, text)));
}

function overrideText({ kind, datacenter, servers, until, client, start, rps }) {
  const dated = time => new Date(1000 * time).toLocaleString("en-GB");
  const expiry = until && `until ${dated(until)}`;
  if (kind === "expect") return `Announced: ${number(rps)} req/s from ${client}, ${dated(start)} ${expiry}`;
  return ["Override:", kind, datacenter, servers !== null && `at ${servers}`, expiry].filter(Boolean).join(" ");
}

export function drawAttention({ report, faults, connected, acting, warnings, handback }) {
  const { broker, ...others } = faults;
  const bad = [connected === false ? `Not connected to the broker, so nothing arrives or leaves on it. ${broker ?? ""}` : broker, acting,
    ...Object.entries(others).map(entry => entry.join(": "))];
  const notes = [...warnings, ...(handback?.waiting ?? []).map(cause => `Handback, ${cause}`)];
  if (report) {
    const short = names(report.clients.filter(client => client.unserved_rps > 0));
    const unhealthy = names(report.datacenters.flatMap(dc => dc.healthy === false ? [dc] : (dc.pools ?? []).filter(pool => pool.healthy === false)));
    const { clients, datacenters } = report.stale;
    bad.unshift(short.length && `${number(report.unserved_rps)} req/s cannot be served within the SLA: ${some(short)}`);
    const failing = report.datacenters.filter(fails).sort((a, b) => b.measured.error_rps - a.measured.error_rps);
    bad.push(failing.length && `Requests fail: ${some(failing.map(dc => `${errorText(dc.measured.error_share)} in ${dc.name}`))}`);
    bad.push(unhealthy.length && `Unhealthy: ${some(unhealthy)}`);
    const capped = report.holds.filter(hold => hold.reason === "cost_ceiling").map(hold => hold.datacenter);
    bad.push(capped.length && `The cost ceiling of ${money(report.cost.ceiling)} an hour holds back growth: ${some(capped)}`);
    const missing = report.datacenters.filter(dc => dc.missing).map(dc => `${number(dc.missing)} in ${dc.name}`);
    notes.push(missing.length && `Servers that are lost, overdue or not to be had: ${some(missing)}`);
    // Spot without stock is normal, and needs nobody's attention.
    const isNormal = hold => hold.reason === "no_stock" && poolsOf(report).some(pool => pool.spot && pool.name === hold.datacenter);
    const explained = reason => report.holds.filter(hold => hold.reason === reason && hold.datacenter && hold.detail && !isNormal(hold)).slice(0, 3)
      .map(hold => `${hold.datacenter}: ${hold.text} (${hold.detail})`);
    notes.push(...["unhealthy", "cannot_scale", "no_stock", "above_floor"].flatMap(explained));
    const off = report.datacenters.filter(({ model }) => model.capacity_ratio !== null && Math.abs(model.capacity_ratio - 1) > FAR_OFF);
    notes.push(off.length && `Measured capacity is far from the config's: ${some(off.map(dc => `${percent(dc.model.capacity_ratio)} in ${dc.name}`), 3)}`);
    notes.push(report.attainment.warning);
    notes.push(clients.length && `No current demand, so their datacenters do not shrink: ${some(clients)}`);
    notes.push(datacenters.length && `No current state, so they get no actions: ${some(datacenters)}`);
    const waiting = report.clients.filter(client => ["decided", "sent"].includes(client.stage));
    notes.push(report.unapplied_routes && "Routes not applied yet, so traffic may follow the old ones: " +
      some(waiting.map(client => `${client.name} (${client.stage})`)));
    notes.push(...report.overrides.map(overrideText));
  }
  const items = (texts, kind) => texts.filter(Boolean).map(text => html("li", kind, text));
  byId("attention").replaceChildren(...items(bad, "bad").slice(0, 8), ...items(notes, "warn"));
}

export function drawSummary({ report, mode, connected }) {
  const late = names(report.datacenters.filter(isLate)), blind = report.stale.clients.length + report.stale.datacenters.length;
  const acting = mode === "active";
  const moving = report.clients.filter(client => client.moving).length;
  const growing = report.datacenters.filter(isGrowing).length;
  const short = report.datacenters.filter(dc => dc.missing).length;
  const shrinking = report.datacenters.filter(isShrinking).length;
  const soldOut = poolsOf(report).filter(pool => pool.spot && pool.no_stock).length;
  let [kind, verdict] = ["good", "Every client is predicted to be within the SLA."];
  const serving = report.datacenters.filter(dc => dc.load_rps || dc.measured.load_rps);
  if (serving.length && serving.every(isMeasured)) verdict = "Every client is within the SLA, as measured.";
  const failing = names(report.datacenters.filter(fails));
  if (report.service.missed) [kind, verdict] = ["warn", "Fewer requests are within the SLA than the goal asks."];
  if (failing.length) [kind, verdict] = ["warn", `Requests fail in ${some(failing, 3)}, though few of the service's.`];
  if (blind) [kind, verdict] = ["warn", "Some inputs are stale, so the SLA cannot be judged everywhere."];
  if (connected === false) [kind, verdict] = ["bad", "The broker is lost, so these figures may be out of date."];
  if (report.panic.length) [kind, verdict] = ["warn", "The SLA rests on datacenters that are reported unhealthy."];
  if (report.unserved_rps) [kind, verdict] = ["bad", "Some demand cannot be served within the SLA."];
  if (late.length) [kind, verdict] = ["bad", `The SLA is predicted to be missed in ${some(late, 3)}.`];
  const seenLate = names(report.datacenters.filter(dc => isMeasured(dc) && isLate(dc)));
  if (seenLate.length) verdict = `The SLA is missed in ${some(seenLate, 3)}, as measured.`;
  if (report.service.too_many_fail) {
    const share = `${errorText(report.service.error_share)} of requests fail`;
    [kind, verdict] = ["bad", seenLate.length ? `${verdict} ${share}.` : `The SLA is missed: ${share}, in ${some(failing, 3)}.`];
  }
  const doing = [
    moving && `${counted(moving, "client")} ${acting ? "to" : "would"} move`,
    growing && `servers booting in ${counted(growing, "datacenter")}`,
    short && `servers missing in ${counted(short, "datacenter")}`,
    soldOut && `no stock in ${counted(soldOut, "spot pool")}`,
    shrinking && `${acting ? "spare servers in" : "servers would be spare in"} ${counted(shrinking, "datacenter")}`,
  ].filter(Boolean).join(", ") || (blind ? "nothing is under way" : "the fleet matches the plan");
  if (report.cost.running === null && !report.service.too_many_fail) [kind, verdict] = ["warn", "No datacenter has reported its state, so the SLA and the cost are unknown."];
  byId("summary").replaceChildren(html("span", kind, verdict), ` ${doing[0].toUpperCase()}${doing.slice(1)}.`);
}

export function drawTransition(report, acting) {
  const details = ({ detail, seconds_left }) => [detail, seconds_left && `${duration(seconds_left)} left`].filter(Boolean).join(", ");
  const subject = hold => (hold.datacenter ?? hold.client ?? "The plan") + (details(hold) && ` (${details(hold)})`);
  byId("transition-title").textContent = acting ? "Under way" : "Would be under way";
  const lines = [...grouped(report.holds, hold => hold.text)].map(([text, holds]) =>
    html("li", "", html("b", "", some(holds.map(subject), holds.some(hold => hold.detail) ? 2 : 4)), `: ${text}`));
  const moving = report.clients.filter(client => client.moving).sort((a, b) => b.demand_rps - a.demand_rps);
  for (const { name, weights, target_weights } of moving.slice(0, MOST_MOVES)) {
    lines.push(html("li", "", html("b", "", name), ` ${acting ? "moves" : "would move"} from ${splitText(weights) || "no route"} to ${splitText(target_weights)}`));
  }
  if (moving.length > MOST_MOVES) lines.push(html("li", "muted", `and ${counted(moving.length - MOST_MOVES, "smaller client")}`));
  byId("transition").replaceChildren(...(lines.length ? lines : [html("li", "muted", "Nothing.")]));
}

function marginText(dc) {
  const ms = dc.measured.margin_ms ?? dc.margin_ms;
  return ms !== null ? `${number(ms, 1)} ms` : dc.overloaded ? "overloaded" : "–";
}

function busyText({ measured, model }) {
  return measured.utilization !== null ? percent(measured.utilization) : model.utilization !== null ? `≈ ${percent(model.utilization)}` : "–";
}

export function drawDatacenters(report, acting, matches) {
  const holds = grouped(report.holds, hold => hold.datacenter);
  const reasons = dc => holds.get(dc.name).map(holdText).join(", ");
  const serving = new Set(report.clients.filter(client => matches(client.name)).flatMap(client => Object.keys(client.weights)));
  const rank = dc => isTroubled(dc) ? 0 : dc.desired || dc.planned ? 1 : 2;
  const rows = report.datacenters.filter(dc => matches(dc.name) || serving.has(dc.name)).sort((a, b) => rank(a) - rank(b));
  byId("datacenters").replaceChildren(...rows.map(dc => html("tr", rank(dc) === 2 ? "muted" : "",
    html("td", "", dc.name, fails(dc) && html("small", "narrow bad", `${errorText(dc.measured.error_share)} fail`),
      holds.has(dc.name) && html("small", isTroubled(dc) ? "bad" : "muted", reasons(dc))),
    html("td", isGrowing(dc) || dc.missing ? "warn" : "", number(dc.ready),
      dc.units && dc.units.ready !== dc.ready && html("small", "muted", counted(dc.units.ready, "unit")),
      dc.missing > 0 && html("small", "bad", `${number(dc.missing)} missing`)),
    desiredCell(dc, acting),
    html("td", "wide", number(dc.planned)),
    html("td", "wide", number(dc.measured.load_rps ?? dc.load_rps)),
    html("td", "", busyText(dc)),
    html("td", fails(dc) ? "wide bad" : "wide", errorText(dc.measured.error_share)),
    html("td", isLate(dc) ? "bad" : "", marginText(dc)))));
}

export function drawSums(report, matches) {
  const count = ({ sizing }) => sizing?.decided ?? sizing?.wanted;
  const rows = report.datacenters.filter(dc => (dc.pools ?? [dc]).some(pool => matches(pool.name)) && (dc.sizing?.current || count(dc)));
  const ofPool = (dc, { name }) => html("p", "pool", html("b", "", name === dc.name ? "Its own servers" : name), ` ${report.pool_sums[name].join(" ")}`);
  const items = rows.sort((a, b) => count(b) - count(a)).map(dc =>
    html("li", "", html("b", "", dc.name), ` ${report.sums[dc.name].join(" ")}`, ...(dc.pools ?? []).map(pool => ofPool(dc, pool))));
  byId("sums").replaceChildren(...(items.length ? items : [html("li", "muted", "No servers to explain.")]));
}

export function drawDecisions(decisions, matches) {
  const lines = decisions.flatMap(decision => decision.actions
    .filter(action => matches(action.datacenter ?? action.client))
    .map(action => [decision, action]));
  const items = lines.slice(0, MOST_DECISIONS).map(([decision, action]) => html("li", "",
    html("time", "", clock(decision.time)),
    `${decision.acted ? "" : "Would "}${action.type} `.replace(/^./, letter => letter.toUpperCase()),
    html("b", "", action.datacenter ?? action.client),
    action.type === "scale" ? ` from ${action.previous} to ${action.servers}` : ` to ${splitText(action.weights)}`,
    html("span", "muted", `: ${action.text}`),
    decision.acted && action.stage && html("span", action.stage === "applied" ? "muted" : "warn",
      ` (${[action.stage, action.refused_for?.replaceAll("_", " ")].filter(Boolean).join(": ")})`)));
  byId("decisions").replaceChildren(...(items.length ? items : [html("li", "muted", "No recent actions.")]));
}
