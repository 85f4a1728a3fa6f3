// Asks the node for its status, again and again, and fills in the page.

import { picture } from "./picture.js";
import { Plot } from "./plot.js";
import { UNKNOWN, count, counted, html, percent, rate, size, time } from "./text.js";

const TIMEOUT_MS = 5000;

/** A hit ratio is over this many seconds, as that of one would jump about. */
const RATIO_WINDOW = 5;

const part = (id) => document.getElementById(id);
const plots = {
  proof: new Plot(part("proof"), time, 0.01),
  hits: new Plot(part("hits"), percent, 1),
  calls: new Plot(part("calls"), rate, 4),
};

function showState(tone, text) {
  Object.assign(part("state"), { className: tone, textContent: text });
}

function showCluster(status) {
  document.title = `${status.address} · Freshbound`;
  document.body.classList.remove("outdated");
  const cluster = status.cluster ? `cluster ${status.cluster}` : "no cluster yet";
  part("identity").textContent = [`${status.role} at ${status.address}`, cluster, `v${status.version}`].join(" · ");
  if (status.audit.stale > 0) showState("bad", "Serving stale entries");
  else if (status.can_prove) showState("good", "Proving freshness");
  else showState("bad", "Cannot prove freshness");
  part("warnings").replaceChildren(...status.warnings.map((warning) => html("li", {}, warning)));

  const edges = status.nodes.filter((node) => node.role === "edge").length;
  const census = `${counted(status.nodes.length - edges, "member")} and ${counted(edges, "edge")}`;
  part("census").textContent = status.has_leader ? census : `${census}, as last known: no leader answers`;
  part("picture").replaceChildren(picture(status.nodes, status.id));
  showFigures(status);
  showTrend(status.trend);
}

function showFigures({ memory, disk, audit, ...status }) {
  const figure = (name, value, remark = "", tone = "") =>
    html("div", { class: tone }, html("dt", {}, name), html("dd", {}, value, html("small", {}, remark)));
  part("figures").replaceChildren(
    figure("Database cache", size(memory.bytes), `of ${size(memory.limit)}`),
    figure("Disk tier", size(disk.bytes), `of ${size(disk.limit)}`),
    figure("Position in the log", count(status.position)),
    figure("Connections", count(status.connections)),
    figure("Refused reads", count(status.refused_reads)),
    audit.checked > 0
      ? figure("Audit", `${count(audit.stale)} stale`, `${rate(audit.checked)} checked`, audit.stale ? "bad" : "")
      : figure("Audit", UNKNOWN, "nothing checked yet"),
  );
}

function showTrend(trend) {
  /** `value` gets each point, and the one that is `back` seconds before it. */
  const series = (name, style, back, value) => {
    const points = trend.map((now, rank) => ({ ago: now.ago, value: value(now, trend[Math.max(rank - back, 0)]) }));
    return { name, style, points };
  };
  // Dropping a space takes its counts out of the totals.
  const growth = (now, then) => (now >= then ? now - then : NaN);
  const hitRatio = (tier) => (now, then) => {
    const [hits, misses] = ["hits", "misses"].map((of) => growth(now.lookups[tier][of], then.lookups[tier][of]));
    return hits / (hits + misses);
  };
  const callRate = (kind) => (now, then) => growth(now.calls[kind], then.calls[kind]) / (then.ago - now.ago);
  /** The first of a group is always shown, and the others once they have been used. */
  const each = (group, back, value, isUsed) =>
    Object.entries(trend.at(-1)?.[group] ?? {}).flatMap(([name, total], rank) =>
      rank === 0 || isUsed(total) ? [series(name, `series-${rank}`, back, value(name))] : [],
    );

  plots.proof.show([
    series("peak each second", "series-0", 0, (now) => now.proof_age),
    series("tightest bound", "limit", 0, (now) => now.bound),
  ]);
  plots.hits.show(each("lookups", RATIO_WINDOW, hitRatio, ({ hits, misses }) => hits + misses > 0));
  plots.calls.show(each("calls", 1, callRate, (calls) => calls > 0));
}

/** Each column has a heading, a style, and a function that words a row's cell. */
function showTable(section, { count: all, listed }, columns, whichAreListed) {
  const isCut = listed.length < all;
  section.querySelector("small").textContent = isCut ? `${whichAreListed} of ${count(all)}` : all ? count(all) : "none";
  const headings = html("tr", {}, ...columns.map(([heading, style]) => html("th", { class: style }, heading)));
  const line = (row) => html("tr", {}, ...columns.map(([, style, word]) => html("td", { class: style }, word(row))));
  section.querySelector("table").replaceChildren(...(all ? [headings] : []), ...listed.map(line));
}

function showContents({ spaces, queries }) {
  // The truth of other spaces is elsewhere.
  const stored = (space, figure) => (["store", "objects"].includes(space.source) ? space[figure] : null);
  const spaceColumns = [
    ["Name", "name", (space) => space.name],
    ["Source", "", (space) => space.source],
    ["Bound", "number", (space) => (space.bound ? time(space.bound) : "strong")],
    ["Keys", "number", (space) => count(stored(space, "keys"))],
    ["Size", "number", (space) => size(stored(space, "bytes"))],
    ["Hits in memory", "number", (space) => count(space.hits)],
    ["Misses", "number", (space) => count(space.misses)],
    ["Hit ratio", "number", (space) => percent(space.hits / (space.hits + space.misses))],
  ];
  const queryColumns = [
    ["Space", "name", (query) => query.space],
    ["Query", "code", (query) => query.query],
    ["Rows", "number", (query) => count(query.rows)],
    ["Size", "number", (query) => size(query.bytes)],
    ["Hits", "number", (query) => count(query.hits)],
    ["Ran for", "number", (query) => time(query.run_time)],
    ["Held for", "number", (query) => time(query.held_for)],
  ];
  showTable(part("spaces"), spaces, spaceColumns, `the first ${spaces.listed.length}`);
  showTable(part("queries"), queries, queryColumns, `the ${queries.listed.length} with the most hits`);
}

function showSilence(cause) {
  document.body.classList.add("outdated");
  showState("bad", cause);
}

function showOnlyContents() {
  document.body.classList.add("limited");
  showState("", "This token sees only its own spaces");
}

async function follow(path, pauseMs, show, showFailure) {
  // `fetch` refuses an address with a token in it. The browser remembers the token, and sends it anyway.
  const address = Object.assign(new URL(path, location.href), { username: "", password: "" });
  for (;;) {
    const response = await fetch(address, { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => null);
    if (response?.status === 401) return showSilence("The token is refused: reload to give another");
    if (response?.status === 403) return showOnlyContents();
    const status = response?.ok ? await response.json().catch(() => null) : null;
    if (status) show(status);
    else showFailure?.(response?.status === 503 ? "No quorum to check the token with" : "The node does not answer");
    do await new Promise((wake) => setTimeout(wake, pauseMs));
    while (document.hidden);
  }
}

follow("cluster.json", 1000, showCluster, showSilence);
follow("contents.json", 5000, showContents);
