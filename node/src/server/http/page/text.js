// Making elements, and wording figures. A string that is passed as a child is always text, and never markup.

function make(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => make(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  make(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const UNKNOWN = "–";

const orUnknown = (word) => (value) => (Number.isFinite(value) ? word(value) : UNKNOWN);
const rough = (value) => Number(value.toPrecision(3)).toLocaleString("en");

/** Words a value in the largest of `units` that it reaches, or else in the last. */
const scaled = (units) =>
  orUnknown((value) => {
    const [scale, unit] = units.find(([scale]) => value >= scale) ?? units.at(-1);
    return rough(value / scale) + unit;
  });

export const count = orUnknown((value) => value.toLocaleString("en"));
export const rate = scaled([[1e6, "M"], [1e3, "k"], [1, ""]]);
export const percent = orUnknown((share) => `${Math.round(share * 100)}%`);
export const time = scaled([[86400, " d"], [3600, " h"], [60, " min"], [1, " s"], [1e-3, " ms"]]);
export const size = scaled([[2 ** 40, " TiB"], [2 ** 30, " GiB"], [2 ** 20, " MiB"], [2 ** 10, " KiB"], [1, " B"]]);
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
