//! Client transactions (RFC 3261 17.1 and 9.1, RFC 6026 7.2).

use std::rc::Rc;
use std::time::Duration;

use slotmap::{SlotMap, new_key_type};

use super::expiring::{ExpiringMap, Interner};
use crate::base::{Counter, Emit, Gauges, Hex, PrehashedMap, Sink, Slot, Time, put};
use crate::sip::overload::{NextHops, OFFER};
use crate::sip::{
    Context, Envelope, Flow, HeldRequest, MAGIC_COOKIE, Message, Method, Name, Response, Role, StartLine, Status,
    Target, Token, Transport, Writer, no_more,
};
use crate::timer::{TimerId, Wheel};

new_key_type! { pub struct ClientKey; }

/// Larger requests go by TCP, unless a transport was named (18.1.1).
const LARGEST_FOR_UDP: usize = 1300;
/// The most forks whose 2xx is remembered for one INVITE.
const MAX_FORKS: u8 = 16;
const NEVER: Time = Time::from_micros(u64::MAX);

/// The transaction user (TU): a handle to whatever waits for a client transaction's responses.
pub trait TransactionUser: Copy {
    /// What is kept after an INVITE's final response, for handling any later 2xx.
    type Retained: Copy + PartialEq;

    fn retained(&self, sent_on: Flow) -> Self::Retained;
}

/// The start of a request. The transaction adds the Via.
pub struct Outgoing<'a> {
    pub target: Target,
    pub slot: Slot,
    /// The slot of the call that it is part of. Requests that wait for a congested connection take turns by this.
    pub session: Slot,
    pub method_name: &'a [u8],
    pub uri: &'a [u8],
    /// Appended to the branch, for loop detection (16.6 step 8).
    pub loop_hash: Option<u32>,
    /// Report [`ClientFailure::NoResponseYet`] if there is no response at all within this time.
    pub failover_timeout: Option<Duration>,
    /// Whether the request is within a dialog. A re-INVITE rings nobody, so it is cancelled if it stays unanswered.
    pub in_dialog: bool,
}

impl<'a> Outgoing<'a> {
    pub fn new(target: Target, slot: Slot, method: Method, uri: &'a [u8]) -> Outgoing<'a> {
        Outgoing {
            target,
            slot,
            session: slot,
            method_name: method.name(),
            uri,
            loop_hash: None,
            failover_timeout: None,
            in_dialog: false,
        }
    }

    /// Sends the request with no transaction, as for the ACK of a 2xx. Returns the flow that was used.
    pub fn send(&self, cx: &mut Context, branch: Token, write: impl FnOnce(&mut Writer<'_>)) -> Flow {
        let flow = self.target.flow;
        let offer = cx.offers_overload_control(flow).then_some(OFFER);
        let (branch, sent_by) = (cx.issuer.stamp(branch), &cx.listeners.get(flow.listener).sent_by);
        let sent = cx.out.send(flow, |out| {
            put!(
                out,
                self.method_name,
                " ",
                self.uri,
                " SIP/2.0\r\nVia: SIP/2.0/",
                flow.transport.via_name(),
                " ",
                sent_by
            );
            put!(out, ";branch=", MAGIC_COOKIE, branch, self.loop_hash.map(|hash| Hex::<8>(hash.into())));
            put!(out, ";rport", offer, "\r\n");
            Writer::complete(out, write);
        });
        if self.target.tcp_if_large
            && sent.len() > LARGEST_FOR_UDP
            && let Some((flow, bytes)) = cx.out.last_mut()
        {
            change_transport(flow, bytes, Transport::Tcp);
            return *flow;
        }
        flow
    }
}

/// Rewrites the Via of a request that [`Outgoing::send`] wrote.
fn change_transport(flow: &mut Flow, request: &mut [u8], transport: Transport) {
    flow.transport = transport;
    let at = memchr::memchr(b'\n', request).unwrap_or(0) + "\nVia: SIP/2.0/".len();
    request[at..at + 3].copy_from_slice(transport.via_name().as_bytes());
}

/// The result of matching a response to a client transaction.
pub enum ResponseMatch<U: TransactionUser> {
    /// It belongs to a transaction in progress. For an INVITE's failure, the ACK has been sent.
    Live(U),
    /// A 2xx after an INVITE's first final response: a retransmission, or the first from another fork.
    Accepted(U::Retained),
    /// The transaction user has nothing to do: the response was retransmitted, stray, or for a CANCEL.
    Absorbed,
}

/// Whether a 2xx with the same To tag has come before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fork {
    Known,
    New,
    /// It has not, and the INVITE has no room to remember another.
    TooMany,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientFailure {
    /// The `failover_timeout` passed with no response. The transaction goes on.
    NoResponseYet,
    /// Timer B or F, with no response at all.
    TimedOut,
    /// A provisional response came, but no final one.
    Unfinished,
    /// The transport could not deliver the request.
    Undeliverable,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CancelState {
    No,
    /// The CANCEL must wait for a provisional response (9.1).
    Wanted,
    Sent,
}

struct ClientTransaction<U> {
    id: u64,
    flow: Flow,
    method: Method,
    request: Box<[u8]>,
    /// The request waits for a congested connection, and has not been sent yet.
    is_held: bool,
    proceeding: bool,
    /// Whether the request went by TCP only because of its size, so that UDP is the fallback.
    upgraded: bool,
    in_dialog: bool,
    cancel: CancelState,
    timer: Option<TimerId>,
    interval: Duration,
    resend_at: Time,
    failover_at: Time,
    give_up_at: Time,
    /// `None` for a CANCEL.
    user: Option<U>,
}

#[derive(PartialEq)]
enum ClientTombstone<M> {
    /// The INVITE got a 2xx (timer M).
    Accepted(M),
    /// The INVITE failed (timer D). The fields let a retransmitted failure be acknowledged again.
    Failed { retained: M, flow: Flow, uri: Box<[u8]>, routes: Box<[u8]> },
}

/// A role's client transactions.
pub struct ClientTransactions<U: TransactionUser> {
    role: Role,
    /// Timer C: how long an INVITE may ring before it is cancelled (16.8).
    ring_limit: Option<Duration>,
    live: SlotMap<ClientKey, ClientTransaction<U>>,
    by_id: PrehashedMap<ClientKey>,
    timers: Wheel<ClientKey>,
    /// Finished INVITE transactions, each with the [`fork_hash`] of its first 2xx, and the entries that
    /// [`ClientTransactions::remember_fork`] adds for later ones.
    finished: ExpiringMap<(Rc<ClientTombstone<U::Retained>>, u64)>,
    interner: Interner<ClientTombstone<U::Retained>>,
}

/// The key in `by_id`. A CANCEL has its INVITE's branch, so its key is inverted to tell them apart.
fn id_for(branch: Token, method: Method) -> u64 {
    if method == Method::Cancel { !branch.secret } else { branch.secret }
}

impl<U: TransactionUser> ClientTransactions<U> {
    pub fn new(role: Role, ring_limit: Option<Duration>) -> Self {
        ClientTransactions {
            role,
            ring_limit,
            live: SlotMap::with_key(),
            by_id: PrehashedMap::default(),
            timers: Wheel::default(),
            finished: ExpiringMap::default(),
            interner: Interner::default(),
        }
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        gauges.transactions += self.live.len();
        gauges.finished_transactions += self.finished.len();
        gauges.timers += self.timers.len();
    }

    pub fn next_deadline(&self) -> Option<Time> {
        Time::earliest([self.timers.next_deadline(), self.finished.next_deadline()])
    }

    /// Sends a request. `write` adds all but the request line and our Via.
    pub fn start(
        &mut self,
        cx: &mut Context,
        outgoing: &Outgoing<'_>,
        user: U,
        write: impl FnOnce(&mut Writer<'_>),
    ) -> ClientKey {
        let branch = cx.mint(self.role, outgoing.slot);
        let flow = outgoing.send(cx, branch, write);
        let request = cx.out.last_mut().map(|(_, bytes)| Box::from(&*bytes)).unwrap_or_default();
        let mut client = ClientTransaction::new(
            cx,
            branch.secret,
            flow,
            Method::from_name(outgoing.method_name),
            request,
            Some(user),
        );
        (client.upgraded, client.in_dialog) = (flow != outgoing.target.flow, outgoing.in_dialog);
        client.failover_at = outgoing.failover_timeout.map_or(NEVER, |failover_timeout| cx.now + failover_timeout);
        if cx.congestion.holds(flow, outgoing.session, HeldRequest { branch, method: client.method }) {
            cx.out.remove_last();
            cx.counters.count(Counter::RequestsHeld);
            client.is_held = true;
        }
        self.insert(client)
    }

    /// Sends a request that has waited for its connection, unless its transaction has ended meanwhile.
    pub fn send_held(&mut self, cx: &mut Context, branch: Token) {
        let Some(&key) = self.by_id.get(&branch.secret) else { return };
        let client = &mut self.live[key];
        if client.is_held && client.cancel == CancelState::No {
            cx.out.send(client.flow, |out| put!(out, client.request));
            (client.is_held, client.give_up_at) = (false, cx.now + cx.timing.timeout());
            self.schedule(key);
        }
    }

    fn insert(&mut self, client: ClientTransaction<U>) -> ClientKey {
        let id = client.id;
        let key = self.live.insert(client);
        self.by_id.insert(id, key);
        self.schedule(key);
        key
    }

    fn schedule(&mut self, key: ClientKey) {
        let client = &mut self.live[key];
        match client.resend_at.min(client.failover_at).min(client.give_up_at) {
            NEVER => self.timers.clear(&mut client.timer),
            deadline => self.timers.restart(&mut client.timer, deadline, key),
        }
    }

    fn remove(&mut self, key: ClientKey) -> Option<ClientTransaction<U>> {
        let mut client = self.live.remove(key)?;
        self.by_id.remove(&client.id);
        self.timers.clear(&mut client.timer);
        Some(client)
    }

    /// Cancels an INVITE, now or when its first provisional response comes.
    pub fn cancel(&mut self, cx: &mut Context, key: ClientKey) {
        let Some(client) = self
            .live
            .get_mut(key)
            .filter(|client| client.method == Method::Invite && client.cancel != CancelState::Sent)
        else {
            return;
        };
        if !client.proceeding {
            client.cancel = CancelState::Wanted;
            client.failover_at = NEVER;
            if client.is_held {
                // The peer has never seen the INVITE, so the transaction simply ends.
                client.give_up_at = cx.now;
                self.schedule(key);
            }
            return;
        }
        client.cancel = CancelState::Sent;
        client.give_up_at = cx.now + cx.timing.timeout();
        let cancel = cx.out.send(client.flow, |out| _ = write_cancel(out, &client.request)).into();
        let cancel = ClientTransaction::new(cx, !client.id, client.flow, Method::Cancel, cancel, None);
        self.schedule(key);
        self.insert(cancel);
    }

    /// Matches a response to its transaction. Call it first, for every response whose branch this role minted.
    pub fn receive(&mut self, cx: &mut Context, branch: Token, response: &Response<'_>) -> ResponseMatch<U> {
        let id = id_for(branch, response.method);
        let Some(&key) = self.by_id.get(&id).filter(|&&key| self.live[key].method == response.method) else {
            return self.receive_late(cx, id, response);
        };
        let user = self.live[key].user;
        if response.via.has_overload_parameter {
            NextHops::learn(cx, self.live[key].flow, response);
        }
        if !response.status.is_final() {
            self.proceed(cx, key, response.status);
        } else if let Some(client) = self.remove(key).filter(|client| client.method == Method::Invite) {
            self.leave_tombstone(cx, &client, response);
        }
        user.map_or(ResponseMatch::Absorbed, ResponseMatch::Live)
    }

    fn proceed(&mut self, cx: &mut Context, key: ClientKey, status: Status) {
        let client = &mut self.live[key];
        // A 100 does not restart timer C (16.7 step 2).
        if std::mem::replace(&mut client.proceeding, true) && status == Status::TRYING {
            return;
        }
        client.failover_at = NEVER;
        if client.method != Method::Invite {
            client.interval = cx.timing.t2;
            return;
        }
        client.resend_at = NEVER;
        // A re-INVITE gets twice the timeout, which leaves the peer time to relay it in a transaction of its own.
        let limit = if client.in_dialog { Some(2 * cx.timing.timeout()) } else { self.ring_limit };
        match client.cancel {
            CancelState::No => client.give_up_at = limit.map_or(NEVER, |limit| cx.now + limit),
            CancelState::Wanted => return self.cancel(cx, key),
            CancelState::Sent => return,
        }
        self.schedule(key);
    }

    /// After an INVITE's first final response: acknowledges a failure, and keeps what later responses will need.
    fn leave_tombstone(&mut self, cx: &mut Context, client: &ClientTransaction<U>, response: &Response<'_>) {
        let Some(user) = client.user else { return };
        let (tombstone, fork) = if response.status.is_success() {
            (ClientTombstone::Accepted(user.retained(client.flow)), fork_hash(cx, client.id, response))
        } else {
            let Ok(invite) = Message::parse(&client.request) else { return };
            let StartLine::Request { uri, .. } = invite.start() else { return };
            let routes: Box<[u8]> = invite.headers(Name::Route).flat_map(|header| header.line).copied().collect();
            send_ack(cx, client.flow, uri, &routes, response);
            if client.flow.transport.is_reliable() {
                return;
            }
            (
                ClientTombstone::Failed {
                    retained: user.retained(client.flow),
                    flow: client.flow,
                    uri: uri.into(),
                    routes,
                },
                0,
            )
        };
        let tombstone = self.interner.find(|known| *known == tombstone).unwrap_or_else(|| self.interner.add(tombstone));
        self.finished.insert(client.id, (tombstone, fork), cx.now + cx.timing.timeout());
    }

    fn receive_late(&mut self, cx: &mut Context, id: u64, response: &Response<'_>) -> ResponseMatch<U> {
        let Some((tombstone, _)) = self.finished.get(id).filter(|_| response.method == Method::Invite) else {
            cx.counters.count(Counter::StrayResponses);
            return ResponseMatch::Absorbed;
        };
        match (&**tombstone, response.status.class()) {
            // A 2xx is reported even after a failure, since a proxy must forward it (16.7 step 5).
            (&ClientTombstone::Accepted(retained) | &ClientTombstone::Failed { retained, .. }, 2) => {
                ResponseMatch::Accepted(retained)
            }
            (ClientTombstone::Failed { flow, uri, routes, .. }, 3..) => {
                send_ack(cx, *flow, uri, routes, response);
                ResponseMatch::Absorbed
            }
            _ => ResponseMatch::Absorbed,
        }
    }

    /// Notes the fork that a [`ResponseMatch::Accepted`] came from. Each has an entry under a key made from its number,
    /// so the usual INVITE with one answer pays nothing for a list.
    pub fn remember_fork(&mut self, cx: &Context, branch: Token, response: &Response<'_>) -> Fork {
        let (id, fork) = (branch.secret, fork_hash(cx, branch.secret, response));
        let Some((tombstone, _)) = self.finished.get(id).filter(|&&(_, first)| first != fork) else {
            return Fork::Known;
        };
        for number in 1..MAX_FORKS {
            let key = cx.secret.hash(&[&[number], &id.to_le_bytes()]);
            match self.finished.get(key) {
                Some(&(_, known)) if known == fork => return Fork::Known,
                Some(_) => {}
                None => {
                    self.finished.insert(key, (tombstone.clone(), fork), cx.now + cx.timing.timeout());
                    return Fork::New;
                }
            }
        }
        Fork::TooMany
    }

    /// Handles a transport error. Returns the transaction's user, unless the request can fall back to UDP (18.1.1).
    pub fn undeliverable(&mut self, cx: &mut Context, branch: Token, method: Method) -> Option<U> {
        let key = *self.by_id.get(&id_for(branch, method))?;
        let client = &mut self.live[key];
        if !std::mem::take(&mut client.upgraded) {
            return self.remove(key)?.user;
        }
        client.is_held = false;
        change_transport(&mut client.flow, &mut client.request, Transport::Udp);
        cx.out.send(client.flow, |out| put!(out, client.request));
        client.resend_at = cx.now + client.interval;
        self.schedule(key);
        None
    }

    /// Runs the timers that are due. Call again until `None`.
    pub fn poll_timeout(&mut self, cx: &mut Context) -> Option<(U, ClientFailure)> {
        self.finished.expire(cx.now);
        while let Some(key) = self.timers.pop(cx.now) {
            let user = self.live[key].user;
            if let (Some(failure), Some(user)) = (self.fire(cx, key), user) {
                return Some((user, failure));
            }
        }
        None
    }

    fn fire(&mut self, cx: &mut Context, key: ClientKey) -> Option<ClientFailure> {
        let client = &mut self.live[key];
        if cx.now >= client.give_up_at {
            if client.method == Method::Invite && client.proceeding && client.cancel == CancelState::No {
                self.cancel(cx, key);
                return None;
            }
            cx.counters.add(Counter::Timeouts, (!client.is_held || client.cancel == CancelState::No).into());
            return self
                .remove(key)
                .map(|client| if client.proceeding { ClientFailure::Unfinished } else { ClientFailure::TimedOut });
        }
        if cx.now >= client.resend_at {
            cx.out.send(client.flow, |out| put!(out, client.request));
            cx.counters.count(Counter::Retransmissions);
            // Timer A doubles without bound; timer E stops at T2.
            let ceiling = if client.method == Method::Invite { Duration::MAX } else { cx.timing.t2 };
            client.interval = ceiling.min(client.interval * 2);
            client.resend_at = cx.now + client.interval;
        }
        let is_failover_due = cx.now >= client.failover_at;
        if is_failover_due {
            client.failover_at = NEVER;
        }
        self.schedule(key);
        is_failover_due.then_some(ClientFailure::NoResponseYet)
    }
}

impl<U> ClientTransaction<U> {
    fn new(
        cx: &Context,
        id: u64,
        flow: Flow,
        method: Method,
        request: Box<[u8]>,
        user: Option<U>,
    ) -> ClientTransaction<U> {
        ClientTransaction {
            id,
            flow,
            method,
            request,
            is_held: false,
            proceeding: false,
            upgraded: false,
            in_dialog: false,
            cancel: CancelState::No,
            timer: None,
            interval: cx.timing.t1,
            resend_at: if flow.transport.is_reliable() { NEVER } else { cx.now + cx.timing.t1 },
            failover_at: NEVER,
            give_up_at: cx.now + cx.timing.timeout(),
            user,
        }
    }
}

fn fork_hash(cx: &Context, id: u64, response: &Response<'_>) -> u64 {
    cx.secret.hash(&[&id.to_le_bytes(), response.to.tag.unwrap_or_default()])
}

fn write_cancel(out: &mut Vec<u8>, invite: &[u8]) -> Option<()> {
    let invite = Message::parse(invite).ok()?;
    let StartLine::Request { uri, .. } = invite.start() else { return None };
    let envelope = Envelope::read(&invite).ok()?;
    put!(out, "CANCEL ", uri, " SIP/2.0\r\nVia: ", envelope.via.text, "\r\n");
    invite.headers(Name::Route).for_each(|header| header.line.emit(out));
    write_hop_by_hop_rest(out, &envelope, Method::Cancel);
    Some(())
}

/// Sends the ACK of a failure (17.1.1.3). Its Via is rebuilt as in the INVITE, without the server's `received`.
fn send_ack(cx: &mut Context, flow: Flow, uri: &[u8], routes: &[u8], response: &Response<'_>) {
    let offer = cx.offers_overload_control(flow).then_some(OFFER);
    let sent_by = &cx.listeners.get(flow.listener).sent_by;
    cx.out.send(flow, |out| {
        put!(out, "ACK ", uri, " SIP/2.0\r\nVia: SIP/2.0/", flow.transport.via_name(), " ", sent_by);
        put!(out, ";branch=", response.via.branch, ";rport", offer, "\r\n", routes);
        write_hop_by_hop_rest(out, response, Method::Ack);
    });
}

fn write_hop_by_hop_rest(out: &mut Vec<u8>, envelope: &Envelope<'_>, method: Method) {
    put!(out, "Max-Forwards: 70\r\nFrom: ", envelope.from.text, "\r\nTo: ", envelope.to.text);
    put!(out, "\r\nCall-ID: ", envelope.call_id, "\r\nCSeq: ", envelope.cseq, " ", method, "\r\n");
    Writer::complete(out, no_more);
}
