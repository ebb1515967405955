// Numbers, times and names, as people read them.

/** @param {number} number @returns {string} */
export const count = (number) => number.toLocaleString("en", { maximumFractionDigits: number < 10 ? 1 : 0 });

/** @param {number} number @param {string} noun @returns {string} */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} ms @returns {string} */
export function span(ms) {
  if (ms < 1000) return `${count(ms)} ms`;
  if (ms < 60_000) return `${count(ms / 1000)} s`;
  const minutes = Math.floor(ms / 60_000);
  if (minutes < 60) return `${minutes} min ${Math.floor(ms / 1000) % 60} s`;
  const hours = Math.floor(minutes / 60);
  return hours < 48 ? `${hours} h ${minutes % 60} min` : `${Math.floor(hours / 24)} days`;
}

/** As a stopwatch shows it. @param {number} ms @returns {string} */
export function stopwatch(ms) {
  const seconds = Math.max(0, Math.floor(ms / 1000));
  const two = (/** @type {number} */ part) => String(Math.floor(part) % 60).padStart(2, "0");
  const minutes = seconds < 3600 ? Math.floor(seconds / 60) : `${Math.floor(seconds / 3600)}:${two(seconds / 60)}`;
  return `${minutes}:${two(seconds)}`;
}

/** In the browser's zone, with the date unless it is today's. @param {number | string} time @returns {string} */
export function moment(time) {
  const date = new Date(time);
  const clock = date.toLocaleTimeString("en-GB");
  return date.toDateString() === new Date().toDateString() ? clock : `${date.toLocaleDateString("sv")} ${clock}`;
}

/** `sip:medic-3@example.org` as `medic-3`. @param {string} id @returns {string} */
export const short = (id) => id.replace(/^(sips?|tel):/, "").replace(/@.*/, "");

/** @param {string} words @returns {string} */
export const sentence = (words) => words.charAt(0).toUpperCase() + words.slice(1).replaceAll("_", " ");
