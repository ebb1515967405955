//! Checking next hops with OPTIONS.

use super::ResolvedAddress;
use crate::base::{Addr, Counter, Emit, Sink, Slot, Time, put};
use crate::directory::{Route, Routes};
use crate::sip::transaction::{ClientTransactions, Outgoing, ResponseMatch, TransactionUser};
use crate::sip::{Context, Flow, Method, Response, Role, Status, Token, Transport};
use crate::timer::Wheel;

#[derive(Clone, Copy)]
struct Probe {
    hop: (Transport, Addr),
    sent: Time,
}

impl TransactionUser for Probe {
    type Retained = ();

    fn retained(&self, _: Flow) {}
}

struct HopStatus {
    up: bool,
    /// When the probe that set `up` was sent. A late result of an older probe is ignored.
    as_of: Time,
}

pub struct Health {
    role: Role,
    /// A slot of this shard, so that responses come back to it.
    slot: Slot,
    probes: ClientTransactions<Probe>,
    /// The index of each route that is checked, timed for its next check.
    due: Wheel<usize>,
    statuses: hashbrown::HashMap<(Transport, Addr), HopStatus>,
}

impl Health {
    pub fn new(role: Role, shard: usize) -> Health {
        Health {
            role,
            slot: Slot::from_index(shard),
            probes: ClientTransactions::new(role, None),
            due: Wheel::default(),
            statuses: Default::default(),
        }
    }

    pub fn reconfigure(&mut self, cx: &Context, routes: &Routes) {
        self.due = Wheel::default();
        self.statuses.clear();
        for (index, _) in routes.all().iter().enumerate().filter(|(_, route)| route.check_interval.is_some()) {
            self.due.start(cx.now, index);
        }
    }

    pub fn is_down(&self, flow: Flow) -> bool {
        !self.statuses.is_empty() && self.statuses.get(&(flow.transport, flow.remote)).is_some_and(|status| !status.up)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        Time::earliest([self.due.next_deadline(), self.probes.next_deadline()])
    }

    /// Runs the probes' timers, and returns a route whose hops are due for a check.
    pub fn poll_due_route<'a>(&mut self, cx: &mut Context, routes: &'a Routes) -> Option<&'a Route> {
        while let Some((probe, _)) = self.probes.poll_timeout(cx) {
            self.decide(cx, probe, false);
        }
        let index = self.due.pop(cx.now)?;
        let route = routes.all().get(index)?;
        self.due.start(cx.now + route.check_interval?, index);
        Some(route)
    }

    pub fn probe(&mut self, cx: &mut Context, route: &Route, endpoint: &ResolvedAddress) {
        let Some(flow) = cx.listeners.flow(endpoint.transport, endpoint.addr) else { return };
        let uri = [b"sip:", &flow.remote.to_bytes()[..]].concat();
        let outgoing = Outgoing {
            failover_timeout: Some(route.failover_after),
            ..Outgoing::new(flow.into(), self.slot, Method::Options, &uri)
        };
        let id = cx.mint(self.role, self.slot);
        let (id, own) = (cx.issuer.stamp(id), cx.listeners.get(flow.listener).addr);
        self.probes.start(cx, &outgoing, Probe { hop: (flow.transport, flow.remote), sent: cx.now }, |w| {
            put!(
                w,
                "Max-Forwards: 70\r\nFrom: <sip:",
                own,
                ">;tag=",
                id,
                "\r\nTo: <",
                uri,
                ">\r\nCall-ID: ",
                id,
                "\r\nCSeq: 1 OPTIONS\r\n"
            );
        });
    }

    /// Handles a probe's response. Any final response but 503 means that the hop is up.
    pub fn receive_response(&mut self, cx: &mut Context, branch: Token, response: &Response<'_>) {
        if let (ResponseMatch::Live(probe), true) =
            (self.probes.receive(cx, branch, response), response.status.is_final())
        {
            self.decide(cx, probe, response.status != Status::SERVICE_UNAVAILABLE);
        }
    }

    pub fn send_held(&mut self, cx: &mut Context, branch: Token) {
        self.probes.send_held(cx, branch);
    }

    pub fn undeliverable(&mut self, cx: &mut Context, branch: Token) {
        if let Some(probe) = self.probes.undeliverable(cx, branch, Method::Options) {
            self.decide(cx, probe, false);
        }
    }

    fn decide(&mut self, cx: &mut Context, probe: Probe, up: bool) {
        let status = self.statuses.entry(probe.hop).or_insert(HopStatus { up: true, as_of: probe.sent });
        if probe.sent >= status.as_of {
            if status.up && !up {
                cx.counters.count(Counter::HopsDown);
            }
            *status = HopStatus { up, as_of: probe.sent };
        }
    }
}
