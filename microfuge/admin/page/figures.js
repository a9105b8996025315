// What happened between two readings of metrics.json, and how to write it.

export class Figures {
  /** Without `before`, counters run from the server's start. */
  constructor(now, before, seconds) {
    Object.assign(this, { now, before, seconds });
  }

  samples(name) {
    return this.now[`microfuge_${name}`] ?? [];
  }

  gauge(name, labels = {}) {
    return total(this.now, name, labels, "value");
  }

  count(name, labels = {}, field = "value") {
    return Math.max(total(this.now, name, labels, field) - total(this.before, name, labels, field), 0);
  }

  rate(name, labels = {}) {
    return this.count(name, labels) / this.seconds;
  }

  mean(name, labels = {}) {
    return this.count(name, labels, "sum") / this.count(name, labels, "count");
  }

  /** Return the value of `label` under which the counter rose most. */
  commonest(name, label) {
    const values = this.samples(name).map((sample) => sample.labels[label]);
    return values.sort((a, b) => this.count(name, { [label]: b }) - this.count(name, { [label]: a }))[0];
  }

  /** Return the figures of each tenant or node, by its name. */
  splitBy(label) {
    const before = split(this.before, label);
    const parts = [...split(this.now, label)];
    return parts.map(([name, now]) => [name, new Figures(now, before.get(name), this.seconds)]);
  }
}

function total(reading, name, labels, field) {
  const wanted = Object.entries(labels);
  return (reading?.[`microfuge_${name}`] ?? [])
    .filter((sample) => wanted.every(([label, value]) => sample.labels[label] === value))
    .reduce((sum, sample) => sum + sample[field], 0);
}

function split(reading, label) {
  const parts = new Map();
  for (const [name, samples] of Object.entries(reading ?? {})) {
    for (const sample of samples.filter((each) => label in each.labels)) {
      const owner = sample.labels[label];
      if (!parts.has(owner)) parts.set(owner, {});
      (parts.get(owner)[name] ??= []).push(sample);
    }
  }
  return parts;
}

export function number(value) {
  if (!Number.isFinite(value)) return "–";
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

export function percent(share) {
  if (!Number.isFinite(share)) return "–";
  // Rounding must not turn a few into none, or nearly all into all.
  const shown = share > 0 && share < 1 ? Math.min(Math.max(100 * share, 0.1), 99.9) : 100 * share;
  return `${Number(shown.toFixed(1))}%`;
}

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  return `${seconds < 0.001 ? (1000 * seconds).toFixed(2) : number(1000 * seconds)} ms`;
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${number(bytes / 1024 ** power)}\u00a0${["B", "KB", "MB", "GB", "TB"][power]}`;
}
