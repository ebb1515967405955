// Line plots of the last few minutes.

import { html, svg } from "./dom.js";
import { moment } from "./format.js";

/** @typedef {{name: string, tone: string, values: (number | null)[]}} Series */

const [WIDTH, HEIGHT] = [300, 100];
/** With more lines than this, the legend names none of them. */
const NAMED = 4;

/** How many points from the right the pointer is, in all plots at once. @type {number | null} */
let pointer = null;

/** The least of 1, 2, 4, 6 and 8 times a power of ten that is at least `value`. @param {number} value */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6, 8].find((factor) => factor * power >= value) ?? 10);
}

/**
 * @param {{title: string, times: number[], points: number, series: Series[], least: number,
 *          show: (value: number) => string}} plot `points` is how many fit, and `least` the lowest top of the scale.
 */
export function plot({ title, times, points, series, least, show }) {
  const top = ceiling(Math.max(least, ...series.map(({ values }) => Math.max(...values.map(Number)))));
  const x = (/** @type {number} */ index) => (WIDTH * (index + points - times.length)) / (points - 1);
  const y = (/** @type {number} */ value) => HEIGHT * (1 - value / top);
  const lines = series.map(({ tone, values }) => {
    // Each run starts with a step of no length, so that a lone value shows as a dot.
    const steps = values.map((value, index) => {
      const point = `${x(index).toFixed(1)} ${y(value ?? 0).toFixed(1)}`;
      return value === null ? "" : `${values[index - 1] == null ? `M${point}` : ""}L${point}`;
    });
    const path = steps.join("");
    const area = values.length > 0 && !values.includes(null) && `${path}V${HEIGHT}H${x(0).toFixed(1)}Z`;
    return [area && svg("path", { class: `area ${tone}`, d: area }), svg("path", { class: `line ${tone}`, d: path })];
  });
  const pointed = pointer === null || pointer >= times.length ? null : times.length - 1 - pointer;
  const valueOf = (/** @type {Series} */ { values }) =>
    pointed === null ? values.findLast((value) => value !== null) : values[pointed];
  const highest = () => ({
    name: `highest of ${series.length}`,
    tone: "",
    value: Math.max(...series.map(valueOf).map(Number)),
  });
  const legend = (series.length > NAMED ? [highest()] : series.map((one) => ({ ...one, value: valueOf(one) }))).map(
    ({ name, tone, value }) => html("li", { class: tone }, html("b", {}, value == null ? "–" : show(value)), name),
  );
  const point = (/** @type {PointerEvent} */ event) => {
    const { right, width } = /** @type {Element} */ (event.currentTarget).getBoundingClientRect();
    pointer =
      event.type === "pointerleave" ? null : Math.max(0, Math.round(((right - event.clientX) / width) * (points - 1)));
    dispatchEvent(new Event("redraw"));
  };
  const canvas = svg(
    "svg",
    {
      viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
      preserveAspectRatio: "none",
      "aria-hidden": "true",
      onpointermove: point,
      onpointerleave: point,
    },
    svg("path", { class: "grid", d: [0, 0.5, 1].map((share) => `M0 ${HEIGHT * share}H${WIDTH}`).join("") }),
    lines,
    pointed !== null && svg("path", { class: "pointer", d: `M${x(pointed)} 0V${HEIGHT}` }),
  );
  const when = pointed === null ? `last ${points / 60} min` : moment(times[pointed]);
  return html(
    "figure",
    { class: "panel plot" },
    html("figcaption", {}, html("h2", {}, title), html("small", {}, when)),
    html("ul", { class: "legend" }, legend),
    html(
      "div",
      { class: "scale", "aria-hidden": "true" },
      [top, top / 2, 0].map((value) => html("span", {}, show(value))),
    ),
    canvas,
  );
}
