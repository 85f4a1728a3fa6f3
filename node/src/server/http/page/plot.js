// A line plot of the last two minutes. Its legend has the latest values, or those under the pointer.

import { html, svg } from "./text.js";

const SECONDS = 120;
const MARGIN = { left: 50, right: 6, top: 8, bottom: 20 };
const TICKS = [[120, "2 min ago", "start"], [60, "1 min", "middle"], [0, "now", "end"]];

/** A round step, of which a few reach `highest`. */
function stepFor(highest) {
  const power = 10 ** Math.floor(Math.log10(highest / 4));
  return [1, 2, 2.5, 5, 10].find((factor) => factor * power * 4 >= highest) * power;
}

export class Plot {
  #canvas = svg("svg", { class: "plot", role: "img" });
  #legend = html("div", { class: "legend" });
  #pointer = null;
  #series = [];
  #word;
  #leastTop;

  /** `word` turns a value into text, and the scale goes up to `leastTop` at least. */
  constructor(section, word, leastTop) {
    [this.#word, this.#leastTop] = [word, leastTop];
    this.#canvas.setAttribute("aria-label", section.querySelector("h2").textContent);
    section.append(this.#canvas, this.#legend);
    this.#canvas.addEventListener("pointermove", (event) => this.#point(event.offsetX));
    this.#canvas.addEventListener("pointerleave", () => this.#point(null));
    new ResizeObserver(() => this.#draw()).observe(section);
  }

  /** Each series has a `name`, a `style` and `points` of `{ ago, value }`. A value that is no number leaves a gap. */
  show(series) {
    this.#series = series.map((one) => ({ ...one, points: one.points.filter(({ ago }) => ago <= SECONDS) }));
    this.#draw();
  }

  #point(offset) {
    this.#pointer = offset;
    this.#draw();
  }

  #draw() {
    const { width, height } = this.#canvas.getBoundingClientRect();
    const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
    const values = this.#series.flatMap(({ points }) => points.map(({ value }) => value)).filter(Number.isFinite);
    const highest = Math.max(this.#leastTop, ...values);
    const step = stepFor(highest);
    const steps = Math.ceil(highest / step);
    const x = (ago) => right - (ago / SECONDS) * (right - left);
    const y = (value) => bottom - (value / (step * steps)) * (bottom - MARGIN.top);

    const grid = Array.from({ length: steps + 1 }, (_, rank) => rank * step).flatMap((value) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 7, y: y(value) + 4, "text-anchor": "end" }, value ? this.#word(value) : "0"),
    ]);
    const ticks = TICKS.map(([ago, text, anchor]) =>
      svg("text", { x: x(ago), y: height - 3, "text-anchor": anchor }, text),
    );
    const lines = this.#series.map(({ style, points }) => {
      const moves = points.map(({ ago, value }, rank) => {
        const place = `${x(ago).toFixed(1)} ${y(value).toFixed(1)}`;
        // A point with no neighbours is a dot.
        return !Number.isFinite(value) ? "" : Number.isFinite(points[rank - 1]?.value) ? `L${place}` : `M${place}h0`;
      });
      return svg("path", { class: `series ${style}`, d: moves.join("") });
    });
    const at = Math.min(Math.max(this.#pointer ?? right, left), right);
    const cursor = this.#pointer === null ? [] : [svg("line", { class: "cursor", x1: at, x2: at, y1: 0, y2: bottom })];
    this.#canvas.replaceChildren(...grid, ...ticks, ...lines.reverse(), ...cursor);

    const entry = ({ name, style, points }) => {
      const shown = points.findLast(({ ago }) => x(ago) <= at);
      return html("span", { class: style }, name, html("b", {}, this.#word(shown?.value)));
    };
    this.#legend.replaceChildren(...this.#series.map(entry));
  }
}
