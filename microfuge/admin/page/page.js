// Polls metrics.json and draws it. Whatever the server sends is set as text, never as markup.

import { History, drawClasses } from "./classes.js";
import { element } from "./dom.js";
import { Figures, number } from "./figures.js";
import { viewOf, warnings } from "./views.js";

const POLL_MS = 1000;
const WINDOW_MS = 10_000;
const TIMEOUT_MS = 10_000;
const MAX_ROWS = 200;
const FILTER_FROM_ROWS = 10;
const LEVELS = ["bad", "warn", "good", "idle"];

const byId = (id) => document.getElementById(id);
const byName = new Intl.Collator("en", { numeric: true }).compare;
const filterText = () => byId("filter").value.trim().toLowerCase();
const isWanted = (name) => name.toLowerCase().includes(filterText());
const startOf = (reading) => reading.microfuge_process_start_time_seconds?.[0].value;

let readings = [];
let history = new History();

function keep(reading) {
  const at = performance.now();
  readings = readings.filter((each) => startOf(each.reading) === startOf(reading));
  if (!readings.length) history = new History();
  history.add(at, reading);
  readings.push({ at, reading });
  while (readings.length > 2 && readings[1].at <= at - WINDOW_MS) readings.shift();
}

function draw() {
  const [first, last] = [readings[0], readings.at(-1)];
  const seconds = first === last ? NaN : (last.at - first.at) / 1000;
  const all = new Figures(last.reading, first === last ? undefined : first.reading, seconds);
  const { role, version } = all.samples("build_info")[0].labels;
  const view = viewOf(role, all);
  const rows = all.splitBy(view.rows).map(([name, part]) => ({ name, part, ...view.state(part, all) }));
  rows.sort((a, b) => LEVELS.indexOf(a.level) - LEVELS.indexOf(b.level) || byName(a.name, b.name));

  byId("server").textContent = `MicroFuge ${role} ${version}`;
  const summary = headline(view, rows);
  if (byId("headline").textContent !== summary) byId("headline").textContent = summary;
  document.title = `${summary} · MicroFuge`;
  byId("facts").textContent = view.facts(all).join(" · ");
  byId("period").textContent = seconds ? `Over the last ${Math.round(seconds)} s` : "Since the start";
  warn(warnings(all));
  drawTable(view, rows);
  drawClasses(byId("classes"), all, history, isWanted);
}

function headline(view, rows) {
  const troubled = rows.filter((row) => row.level === "bad" || row.level === "warn");
  if (troubled.length === 1) return `${troubled[0].name} needs attention`;
  if (troubled.length) return `${number(troubled.length)} of ${number(rows.length)} ${view.rows}s need attention`;
  if (rows.some((row) => row.level === "good")) return view.well;
  return "Nothing needs attention";
}

function drawTable(view, rows) {
  const titles = [view.rows[0].toUpperCase() + view.rows.slice(1), "State", ...Object.keys(view.columns)];
  byId("columns").replaceChildren(...titles.map((title) => element("th", title)));
  const wanted = filterText();
  const found = rows.filter((row) => isWanted(row.name));
  byId("filter").hidden = rows.length < FILTER_FROM_ROWS && !wanted;
  byId("rows").replaceChildren(...found.slice(0, MAX_ROWS).map((row) => drawRow(view, row)));
  const left = found.length - MAX_ROWS;
  const nothing = wanted && !found.length ? "No name matches." : "";
  byId("more").textContent = left > 0 ? `${number(left)} more are not shown: find one by name.` : nothing;
}

function drawRow(view, { name, part, level, title, why }) {
  const state = element("td", element("b", title), element("span", why));
  state.className = `state ${level}`;
  const cells = Object.entries(view.columns).map(([label, figure]) => {
    const cell = element("td", figure(part));
    cell.dataset.label = label;
    return cell;
  });
  return element("tr", element("th", name), state, ...cells);
}

function warn(lines) {
  if (byId("warnings").textContent === lines.join("")) return; // or a screen reader says them again
  byId("warnings").replaceChildren(...lines.map((line) => element("li", line)));
}

async function read() {
  try {
    const response = await fetch("metrics.json", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  const askedAt = performance.now();
  const reading = document.hidden && readings.length ? undefined : await read();
  // With many tenants a reading is slow, and it must not take much of the server's time.
  setTimeout(poll, Math.max(POLL_MS, reading ? 10 * (performance.now() - askedAt) : 0));
  if (reading === undefined) return;
  document.body.classList.toggle("stale", !reading);
  if (!reading) return warn(["The server does not answer, so these figures are old."]);
  keep(reading);
  draw();
}

byId("filter").addEventListener("input", draw);
poll();
