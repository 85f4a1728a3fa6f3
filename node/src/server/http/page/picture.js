// The cluster as a picture: the members in a row, and under each the tree of edges that follow it.

import { count, svg, time } from "./text.js";

const BOX = { width: 196, height: 48 };
const GAP = { x: 16, y: 34 };
const PADDING = 12;
const TITLE_HEIGHT = 16;
const SMALLEST_SCALE = 0.75;
const LONGEST_ADDRESS = 20;

/** Gives each node a column and a row. An edge whose upstream is not known hangs under nothing. */
function layOut(nodes) {
  const sorted = nodes.toSorted((one, other) => one.address.localeCompare(other.address));
  const [places, seen] = [[], new Set()];
  let columns = 0;
  const place = (node, row) => {
    seen.add(node);
    const followers = sorted.filter((edge) => edge.upstream === node.id && !seen.has(edge));
    const below = followers.map((edge) => place(edge, row + 1));
    const column = below.length ? (below[0].column + below.at(-1).column) / 2 : columns++;
    places.push({ node, row, column, below });
    return places.at(-1);
  };
  for (const member of sorted.filter((node) => node.role !== "edge")) place(member, 0);
  const memberColumns = columns;
  for (const node of sorted) if (!seen.has(node)) place(node, 1);
  return { places, columns, memberColumns };
}

const left = (column) => PADDING + column * (BOX.width + GAP.x);
const top = (row) => PADDING + TITLE_HEIGHT + row * (BOX.height + GAP.y) + (row ? PADDING : 0);

function link(from, to) {
  const [x1, x2] = [from, to].map(({ column }) => left(column) + BOX.width / 2);
  const [y1, y2] = [top(from.row) + BOX.height, top(to.row)];
  return svg("path", { class: "link", d: `M${x1} ${y1}V${y2 - GAP.y / 2}H${x2}V${y2}` });
}

function box({ node, row, column }, ownId) {
  const health = { true: "up", false: "down" }[node.up] ?? "";
  const facts = [node.role];
  if (node.up === false) facts.push("does not answer");
  else if (node.lag > 0) facts.push(`${count(node.lag)} behind`);
  if (Number.isFinite(node.proof_age)) facts.push(`proof ${time(node.proof_age)}`);
  const isLong = node.address.length > LONGEST_ADDRESS;
  const address = isLong ? `${node.address.slice(0, LONGEST_ADDRESS - 7)}…${node.address.slice(-6)}` : node.address;
  const isOwn = node.id === ownId;
  return svg(
    "g",
    { class: `node ${node.role} ${health} ${isOwn ? "own" : ""}`, transform: `translate(${left(column)} ${top(row)})` },
    svg("title", {}, `${node.address}, node ${node.id}`),
    svg("rect", { ...BOX, rx: 8 }),
    svg("circle", { cx: 15, cy: 17, r: 4 }),
    svg("text", { class: "address", x: 26, y: 21 }, address),
    svg("text", { x: 11, y: 38 }, facts.join(" · ")),
    isOwn ? svg("text", { class: "here", x: BOX.width - 2, y: -5, "text-anchor": "end" }, "this node") : "",
  );
}

export function picture(nodes, ownId) {
  const { places, columns, memberColumns } = layOut(nodes);
  const across = (columns) => Math.max(left(columns) - GAP.x + PADDING, 0);
  const height = top(Math.max(0, ...places.map(({ row }) => row))) + BOX.height + PADDING + 1;
  const quorum = { x: 0.5, y: 0.5, width: across(memberColumns), height: top(0) + BOX.height + PADDING, rx: 12 };
  const width = across(columns) + 1;
  const drawing = svg(
    "svg",
    { width, height, viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "The nodes, and whom each follows" },
    ...(memberColumns ? [svg("rect", { class: "quorum", ...quorum }), svg("text", { x: PADDING, y: 18 }, "Raft")] : []),
    ...places.flatMap((from) => from.below.map((to) => link(from, to))),
    ...places.map((place) => box(place, ownId)),
  );
  // It shrinks to fit for as long as it can be read, and then scrolls.
  drawing.style.minWidth = `${width * SMALLEST_SCALE}px`;
  return drawing;
}
