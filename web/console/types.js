// The shapes that the API gives, as far as the console reads them. openapi.json has them in full.

/**
 * @typedef {"normal" | "imminent-peril" | "emergency"} Urgency
 * @typedef {{name: string, state: string, slots: number, linked: boolean, sip: string[], version: string}} Member
 * @typedef {{node: string, etcd_reachable: boolean, acting: boolean, vacant_slots: number, members: Member[]}} Cluster
 * @typedef {{version: string, state: string, time: string, may_write: boolean, uptime_seconds: number,
 *   listeners: string[], shards: number, groups: number, profiles: number, emergencies: number,
 *   gauges: Record<string, number>, counters: Record<string, number>, cluster: Cluster | null,
 *   unreachable: string[]}} Status
 * @typedef {{time: string, calls: number, failed: number, proxied: number, answered: number, setup_total_ms: number,
 *   setup_slowest_ms: number, load: number[]}} Sample
 * @typedef {{id: string, kind: string, group: string, name: string | null, caller: string, started: string,
 *   answered: string | null, urgency: Urgency, talker: string | null, participant_count: number,
 *   ringing_count: number, tng1: string | null, tng2: string | null, tng3: string | null}} Session
 * @typedef {{user: string, name: string | null, state: string, required: boolean, priority: number,
 *   urgency: Urgency}} Participant
 * @typedef {{ms: number, party: string | null, direction: "in" | "out" | "note", label: string, warning?: string}} Step
 * @typedef {{session: Session, participants: Participant[], next: number | null, ladder: Step[]}} Detail
 * @typedef {{group: string, urgency: Urgency, raised_by: string | null, tng2: string | null, alerts: string[],
 *   session: string | null}} Emergency
 * @typedef {{id: string, node?: string, kind: string | null, group: string | null, caller: string | null,
 *   started: string, ended: string, setup_ms: number | null, status: number, outcome: string, explanation: string,
 *   urgency: Urgency, participant_count: number, ladder: Step[], steps_omitted: number}} Call
 * @typedef {{time: string, by: string, from: string | null, action: string, status: number,
 *   detail: string | null}} Change
 * @typedef {{id: string, name: string | null, members: number, constituents: string[], disabled: boolean,
 *   source: string}} GroupSummary
 * @typedef {{subjects: string[], until: string | null, hep: boolean, packets: number, dropped: number}} Trace
 */

/**
 * `load` fetches what `draw` shows. It is called every second, and `draw` after it and at each navigation.
 * @typedef {import("./place.js").Place & {status: Status}} ViewContext
 * @typedef {{load: (context: ViewContext) => Promise<unknown>,
 *   draw: (context: ViewContext) => import("./dom.js").Child}} View
 */

export {};
