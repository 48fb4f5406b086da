// Polls the daemon, and redraws when a cycle has finished.

import { drawCost } from "./cost.js";
import { byId, number } from "./dom.js";
import { drawMeasured } from "./measured.js";
import * as panels from "./panels.js";
import { drawTraffic } from "./traffic.js";

const POLL_MS = 1000, TIMEOUT_MS = 5000;
let status = null;

function draw() {
  if (!status?.report) return;
  const wanted = byId("filter").value.trim().toLowerCase();
  const matches = name => name.toLowerCase().includes(wanted);
  byId("content").hidden = false;
  panels.drawSummary(status.report);
  panels.drawFigures(status.report);
  panels.drawTransition(status.report);
  panels.drawDatacenters(status.report, matches);
  panels.drawDecisions(status.decisions, matches);
  drawMeasured(status.report, matches);
  drawCost(status.costs);
  drawTraffic(status.report, matches);
}

async function fetchNews() {
  try {
    // Without a new cycle, the daemon leaves out the large parts.
    const since = encodeURIComponent(status?.report?.time ?? "");
    const response = await fetch(`api/status?since=${since}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  const news = await fetchNews();
  setTimeout(poll, POLL_MS);
  status = news ? { ...status, ...news } : status;
  panels.drawBanners(status, news !== null);
  if (!news) return;
  document.title = `${status.mode === "active" ? "" : `[${status.mode}] `}vsps ${status.service}`;
  byId("service").textContent = status.service;
  byId("age").textContent = status.report ? `SLA ${status.report.sla_ms} ms · last cycle ${number(status.age_seconds)} s ago` : "";
  panels.drawAttention(status);
  if (news.report) draw();
}

byId("filter").addEventListener("input", draw);
addEventListener("resize", draw);
poll();
