// Each class of reads: its cost, its share of the store, how its reads end, and its last minutes.

import { element } from "./dom.js";
import { Figures, duration, number, percent } from "./figures.js";

const HISTORY_MS = 300_000;
const STEP_MS = 5000; // long enough for a rare class to have a few reads in each step
const MAX_ROWS = 50;
const SVG = "http://www.w3.org/2000/svg";
const [WIDTH, HEIGHT] = [240, 32];
const LAYERS = { on_time: "good", stale: "warn", late: "warn", rejected: "bad", failed: "bad" };

const reads = (part, outcome) => part.count("class_reads_total", outcome && { outcome });
const storeTime = (part) => part.count("class_store_seconds_total");

/** Return the classes that were in use, those with the most of the store's time first. */
export function classesOf(all) {
  const found = all.splitBy("tenant").flatMap(([tenant, own]) =>
    own.splitBy("name").map(([name, part]) => ({
      tenant,
      name,
      part,
      reads: reads(part),
      missed: reads(part) - reads(part, "on_time"),
      cost: part.samples("class_cost_seconds")[0]?.value,
      share: storeTime(part) / storeTime(all),
    })),
  );
  const used = found.filter((each) => each.reads || each.share);
  return used.sort((a, b) => (b.share || 0) - (a.share || 0) || b.reads - a.reads);
}

const COLUMNS = {
  Cost: (each) => duration(each.cost),
  "Share of store": (each) => percent(each.share),
  "Misses/s": (each) => number(each.reads / each.part.seconds),
  "On time": (each) => percent(reads(each.part, "on_time") / each.reads),
  Rejected: (each) => percent(reads(each.part, "rejected") / each.reads),
};

const idOf = (each) => JSON.stringify([each.tenant, each.name]);

/** For each step of the last minutes, each class's reads a second by outcome. */
export class History {
  steps = [];
  last;

  add(at, reading) {
    if (this.last && at - this.last.at < (this.steps.length ? STEP_MS : 0)) return;
    if (this.last) {
      const all = new Figures(reading, this.last.reading, (at - this.last.at) / 1000);
      const rates = (part) => Object.keys(LAYERS).map((outcome) => reads(part, outcome) / part.seconds);
      const byClass = new Map(classesOf(all).map((each) => [idOf(each), rates(each.part)]));
      this.steps = [...this.steps.filter((step) => step.to > at - HISTORY_MS), { to: at, byClass }];
    }
    this.last = { at, reading };
  }

  /** Draw one bar for each step, with the reads that were on time at the bottom. */
  chart(each) {
    const bars = this.steps.map((step) => ({ to: step.to, rates: step.byClass.get(idOf(each)) ?? [] }));
    const highest = Math.max(...bars.map((bar) => bar.rates.reduce((sum, rate) => sum + rate, 0)));
    const label = "Misses over the last five minutes, by how they ended";
    const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label });
    const width = (WIDTH * STEP_MS) / HISTORY_MS;
    for (const { to, rates } of bars) {
      const x = WIDTH - (WIDTH * (this.last.at - to)) / HISTORY_MS - width;
      let y = HEIGHT;
      Object.values(LAYERS).forEach((level, layer) => {
        const height = (HEIGHT * rates[layer]) / highest;
        if (height > 0) svg.append(shape("rect", { x, y: (y -= height), width, height, class: level }));
      });
    }
    return svg;
  }
}

function shape(tag, attributes) {
  const made = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

export function drawClasses(section, all, history, isWanted) {
  const classes = classesOf(all).filter((each) => isWanted(each.tenant));
  const several = new Set(classes.map((each) => each.tenant)).size > 1;
  const titles = ["Class", "Last 5 minutes", ...Object.keys(COLUMNS)];
  section.hidden = !classes.length;
  section.querySelector("thead tr").replaceChildren(...titles.map((title) => element("th", title)));
  section.querySelector("tbody").replaceChildren(...classes.slice(0, MAX_ROWS).map((each) => {
    const chart = element("td", history.chart(each));
    chart.className = "chart";
    const cells = Object.entries(COLUMNS).map(([label, figure]) => {
      const cell = element("td", figure(each));
      cell.dataset.label = label;
      return cell;
    });
    const name = several ? `${each.tenant} · ${each.name}` : each.name;
    return element("tr", element("th", name), chart, ...cells);
  }));
}
