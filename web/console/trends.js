// The plots of call rate, set-up time and load.

import { html } from "./dom.js";
import { count, span } from "./format.js";
import { plot } from "./plot.js";

/** @typedef {import("./types.js").Sample} Sample */

const TONES = ["accent", "teal", "violet", "warn"];

/** @param {Sample[]} samples @param {boolean} hasProxied */
export function trends(samples, hasProxied) {
  // Just after a start there are few samples, so the time axis grows a minute at a time.
  const points = 60 * Math.max(1, Math.ceil(samples.length / 60));
  const shared = { times: samples.map(({ time }) => Date.parse(time)), points };
  /** @param {string} name @param {string} tone @param {(sample: Sample) => number | null} value */
  const line = (name, tone, value) => ({ name, tone, values: samples.map(value) });
  const rates = [line("calls", "accent", ({ calls }) => calls), line("failed", "bad", ({ failed }) => failed)];
  if (hasProxied) rates.push(line("proxied requests", "teal", ({ proxied }) => proxied));
  const setUps = [
    line("mean", "accent", (sample) => (sample.answered ? sample.setup_total_ms / sample.answered : null)),
    line("slowest", "violet", (sample) => (sample.answered ? sample.setup_slowest_ms : null)),
  ];
  const loads = (samples.at(-1)?.load ?? []).map((_, shard) =>
    line(`shard ${shard}`, TONES[shard % TONES.length], ({ load }) => (shard < load.length ? 100 * load[shard] : null)),
  );
  return html(
    "div",
    { class: "trends" },
    plot({ title: "Calls a second", series: rates, least: 2, show: count, ...shared }),
    plot({ title: "Set-up time", series: setUps, least: 2, show: span, ...shared }),
    plot({ title: "Load by shard", series: loads, least: 10, show: (share) => `${count(share)}%`, ...shared }),
  );
}
