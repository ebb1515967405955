//! Server transactions (RFC 3261 17.2, RFC 6026 7.1).

use std::rc::Rc;
use std::time::Duration;

use slotmap::{SlotMap, new_key_type};

use super::expiring::{ExpiringMap, Interner};
use crate::base::{Counter, Emit, Gauges, PrehashedMap, Sink, Slot, Time, put};
use crate::sip::overload::takes_part;
use crate::sip::{
    Context, Flow, IssuedToken, Message, Method, Name, Request, Response, Role, Source, Status, Token, Writer, no_more,
};
use crate::timer::{TimerId, Wheel};

new_key_type! { pub struct ServerKey; }

/// The result of matching a request to a server transaction.
pub enum RequestMatch {
    /// It belongs to no transaction. An ACK of a 2xx is always new.
    New,
    /// A retransmission, or the ACK of a failure. The transaction has handled it.
    Absorbed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ServerState {
    Proceeding,
    /// An INVITE failed; timers G and H run.
    Completed,
    /// We accepted an INVITE as its UAS, and retransmit the 2xx until the ACK (13.3.1.4).
    Accepted,
}

struct ServerTransaction<U> {
    id: u64,
    tag: Token,
    method: Method,
    state: ServerState,
    source: Source,
    reply_flow: Flow,
    /// Whether the sender takes part in overload control.
    takes_part: bool,
    /// The request, kept until the final response is sent.
    request: Option<Rc<[u8]>>,
    /// The last response other than 100, for retransmission.
    response: Option<Box<[u8]>>,
    timer: Option<TimerId>,
    interval: Duration,
    give_up_at: Time,
    user: Option<U>,
}

/// The final response to a non-INVITE request, without the headers that can be copied from a retransmitted request.
#[derive(Default, Clone, PartialEq)]
struct CachedResponse {
    /// Code and reason.
    status: Vec<u8>,
    /// The To tag. Empty if it can be copied or derived from the request.
    tag: Vec<u8>,
    /// The other headers and the body.
    tail: Vec<u8>,
}

enum ServerTombstone {
    /// An INVITE's failure was acknowledged (timer I).
    Confirmed,
    /// An INVITE was accepted (timer L).
    Accepted,
    /// A non-INVITE request got its final response (timer J).
    Answered(CachedResponse),
}

/// A role's server transactions. `U` is a handle to the transaction user of each.
pub struct ServerTransactions<U> {
    role: Role,
    live: SlotMap<ServerKey, ServerTransaction<U>>,
    by_id: PrehashedMap<ServerKey>,
    timers: Wheel<ServerKey>,
    finished: ExpiringMap<Rc<ServerTombstone>>,
    interner: Interner<ServerTombstone>,
    confirmed: Rc<ServerTombstone>,
    accepted: Rc<ServerTombstone>,
    scratch: CachedResponse,
}

/// The key in `by_id`. The method is mixed in to tell a CANCEL, or any other request, from an INVITE with its branch.
fn id_for(branch_hash: u64, method: Method) -> u64 {
    match method {
        Method::Invite | Method::Ack => branch_hash,
        other => branch_hash ^ (other as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15),
    }
}

impl<U: Copy> ServerTransactions<U> {
    pub fn new(role: Role) -> Self {
        ServerTransactions {
            role,
            live: SlotMap::with_key(),
            by_id: PrehashedMap::default(),
            timers: Wheel::default(),
            finished: ExpiringMap::default(),
            interner: Interner::default(),
            confirmed: Rc::new(ServerTombstone::Confirmed),
            accepted: Rc::new(ServerTombstone::Accepted),
            scratch: CachedResponse::default(),
        }
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        gauges.transactions += self.live.len();
        gauges.finished_transactions += self.finished.len();
        gauges.timers += self.timers.len();
    }

    pub fn busy_slots(&self, visit: &mut dyn FnMut(Slot)) {
        self.live.values().for_each(|server| visit(server.tag.slot));
    }

    pub fn next_deadline(&self) -> Option<Time> {
        Time::earliest([self.timers.next_deadline(), self.finished.next_deadline()])
    }

    /// Matches a request to its transaction, and handles retransmissions. Call it first, for every request.
    pub fn receive(&mut self, cx: &mut Context, request: &Request<'_>) -> RequestMatch {
        let hash = request.branch_hash(&cx.secret);
        if request.method == Method::Ack {
            return self.receive_ack(cx, request, hash);
        }
        let id = id_for(hash, request.method);
        if let Some(server) = self.by_id.get(&id).and_then(|&key| self.live.get(key)) {
            match &server.response {
                Some(response) => _ = cx.out.send(server.reply_flow, |out| put!(out, response)),
                // Retransmit the 100. A non-INVITE request has had one only if its timer has fired.
                None if request.method == Method::Invite || server.timer.is_none() => send_trying(cx, request),
                None => return RequestMatch::Absorbed,
            }
        } else {
            match self.finished.get(id).map(Rc::as_ref) {
                Some(ServerTombstone::Answered(cached)) => self.retransmit_cached(cx, request, hash, cached),
                Some(ServerTombstone::Confirmed | ServerTombstone::Accepted) => return RequestMatch::Absorbed,
                None => return RequestMatch::New,
            }
        }
        cx.counters.count(Counter::Retransmissions);
        RequestMatch::Absorbed
    }

    fn receive_ack(&mut self, cx: &mut Context, ack: &Request<'_>, hash: u64) -> RequestMatch {
        // Some agents give the ACK of a failure a new branch. Our To tag still identifies the transaction.
        let by_tag = ack.to.tag.and_then(|tag| cx.issuer.read(tag)).filter(|tag| tag.role == self.role);
        for id in std::iter::once(hash).chain(by_tag.map(|tag| tag.secret)) {
            if let Some(&key) = self.by_id.get(&id) {
                if self.live[key].state == ServerState::Completed {
                    self.finish(cx, key, Some(self.confirmed.clone()));
                    return RequestMatch::Absorbed;
                }
            } else if let Some(ServerTombstone::Confirmed) = self.finished.get(id).map(Rc::as_ref) {
                return RequestMatch::Absorbed;
            }
        }
        RequestMatch::New
    }

    fn retransmit_cached(&self, cx: &mut Context, request: &Request<'_>, hash: u64, cached: &CachedResponse) {
        let (derived, feedback) = (self.tag(cx, request.slot, hash), request.feedback(cx));
        cx.out.send(request.reply_flow(), |out| {
            put!(out, "SIP/2.0 ", cached.status, "\r\n");
            match &cached.tag[..] {
                [] => request.write_echo(out, Some(derived), feedback),
                tag => request.write_echo(out, Some(tag), feedback),
            }
            put!(out, cached.tail);
        });
    }

    fn tag(&self, cx: &Context, slot: Slot, secret: u64) -> IssuedToken {
        cx.issuer.stamp(Token { role: self.role, slot, secret })
    }

    /// Finds the INVITE that a CANCEL names (9.2). `None` if there is none, and `Some(None)` if it has been answered.
    pub fn cancelled_by(&self, cx: &Context, cancel: &Request<'_>) -> Option<Option<(ServerKey, U)>> {
        let id = cancel.branch_hash(&cx.secret);
        match self.by_id.get(&id).map(|&key| (key, &self.live[key])) {
            Some((key, server)) => {
                Some(server.user.filter(|_| server.state == ServerState::Proceeding).map(|user| (key, user)))
            }
            None => self.finished.get(id).map(|_| None),
        }
    }

    /// Sends 200 to a CANCEL, with the same To tag as its INVITE's responses (9.2).
    pub fn accept_cancel(&mut self, cx: &mut Context, cancel: &Request<'_>) {
        let tag = self.by_id.get(&cancel.branch_hash(&cx.secret)).map(|&invite| self.live[invite].tag);
        let key = self.insert(cx, cancel, None, None);
        self.respond_to(cx, key, cancel, Status::OK, tag, no_more);
    }

    /// Starts a transaction whose final response comes later.
    pub fn open(&mut self, cx: &mut Context, request: &Request<'_>, user: U) -> ServerKey {
        let key = self.insert(cx, request, Some(request.message.as_bytes().into()), Some(user));
        if request.method != Method::Invite {
            // A 100 is due when the sender's timer E has reached T2 (RFC 4320 4.1).
            self.live[key].timer = Some(self.timers.start(cx.now + cx.timing.t1 * 7, key));
        }
        key
    }

    fn insert(&mut self, cx: &Context, request: &Request<'_>, bytes: Option<Rc<[u8]>>, user: Option<U>) -> ServerKey {
        let hash = request.branch_hash(&cx.secret);
        let id = id_for(hash, request.method);
        let key = self.live.insert(ServerTransaction {
            id,
            tag: Token { role: self.role, slot: request.slot, secret: hash },
            method: request.method,
            state: ServerState::Proceeding,
            source: request.source,
            reply_flow: request.reply_flow(),
            takes_part: takes_part(&request.via),
            request: bytes,
            response: None,
            timer: None,
            interval: cx.timing.t1,
            give_up_at: Time::ZERO,
            user,
        });
        self.by_id.insert(id, key);
        key
    }

    /// Sends 100 (Trying).
    pub fn trying(&self, cx: &mut Context, request: &Request<'_>) {
        send_trying(cx, request);
    }

    /// Sends a new request's final response at once. For an INVITE it must be a failure.
    pub fn reply(
        &mut self,
        cx: &mut Context,
        request: &Request<'_>,
        status: Status,
        write: impl FnOnce(&mut Writer<'_>),
    ) {
        if request.method != Method::Ack {
            let key = self.insert(cx, request, None, None);
            self.respond_to(cx, key, request, status, None, write);
        }
    }

    /// The request of a transaction that has no final response yet.
    pub fn request(&self, key: ServerKey) -> Option<StoredRequest> {
        let server = self.live.get(key)?;
        Some(StoredRequest { bytes: server.request.clone()?, source: server.source, slot: server.tag.slot })
    }

    /// Responds to the request of an open transaction. `tag` is the To tag, for a response that creates a dialog.
    pub fn respond(
        &mut self,
        cx: &mut Context,
        key: ServerKey,
        status: Status,
        tag: Option<Token>,
        write: impl FnOnce(&mut Writer<'_>),
    ) {
        if let Some(stored) = self.request(key) {
            stored.read(|request| self.respond_to(cx, key, request, status, tag, write));
        }
    }

    /// As [`ServerTransactions::respond`], for a caller that has the request at hand.
    pub fn respond_to(
        &mut self,
        cx: &mut Context,
        key: ServerKey,
        request: &Request<'_>,
        status: Status,
        tag: Option<Token>,
        write: impl FnOnce(&mut Writer<'_>),
    ) {
        let Some(server) = self.live.get_mut(key).filter(|server| server.state == ServerState::Proceeding) else {
            return;
        };
        server.tag = tag.unwrap_or(server.tag);
        let (stamped, feedback) = (cx.issuer.stamp(server.tag), cx.feedback_if(server.takes_part));
        let mut tail_length = 0;
        let sent = cx.out.send(server.reply_flow, |out| {
            put!(out, "SIP/2.0 ", status, "\r\n");
            request.write_echo(out, Some(stamped), feedback);
            let tail_at = out.len();
            Writer::complete(out, write);
            tail_length = out.len() - tail_at;
        });
        if server.method == Method::Invite || !status.is_final() {
            server.response = Some(sent.into());
            return self.responded(cx, key, status);
        }
        self.scratch.clear();
        put!(self.scratch.status, status);
        put!(self.scratch.tag, tag.map(|_| stamped));
        put!(self.scratch.tail, sent[sent.len() - tail_length..]);
        self.finish_answered(cx, key);
    }

    /// Forwards a response from downstream, for the proxy.
    pub fn relay(
        &mut self,
        cx: &mut Context,
        key: ServerKey,
        response: &Response<'_>,
        more_headers: &[u8],
        adds_tag: bool,
    ) {
        let Some(server) = self.live.get_mut(key).filter(|server| server.state == ServerState::Proceeding) else {
            return;
        };
        let feedback = cx.feedback_if(server.takes_part);
        let sent = cx.out.send(server.reply_flow, |out| response.write_relayed(out, more_headers, feedback));
        match (server.method, response.status.class()) {
            // Only the UAS retransmits a 2xx.
            (Method::Invite, 2) => self.finish(cx, key, Some(self.accepted.clone())),
            (Method::Invite, _) | (_, 1) => {
                server.response = Some(sent.into());
                self.responded(cx, key, response.status);
            }
            _ => {
                self.scratch.take_from(response, more_headers, adds_tag);
                self.finish_answered(cx, key);
            }
        }
    }

    /// Updates the state after a response is sent. For an INVITE's final response, that starts timers G and H.
    fn responded(&mut self, cx: &Context, key: ServerKey, status: Status) {
        let server = &mut self.live[key];
        if !status.is_final() {
            return self.timers.clear(&mut server.timer);
        }
        server.state = if status.is_success() { ServerState::Accepted } else { ServerState::Completed };
        server.request = None;
        server.give_up_at = cx.now + cx.timing.timeout();
        // A 2xx is retransmitted on any transport, since a later hop may be UDP.
        let retransmits = status.is_success() || !server.reply_flow.transport.is_reliable();
        let deadline = if retransmits { cx.now + server.interval } else { server.give_up_at };
        self.timers.restart(&mut server.timer, deadline, key);
    }

    /// Stops retransmitting our 2xx, because its ACK has come or is no longer awaited.
    pub fn acknowledged(&mut self, cx: &Context, key: ServerKey) {
        self.finish(cx, key, Some(self.accepted.clone()));
    }

    /// Ends a non-INVITE transaction with no response, since its sender has given up too (RFC 4320 4.2).
    pub fn abandon(&mut self, cx: &Context, key: ServerKey) {
        self.finish(cx, key, Some(self.confirmed.clone()));
    }

    fn finish_answered(&mut self, cx: &Context, key: ServerKey) {
        let scratch = &self.scratch;
        let tombstone = (!self.live[key].reply_flow.transport.is_reliable()).then(|| {
            let is_equal =
                |known: &ServerTombstone| matches!(known, ServerTombstone::Answered(cached) if cached == scratch);
            self.interner
                .find(is_equal)
                .unwrap_or_else(|| self.interner.add(ServerTombstone::Answered(scratch.clone())))
        });
        self.finish(cx, key, tombstone);
    }

    fn finish(&mut self, cx: &Context, key: ServerKey, tombstone: Option<Rc<ServerTombstone>>) {
        let Some(mut server) = self.live.remove(key) else { return };
        self.by_id.remove(&server.id);
        self.timers.clear(&mut server.timer);
        if let Some(tombstone) = tombstone {
            self.finished.insert(server.id, tombstone, cx.now + cx.timing.timeout());
        }
    }

    /// Runs the timers that are due. Returns the user of a 2xx whose ACK never came; call again until `None`.
    pub fn poll_timeout(&mut self, cx: &mut Context) -> Option<U> {
        self.finished.expire(cx.now);
        while let Some(key) = self.timers.pop(cx.now) {
            let server = &mut self.live[key];
            if server.state == ServerState::Proceeding {
                server.timer = None;
                self.request(key).and_then(|stored| stored.read(|request| send_trying(cx, request)));
            } else if cx.now < server.give_up_at {
                cx.out.send(server.reply_flow, |out| put!(out, server.response));
                cx.counters.count(Counter::Retransmissions);
                server.interval = cx.timing.t2.min(server.interval * 2);
                server.timer = Some(self.timers.start(server.give_up_at.min(cx.now + server.interval), key));
            } else {
                cx.counters.count(Counter::Timeouts);
                let unacknowledged = server.user.filter(|_| server.state == ServerState::Accepted);
                self.finish(cx, key, None);
                if unacknowledged.is_some() {
                    return unacknowledged;
                }
            }
        }
        None
    }
}

fn send_trying(cx: &mut Context, request: &Request<'_>) {
    let feedback = request.feedback(cx);
    cx.out.send(request.reply_flow(), |out| {
        put!(out, "SIP/2.0 100 Trying\r\n");
        request.write_echo(out, None::<&str>, feedback);
        Writer::complete(out, |w| w.copy(request.message, Name::Timestamp));
    });
}

impl CachedResponse {
    fn clear(&mut self) {
        self.status.clear();
        self.tag.clear();
        self.tail.clear();
    }

    fn take_from(&mut self, response: &Response<'_>, more_headers: &[u8], adds_tag: bool) {
        self.clear();
        put!(self.status, response.status.code(), " ", response.reason);
        put!(self.tag, response.to.tag.filter(|_| adds_tag));
        let message = response.message;
        let echoed = |name| matches!(name, Name::Via | Name::From | Name::To | Name::CallId | Name::CSeq);
        message.all_headers().filter(|header| !echoed(header.name)).for_each(|header| header.line.emit(&mut self.tail));
        put!(self.tail, more_headers);
        Writer::complete(&mut self.tail, |w| w.end_like(message, message.has(Name::ContentLength)));
    }
}

/// A copy of a request, which is parsed again when it is needed.
#[derive(Clone)]
pub struct StoredRequest {
    bytes: Rc<[u8]>,
    source: Source,
    slot: Slot,
}

impl StoredRequest {
    pub fn of(request: &Request<'_>) -> StoredRequest {
        StoredRequest { bytes: request.message.as_bytes().into(), source: request.source, slot: request.slot }
    }

    pub fn read<T>(&self, read: impl FnOnce(&Request<'_>) -> T) -> Option<T> {
        let message = Message::parse(&self.bytes).ok()?;
        let mut request = Request::read(&message, self.source).ok()?;
        request.slot = self.slot;
        Some(read(&request))
    }
}
