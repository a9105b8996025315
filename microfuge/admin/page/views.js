// For each role: its columns, and each tenant's state with the reason for it.

import { classesOf } from "./classes.js";
import { duration, number, percent, size } from "./figures.js";

const MISSES_ALLOWED = 0.02; // a little above the default miss_target
const FULL_CACHE = 0.9;
const FULL_STORE = 0.2; // reads rejected for the store, for each miss that is on time
const FULL_CORE = 0.5; // of the time; a core that is full for less has only met bursts

const state = (level, title, why = "") => ({ level, title, why });
const IDLE = state("idle", "Idle");

const share = (part, outcome) => part.count("reads_total", { outcome }) / part.count("reads_total");
const readLatency = (part) => part.mean("store_latency_seconds", { kind: "read" });
const coreFull = (all) => Math.min(all.rate("gateway_busy_seconds_total"), 1);
const storeTime = (part) => part.count("store_latency_seconds", {}, "sum");
const lookups = (part, labels) =>
  part.count("cache_hits_total", labels) + part.count("cache_misses_total", labels);
const hitRatio = (part) => part.count("cache_hits_total") / lookups(part);
const memory = (part) =>
  `${size(part.gauge("cache_used_bytes"))} of ${size(part.gauge("cache_share_bytes"))}`;

function timeliness(tenant, all) {
  const [late, rejected, failed, stale] = ["late", "rejected", "failed", "stale"].map((x) => share(tenant, x));
  const shadowed = tenant.count("shadow_rejections_total") / tenant.count("reads_total");
  const unwritten = tenant.count("writes_total", { outcome: "failed" }) / tenant.count("writes_total");
  const shadow = shadowed > 0 ? ` Outside shadow mode, ${percent(shadowed)} would be rejected.` : "";
  const failing = "The store fails or does not answer. The log has the cause.";

  if (unwritten > MISSES_ALLOWED) return state("bad", `${percent(unwritten)} of writes fail`, failing);
  if (!tenant.count("reads_total")) {
    if (tenant.gauge("tickets")) return state("warn", "Waiting", "No store call has ended lately.");
    return tenant.count("writes_total") ? state("idle", "Only writes") : IDLE;
  }
  if (late + rejected + failed + stale <= MISSES_ALLOWED) {
    if (lookups(tenant) && lookups(tenant) === lookups(tenant, { deadline: "none" })) {
      return state("idle", "No deadlines", "Its reads are served in order, and cannot be late.");
    }
    return state("good", "On time", shadow);
  }
  if (stale > Math.max(late, rejected, failed)) {
    return state("warn", `${percent(stale)} stale`, "The store is full, slow or failing, so old values stand in.");
  }
  if (failed >= Math.max(late, rejected)) return state("bad", `${percent(failed)} fail`, failing);
  if (rejected >= late) {
    const reason = tenant.commonest("rejections_total", "reason");
    const why = ({ "store too slow": slowStore, "gateway busy": busyGateway }[reason] ?? busyStore)(tenant, all);
    return state("bad", `${percent(rejected)} rejected: ${reason}`, why);
  }
  const queued = tenant.mean("queue_wait_seconds") > readLatency(tenant);
  const why = (coreFull(all) > FULL_CORE ? busyGateway : queued ? busyStore : slowStore)(tenant, all);
  return state("warn", `${percent(late)} late`, why + shadow);
}

/** More memory helps only a cache that is evicting. */
const lacksMemory = (tenant) =>
  tenant.count("cache_evictions_total") > 0 ||
  tenant.gauge("cache_used_bytes") > FULL_CACHE * tenant.gauge("cache_share_bytes");

const most = (classes, field) => classes.reduce((a, b) => (b[field] > (a?.[field] ?? 0) ? b : a), undefined);

function slowStore(tenant) {
  const latency = readLatency(tenant);
  if (!Number.isFinite(latency)) return "The store has not answered lately.";
  const classes = classesOf(tenant);
  const worst = classes.length > 1 && most(classes, "missed");
  const slow = worst?.cost
    ? `${worst.name} reads take ${duration(worst.cost)} on an idle store, too long for their deadlines.`
    : `Store reads take ${duration(latency)} on average, too long for some deadlines.`;
  return `${slow} Lengthen those, or ${lacksMemory(tenant) ? "add memory" : "make the reads quicker"}.`;
}

function busyStore(tenant, all) {
  const used = storeTime(tenant) / storeTime(all);
  const own = used < 0.995 ? `, and this tenant gets ${percent(used)} of its time` : "";
  const classes = classesOf(tenant);
  const largest = classes.length > 1 && most(classes, "share");
  const cause = largest ? ` ${largest.name} takes ${percent(largest.share)} of that.` : "";
  const cures = [
    lacksMemory(tenant) ? "Add memory or store capacity" : "Add store capacity",
    largest && `make ${largest.name} cheaper`,
    own && "raise its weight",
  ];
  return `The store is full${own}.${cause} ${cures.filter(Boolean).join(", or ")}.`;
}

function busyGateway(tenant, all) {
  const forStore = (reason) => all.count("rejections_total", { reason });
  const turnedAway = (forStore("overload") + forStore("would be late")) / all.count("class_reads_total", { outcome: "on_time" });
  if (turnedAway > FULL_STORE) {
    return "The gateway's own core is full, and so is the store. More gateways help only with more store capacity.";
  }
  const memory = lacksMemory(tenant) ? ", or memory so that fewer reads miss" : "";
  return `The gateway's own core is full, not the store. Add gateways${memory}.`;
}

function storeFacts(all) {
  const nodes = all.samples("concurrency_limit").length;
  const limit = `${number(all.gauge("concurrency_limit"))} store calls allowed at once`;
  return [
    `${number(all.rate("reads_total"))} reads and ${number(all.rate("writes_total"))} writes a second`,
    ...(nodes ? [nodes > 1 ? `${limit}, on ${nodes} nodes` : limit] : []),
    ...(coreFull(all) > 0 ? [`own core full ${percent(coreFull(all))} of the time`] : []),
  ];
}

function reservation(tenant, all) {
  if (!tenant.gauge("dataserver_tenant_up")) {
    return state("bad", "Unavailable", "Its LevelDB did not open. The log has the cause.");
  }
  const booked = all.gauge("dataserver_booked_ratio");
  if (booked > 1 && tenant.gauge("dataserver_reserved_units")) {
    const why = "The server is overbooked. Lower some reservations, or move a tenant.";
    return state("warn", `Reservation cut to ${percent(1 / booked)}`, why);
  }
  if (tenant.count("dataserver_requests_total")) return state("good", "Served");
  return tenant.gauge("dataserver_calls") ? state("warn", "Waiting", "No call has ended lately.") : IDLE;
}

function unitsOf(kind) {
  return (tenant) => {
    const served = number(tenant.rate("dataserver_units_total", { kind }));
    const reserved = tenant.gauge("dataserver_reserved_units", { kind });
    return reserved ? `${served} (${number(reserved)} reserved)` : served;
  };
}

const named = (samples, label) => [...new Set(samples.map((each) => each.labels[label]))].join(", ");

export function warnings(all) {
  const lost = named(all.samples("scheduler_up").filter((each) => !each.value), "scheduler");
  const full = named(all.samples("dataserver_disk_full").filter((each) => each.value), "device");
  const partitions = (state) => all.gauge("cluster_partitions", { state });
  return [
    partitions("unavailable") && `${partitions("unavailable")} partitions have no replica up.`,
    partitions("short") && `${partitions("short")} partitions are short of replicas.`,
    !all.gauge("ready") && "The server is starting or stopping.",
    all.gauge("reload_failed") && "The latest reload was refused, and changed nothing. The log says why.",
    lost && `No scheduler at ${lost}: this gateway queues on its own.`,
    full && `Writes are refused, because a disk is full: ${full}.`,
  ].filter(Boolean);
}

const TICKET_COLUMNS = {
  "On time": (tenant) => percent(share(tenant, "on_time")),
  "Reads/s": (tenant) => number(tenant.rate("reads_total")),
  "Queue wait": (tenant) => duration(tenant.mean("queue_wait_seconds")),
  "Store read": (tenant) => duration(readLatency(tenant)),
};
const CACHE_COLUMNS = { Hits: (tenant) => percent(hitRatio(tenant)), Memory: memory };
const TIMELY = { rows: "tenant", state: timeliness, facts: storeFacts, well: "Every busy tenant is on time" };

const VIEWS = {
  gateway: { ...TIMELY, columns: { ...TICKET_COLUMNS, ...CACHE_COLUMNS } },
  scheduler: { ...TIMELY, columns: TICKET_COLUMNS },
  cache: {
    rows: "tenant",
    well: "Every busy tenant is served",
    state: (tenant) => (lookups(tenant) ? state("good", "Served") : IDLE),
    facts: (all) => [`${number(lookups(all) / all.seconds)} reads a second`, `${memory(all)} used`],
    columns: {
      "Reads/s": (tenant) => number(lookups(tenant) / tenant.seconds),
      ...CACHE_COLUMNS,
      Items: (tenant) => number(tenant.gauge("cache_items")),
      "Evictions/s": (tenant) => number(tenant.rate("cache_evictions_total")),
    },
  },
  controller: {
    rows: "node",
    well: "Every node is up",
    state: (node) => (node.gauge("cluster_node_up") ? state("good", "Up") : state("bad", "Down")),
    facts: (all) => [
      all.gauge("controller_elected") ? "Elected" : "Standing by",
      `${number(all.gauge("cluster_partitions"))} partitions`,
      `${number(all.gauge("cluster_partitions", { state: "moving" }))} moving`,
    ],
    columns: { Replicas: (node) => number(node.gauge("cluster_node_replicas")) },
  },
  dataserver: {
    rows: "tenant",
    well: "Every busy tenant is served",
    state: reservation,
    facts: (all) => [
      `${number(all.rate("dataserver_vops_total"))} VOPs a second`,
      `a floor of ${number(all.gauge("dataserver_floor_vops"))}`,
      `${percent(all.gauge("dataserver_booked_ratio"))} booked`,
    ],
    columns: {
      "1 KB GETs/s": unitsOf("get"),
      "1 KB PUTs/s": unitsOf("put"),
      "VOPs/s": (tenant) => number(tenant.rate("dataserver_vops_total")),
      "Under way": (tenant) => number(tenant.gauge("dataserver_calls")),
    },
  },
};

const grantsTickets = (part) => part.samples("reads_total").length > 0;
const TICKETING_CACHE = {
  ...VIEWS.gateway,
  state: (tenant, all) => (grantsTickets(tenant) ? timeliness(tenant, all) : VIEWS.cache.state(tenant)),
  facts: (all) => [...VIEWS.cache.facts(all), ...storeFacts(all).slice(1)],
};

export const viewOf = (role, all) => (role === "cache" && grantsTickets(all) ? TICKETING_CACHE : VIEWS[role]);
