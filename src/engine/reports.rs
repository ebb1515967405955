//! The engine's side of the operator's tools: reports, traces, live views and commands.

use super::{Arrival, Engine};
use crate::base::{Addr, Time};
use crate::directory::Id;
use crate::mcptt::controlling::Operator;
use crate::media::Socket;
use crate::report::{Packet, Report, Trace};
use crate::role::Env;
use crate::sip::Transport;

impl Engine {
    /// Until this is called, no call is logged or reported.
    pub fn want_reports(&mut self) {
        self.cx.reports.are_wanted = true;
    }

    /// Has the proxy report its calls too.
    pub fn want_proxied_reports(&mut self) {
        self.cx.reports.include_proxied = true;
    }

    pub fn take_reports(&mut self) -> Vec<Report> {
        self.cx.reports.take()
    }

    /// Reports the messages of these users and groups, in place of any before.
    pub fn trace(&mut self, subjects: Vec<Id>) {
        self.cx.reports.trace = (!subjects.is_empty()).then(|| Box::new(Trace::new(subjects)));
    }

    /// Lets the operator's API read or act on the controlling function. `None` if MCPTT is not configured.
    pub fn operate<T>(&mut self, now: Time, act: impl FnOnce(&mut Operator<'_>) -> T) -> Option<T> {
        self.cx.now = now;
        self.mcptt.as_mut().map(|mcptt| act(&mut mcptt.controlling.operator(&mut self.cx, &mut self.media)))
    }

    #[cold]
    pub(super) fn trace_received(&mut self, bytes: &[u8], Arrival { flow, at, .. }: Arrival) {
        if self.cx.reports.trace.as_mut().is_some_and(|trace| trace.wants(bytes))
            && flow.transport != Transport::Internal
        {
            let (from, to, transport) = (flow.remote, self.cx.listeners.get(flow.listener).addr, flow.transport);
            let packet = Packet { at, from, to, transport, is_sip: true, bytes: bytes.into() };
            self.cx.report(|| Report::Packet(Box::new(packet)));
        }
    }

    #[cold]
    pub(super) fn trace_sent(&mut self) {
        let Env { sip, reports, .. } = &mut self.cx;
        for (flow, bytes) in sip.out.iter().filter(|(flow, _)| flow.transport != Transport::Internal) {
            if reports.trace.as_mut().is_some_and(|trace| trace.wants(bytes)) {
                let (from, to, transport) = (sip.listeners.get(flow.listener).addr, flow.remote, flow.transport);
                let packet = Packet { at: sip.now, from, to, transport, is_sip: true, bytes: bytes.into() };
                reports.add(&mut sip.counters, || Report::Packet(Box::new(packet)));
            }
        }
    }

    /// Traces the floor control message that has come in, or with `None` those that are about to go out.
    #[cold]
    pub(super) fn trace_floor(&mut self, received: Option<(Socket, Addr, &[u8])>) {
        let (Some(mcptt), Env { sip, reports, .. }) = (&self.mcptt, &mut self.cx) else { return };
        let sent = self.media.out.iter().filter(|_| received.is_none());
        for (socket, remote, bytes) in received.into_iter().chain(sent).filter(|(socket, ..)| socket.is_control()) {
            let parties = self
                .media
                .leg_at(socket, remote)
                .and_then(|leg| mcptt.controlling.parties_of(leg))
                .into_iter()
                .flatten();
            if parties.into_iter().any(|id| reports.trace.as_ref().is_some_and(|trace| trace.covers(id))) {
                let local = self.media.addr_of(socket);
                let (from, to) = if received.is_some() { (remote, local) } else { (local, remote) };
                let packet =
                    Packet { at: sip.now, from, to, transport: Transport::Udp, is_sip: false, bytes: bytes.into() };
                reports.add(&mut sip.counters, || Report::Packet(Box::new(packet)));
            }
        }
    }
}
