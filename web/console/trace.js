// Tracing a user or a group.

import { download, send } from "./api.js";
import { countdown } from "./clock.js";
import { html } from "./dom.js";
import { count, short } from "./format.js";
import { ask, button, empty, panel, properties } from "./widgets.js";

/** @param {string} suggested */
async function start(suggested) {
  const subject = html("input", { value: suggested, required: true, placeholder: "sip:rescue@example.org" });
  const minutes = html("input", { type: "number", value: 10, min: 1, max: 1440, required: true });
  const body = [
    html("p", {}, "SIP and floor control are captured, and speech is not. This replaces the last trace."),
    html("label", { class: "field" }, "User or group", subject),
    html("label", { class: "field" }, "Minutes", minutes),
  ];
  if (!(await ask("Trace", body, "Start"))) return;
  await send("PUT", "trace", {
    body: JSON.stringify({ subjects: [subject.value], seconds: 60 * minutes.valueAsNumber }),
  });
  return `Tracing ${short(subject.value)}. The capture is under Server.`;
}

/** @param {string} subject */
export const traceButton = (subject) => button("Trace", () => start(subject));

/** @param {import("./types.js").Trace | null} trace @param {boolean} mayWrite */
export function tracePanel(trace, mayWrite) {
  const tools = mayWrite && [
    trace && trace.packets > 0 && button("Download pcap", () => download("trace.pcap")),
    trace?.until ? button("Stop", () => send("DELETE", "trace")) : traceButton(""),
  ];
  if (!trace?.subjects.length)
    return panel("Trace", tools, empty("Nothing is traced", "A trace captures one user's or group's messages."));
  return panel(
    "Trace",
    tools,
    properties({
      Of: trace.subjects.map(short).join(", "),
      State: countdown("Stops in", trace.until) ?? "Stopped",
      Packets: count(trace.packets),
      Dropped: trace.dropped > 0 && count(trace.dropped),
      HEP: trace.hep && "Sent to the collector",
    }),
  );
}
