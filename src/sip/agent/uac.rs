//! The agent as a client: its requests and their responses (RFC 3261 8.1, 13.2, 14.1; RFC 3262 section 4).

use std::time::Duration;

use super::dialog::{RemoteParty, peer_id};
use super::session_timer::SessionTimer;
use super::{
    AcceptedInvite, Agent, Capabilities, Dialog, DialogEnd, DialogEvent, DialogKey, DialogTimer, Phase, RECV_INFO,
    RequestPurpose,
};
use crate::base::{Counter, Emit, Sink, Slot, put, text};
use crate::sip::transaction::{ClientFailure, ClientKey, Fork, Outgoing, ResponseMatch};
use crate::sip::{Context, Method, Name, Params, Request, Response, Status, Target, Token, Transport, Writer};

/// The most early dialogs of one INVITE that get PRACKs.
const MAX_EARLY_DIALOGS: usize = 16;
/// The most PRACKs for one INVITE, over all its early dialogs.
const MAX_PRACKS: u32 = 64;

/// The addressing of a request outside any dialog.
pub struct Addressing<'a> {
    pub target: Target,
    pub uri: &'a str,
    pub from: &'a str,
    pub to: &'a str,
    /// The user part of our Contact. A request that creates no dialog uses only its slot.
    pub identity: Token,
    /// The Min-SE from an earlier 422, or zero.
    pub min_session: u32,
    /// How long to wait for any response before reporting [`DialogEvent::NoResponseYet`].
    pub failover_timeout: Option<Duration>,
    /// Whether this is ordinary new work, which an overloaded next hop may have us hold back (RFC 7339). The request
    /// then fails as if the hop had answered 503.
    pub may_be_held_back: bool,
}

impl Capabilities {
    pub(super) fn write_contact(&self, w: &mut Writer<'_>, contact: &[u8]) {
        put!(w, "Contact: <", contact, ">", self.contact_params, "\r\n");
    }

    pub(super) fn write_allow(&self, w: &mut Writer<'_>) {
        write_list(w, "Allow", self.allow);
    }

    pub(super) fn write_info_packages(&self, w: &mut Writer<'_>) {
        write_list(w, RECV_INFO, self.info_packages[0]);
    }

    /// Whether we accept an INFO's package. Legacy INFO, which names none, is accepted (RFC 6086 4.2.2).
    pub(super) fn accepts_package_of(&self, info: &Request<'_>) -> bool {
        let package = info.message.header(Name::InfoPackage).map(|value| Params::split(value).0);
        package.is_none_or(|package| self.info_packages.into_iter().flatten().any(|known| text::is(package, known)))
    }

    pub(super) fn write_supported(&self, w: &mut Writer<'_>) {
        write_list(w, "Supported", self.supported);
    }
}

pub(super) fn write_list(w: &mut Writer<'_>, name: &str, items: &[impl Emit]) {
    put!(w, name);
    for (index, item) in items.iter().enumerate() {
        put!(w, if index == 0 { ": " } else { ", " }, item);
    }
    put!(w, "\r\n");
}

/// Our Contact URI at a listener.
pub(super) fn contact_uri(cx: &Context, identity: Token, listener: u8, is_secure: bool) -> Vec<u8> {
    let (mut uri, listener) = (Vec::with_capacity(64), cx.listeners.get(listener));
    if is_secure && listener.transport == Transport::Tls {
        put!(uri, "sips:", cx.issuer.stamp(identity), "@", listener.sent_by);
    } else {
        put!(uri, "sip:", cx.issuer.stamp(identity), "@", listener);
    }
    uri
}

impl<U: Copy> Agent<U> {
    /// Sends an INVITE. `write` adds the role's headers and the body.
    pub fn invite(
        &mut self,
        cx: &mut Context,
        addressing: &Addressing<'_>,
        slot: Slot,
        user: U,
        write: impl FnOnce(&mut Writer<'_>),
    ) -> DialogKey {
        let (capabilities, flow) = (self.capabilities, addressing.target.flow);
        let tag = cx.mint(capabilities.role, slot);
        let session = SessionTimer {
            interval: self.limits.preferred.max(addressing.min_session),
            peer_minimum: addressing.min_session,
            ..SessionTimer::default()
        };
        let dialog = Dialog::new(
            user,
            Phase::Inviting(ClientKey::default()),
            tag,
            addressing.identity,
            RemoteParty::unknown(flow),
        );
        let key = self.insert(Dialog { session, ..dialog });
        let contact = contact_uri(cx, addressing.identity, flow.listener, addressing.uri.starts_with("sips:"));
        let invite = self.send_outside_dialog(cx, addressing, Method::Invite, tag, RequestPurpose::Invite(key), |w| {
            capabilities.write_contact(w, &contact);
            capabilities.write_allow(w);
            capabilities.write_supported(w);
            capabilities.write_info_packages(w);
            session.write_asked(w, true);
            write(w);
        });
        self.dialogs[key].phase = Phase::Inviting(invite);
        key
    }

    fn send_outside_dialog(
        &mut self,
        cx: &mut Context,
        to: &Addressing<'_>,
        method: Method,
        tag: Token,
        purpose: RequestPurpose,
        write: impl FnOnce(&mut Writer<'_>),
    ) -> ClientKey {
        if to.may_be_held_back && cx.holds_back(to.target.flow) {
            self.held_back.push_back(purpose);
            return ClientKey::default();
        }
        let call_id = cx.mint(tag.role, tag.slot);
        let (stamped, call_id) = (cx.issuer.stamp(tag), cx.issuer.stamp(call_id));
        let outgoing = Outgoing {
            failover_timeout: to.failover_timeout,
            session: to.identity.slot,
            ..Outgoing::new(to.target, tag.slot, method, to.uri.as_bytes())
        };
        self.clients.start(cx, &outgoing, purpose, |w| {
            put!(w, "Max-Forwards: 70\r\nFrom: <", to.from, ">;tag=", stamped, "\r\nTo: <", to.to, ">\r\n");
            put!(w, "Call-ID: ", call_id, "\r\nCSeq: 1 ", method, "\r\n");
            write(w);
        })
    }

    /// Sends a request outside any dialog and does not wait for its response.
    pub fn send(&mut self, cx: &mut Context, to: &Addressing<'_>, method: Method, write: impl FnOnce(&mut Writer<'_>)) {
        let tag = cx.mint(self.capabilities.role, to.identity.slot);
        self.send_outside_dialog(cx, to, method, tag, RequestPurpose::Unattended, write);
    }

    /// Sends a request outside any dialog. [`DialogEvent::Responded`] follows.
    pub fn request_outside_dialog(
        &mut self,
        cx: &mut Context,
        to: &Addressing<'_>,
        method: Method,
        user: U,
        write: impl FnOnce(&mut Writer<'_>),
    ) {
        let (tag, purpose) = (
            cx.mint(self.capabilities.role, to.identity.slot),
            RequestPurpose::Standalone(self.standalone.insert(user)),
        );
        self.send_outside_dialog(cx, &Addressing { failover_timeout: None, ..*to }, method, tag, purpose, write);
    }

    /// Sends a request within a confirmed dialog and does not wait for its response.
    pub fn request(&mut self, cx: &mut Context, key: DialogKey, method: Method, write: impl FnOnce(&mut Writer<'_>)) {
        if self.dialogs.get(key).is_some_and(|dialog| matches!(dialog.phase, Phase::Confirmed)) {
            self.send_in_dialog(cx, key, method, RequestPurpose::InDialog(key), write);
        }
    }

    /// Sends a re-INVITE and returns true, unless another INVITE is in progress in either direction (14.1).
    pub fn reinvite(&mut self, cx: &mut Context, key: DialogKey, write: impl FnOnce(&mut Writer<'_>)) -> bool {
        let is_free = |dialog: &&mut Dialog<U>| {
            let busy = dialog.reinviting
                || dialog.offered.is_some()
                || dialog.unacknowledged.is_some()
                || dialog.glare_timer.is_some();
            matches!(dialog.phase, Phase::Confirmed) && !busy
        };
        let Some(dialog) = self.dialogs.get_mut(key).filter(is_free) else { return false };
        (dialog.reinviting, dialog.reliable) = (true, None);
        self.send_in_dialog(cx, key, Method::Invite, RequestPurpose::Reinvite(key), write);
        true
    }

    pub(super) fn send_in_dialog(
        &mut self,
        cx: &mut Context,
        key: DialogKey,
        method: Method,
        purpose: RequestPurpose,
        write: impl FnOnce(&mut Writer<'_>),
    ) {
        let (capabilities, dialog) = (self.capabilities, &mut self.dialogs[key]);
        dialog.cseq += 1;
        let refreshes_session = matches!(method, Method::Invite | Method::Update);
        let contact = refreshes_session
            .then(|| contact_uri(cx, dialog.identity, dialog.peer.flow.listener, dialog.peer.is_secure()));
        let outgoing = Outgoing { session: dialog.identity.slot, ..dialog.peer.outgoing(dialog.tag.slot, method) };
        self.clients.start(cx, &outgoing, purpose, |w| {
            dialog.peer.write_headers(w, dialog.cseq, method);
            if let Some(contact) = contact {
                capabilities.write_contact(w, &contact);
                capabilities.write_supported(w);
                dialog.session.write_asked(w, false);
            }
            write(w);
        });
    }

    /// Handles a response whose branch this role minted.
    pub fn receive_response(
        &mut self,
        cx: &mut Context,
        branch: Token,
        response: &Response<'_>,
    ) -> Option<(U, DialogEvent)> {
        // A response with a Via below ours was meant for someone else (8.1.3.3).
        if response.has_more_vias() {
            cx.counters.count(Counter::StrayResponses);
            return None;
        }
        let status = response.status;
        match self.clients.receive(cx, branch, response) {
            ResponseMatch::Absorbed | ResponseMatch::Live(RequestPurpose::Unattended) => None,
            ResponseMatch::Accepted(retained) => {
                match self.clients.remember_fork(cx, branch, response) {
                    // With no ACK, the fork ends its dialog by itself (13.3.1.4).
                    Fork::TooMany => cx.counters.count(Counter::ForksIgnored),
                    fork => self.receive_late_2xx(cx, branch.slot, response, retained, fork == Fork::New),
                }
                None
            }
            ResponseMatch::Live(RequestPurpose::Invite(key)) => match status.class() {
                1 => self.progressed(cx, key, response),
                2 => self.answered(cx, key, response),
                _ => self.refused(cx, key, Some(status)),
            },
            ResponseMatch::Live(RequestPurpose::Reinvite(key)) if !status.is_final() => {
                self.reinvite_progressed(cx, key, response);
                None
            }
            ResponseMatch::Live(_) if !status.is_final() => None,
            ResponseMatch::Live(RequestPurpose::Bye(key)) => {
                self.remove(cx, key);
                None
            }
            ResponseMatch::Live(RequestPurpose::Reinvite(key) | RequestPurpose::Refresh(key)) => {
                self.refreshed(cx, key, branch.slot, response)
            }
            ResponseMatch::Live(RequestPurpose::Standalone(key)) => {
                Some((self.standalone.remove(key)?, DialogEvent::Responded))
            }
            ResponseMatch::Live(RequestPurpose::Notify(key)) => self.notified(cx, key, response),
            ResponseMatch::Live(RequestPurpose::InDialog(key)) => self.end_if_lost(cx, key, status),
        }
    }

    fn progressed(&mut self, cx: &mut Context, key: DialogKey, response: &Response<'_>) -> Option<(U, DialogEvent)> {
        if response.status == Status::TRYING {
            return self.event(key, DialogEvent::Trying);
        }
        if let Some(rseq) = rseq_of(response) {
            let dialog = self.dialogs.get_mut(key).filter(|dialog| matches!(dialog.phase, Phase::Inviting(_)))?;
            let early = &mut dialog.reliable.get_or_insert_default().early;
            let (id, has_room) = (peer_id(cx, response.call_id, response.to.tag), early.len() < MAX_EARLY_DIALOGS);
            match early.iter_mut().find(|(known, _)| *known == id) {
                _ if dialog.cseq > MAX_PRACKS => return None,
                Some((_, last)) if last.checked_add(1) == Some(rseq) => *last = rseq,
                None if has_room => early.push((id, rseq)),
                // A retransmission, or out of order.
                _ => return None,
            }
            dialog.cseq += 1;
            let peer = RemoteParty::of_response(cx, response, dialog.peer.flow);
            self.clients.start(cx, &peer.outgoing(dialog.tag.slot, Method::Prack), RequestPurpose::Unattended, |w| {
                peer.write_headers(w, dialog.cseq, Method::Prack);
                write_rack(w, rseq, response);
            });
        }
        self.event(key, DialogEvent::Progress)
    }

    fn reinvite_progressed(&mut self, cx: &mut Context, key: DialogKey, response: &Response<'_>) {
        let Some((dialog, rseq)) = self.dialogs.get_mut(key).zip(rseq_of(response)) else { return };
        match &mut dialog.reliable.get_or_insert_default().reinvite {
            Some((first, last)) if last.checked_add(1) == Some(rseq) && rseq - *first < MAX_PRACKS => *last = rseq,
            Some(_) => return,
            none => *none = Some((rseq, rseq)),
        }
        self.send_in_dialog(cx, key, Method::Prack, RequestPurpose::Unattended, |w| write_rack(w, rseq, response));
    }

    fn answered(&mut self, cx: &mut Context, key: DialogKey, response: &Response<'_>) -> Option<(U, DialogEvent)> {
        let dialog = self.dialogs.get_mut(key)?;
        let remote_cseq = dialog.peer.cseq;
        dialog.peer = RemoteParty::of_response(cx, response, dialog.peer.flow);
        dialog.peer.cseq = remote_cseq;
        (dialog.phase, dialog.reliable) = (Phase::Confirmed, None);
        dialog.session.learn(response.message);
        send_ack(cx, &dialog.peer, dialog.tag, response);
        if dialog.user.is_none() {
            // The 2xx crossed our CANCEL, so the dialog needs a BYE.
            self.hang_up(cx, key);
        }
        self.arm_session_timer(cx, key);
        self.event(key, DialogEvent::Answered)
    }

    fn refused(&mut self, cx: &mut Context, key: DialogKey, status: Option<Status>) -> Option<(U, DialogEvent)> {
        let event = self.event(key, DialogEvent::Refused(status));
        self.remove(cx, key);
        event
    }

    /// Handles a retransmitted or forked 2xx. Each gets an ACK, and a new fork gets a BYE as well (13.2.2.4).
    fn receive_late_2xx(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        response: &Response<'_>,
        retained: AcceptedInvite,
        is_new_fork: bool,
    ) {
        let tag = Token { role: self.capabilities.role, slot, secret: 0 };
        let dialog = self.find(cx, response.from.tag).map(|key| &self.dialogs[key]);
        if let Some(dialog) = dialog.filter(|dialog| dialog.peer.is(peer_id(cx, response.call_id, response.to.tag))) {
            return send_ack(cx, &dialog.peer, tag, response);
        }
        // The BYE's CSeq must exceed that of any PRACK sent to this fork.
        let cseq = dialog.map_or(MAX_PRACKS + 1, |dialog| dialog.cseq) + 1;
        let peer = RemoteParty::of_response(cx, response, retained.flow);
        send_ack(cx, &peer, tag, response);
        if is_new_fork && retained.is_initial {
            self.clients.start(cx, &peer.outgoing(slot, Method::Bye), RequestPurpose::Unattended, |w| {
                peer.write_headers(w, cseq, Method::Bye)
            });
        }
    }

    /// Handles the final response to our re-INVITE or UPDATE.
    fn refreshed(
        &mut self,
        cx: &mut Context,
        key: DialogKey,
        slot: Slot,
        response: &Response<'_>,
    ) -> Option<(U, DialogEvent)> {
        let (status, is_invite) = (response.status, response.method == Method::Invite);
        let Some(dialog) = self.dialogs.get_mut(key) else {
            if is_invite && status.is_success() {
                let retained = AcceptedInvite { flow: response.source.flow, is_initial: false };
                self.receive_late_2xx(cx, slot, response, retained, false);
            }
            return None;
        };
        dialog.reinviting &= !is_invite;
        let asked = dialog.session.interval.max(dialog.session.peer_minimum);
        match status {
            _ if status.is_success() => {
                dialog.peer.refresh_target_by(cx, response);
                dialog.session.learn(response.message);
                if is_invite {
                    send_ack(cx, &dialog.peer, dialog.tag, response);
                }
                self.arm_session_timer(cx, key);
            }
            Status::REQUEST_PENDING => {
                let (base, spread) = if dialog.is_caller { (210, 191) } else { (0, 201) };
                let wait = Duration::from_millis(10 * (base + cx.random.below(spread)));
                self.timers.restart(&mut dialog.glare_timer, cx.now + wait, DialogTimer::Glare(key));
                return None;
            }
            Status::DOES_NOT_EXIST | Status::REQUEST_TIMEOUT => return self.end(cx, key, DialogEnd::Lost),
            _ => {
                dialog.session.note_peer(response.message);
                if status == Status::SESSION_INTERVAL_TOO_SMALL && dialog.session.peer_minimum > asked {
                    return self.event(key, DialogEvent::ReinviteDue);
                }
                if !dialog.session.negotiated {
                    // Even a failure shows that a peer without session timers is alive.
                    self.arm_session_timer(cx, key);
                }
            }
        }
        self.event(key, DialogEvent::Renegotiated(status)).filter(|_| is_invite)
    }

    fn end_if_lost(&mut self, cx: &mut Context, key: DialogKey, status: Status) -> Option<(U, DialogEvent)> {
        matches!(status, Status::DOES_NOT_EXIST | Status::REQUEST_TIMEOUT)
            .then(|| self.end(cx, key, DialogEnd::Lost))?
    }

    /// Handles a transport error for a request whose branch this role minted.
    pub fn undeliverable(&mut self, cx: &mut Context, branch: Token, method: Method) -> Option<(U, DialogEvent)> {
        let purpose = self.clients.undeliverable(cx, branch, method)?;
        self.request_failed(cx, purpose, ClientFailure::Undeliverable)
    }

    /// Reports the failure of a request that was held back.
    pub(super) fn fail_held_back(&mut self, cx: &mut Context, purpose: RequestPurpose) -> Option<(U, DialogEvent)> {
        match purpose {
            RequestPurpose::Invite(key) => self.refused(cx, key, Some(Status::SERVICE_UNAVAILABLE)),
            _ => self.request_failed(cx, purpose, ClientFailure::Undeliverable),
        }
    }

    pub(super) fn request_failed(
        &mut self,
        cx: &mut Context,
        purpose: RequestPurpose,
        failure: ClientFailure,
    ) -> Option<(U, DialogEvent)> {
        match purpose {
            RequestPurpose::Invite(key) if failure == ClientFailure::NoResponseYet => {
                self.event(key, DialogEvent::NoResponseYet)
            }
            RequestPurpose::Invite(key) => self.refused(cx, key, None),
            RequestPurpose::Reinvite(key)
            | RequestPurpose::Refresh(key)
            | RequestPurpose::Notify(key)
            | RequestPurpose::InDialog(key) => self.end(cx, key, DialogEnd::Lost),
            RequestPurpose::Bye(key) => {
                self.remove(cx, key);
                None
            }
            RequestPurpose::Standalone(key) => Some((self.standalone.remove(key)?, DialogEvent::Responded)),
            RequestPurpose::Unattended => None,
        }
    }
}

/// The RSeq of a reliable provisional response. `None` for any other response.
fn rseq_of(response: &Response<'_>) -> Option<u32> {
    let is_reliable = response.status != Status::TRYING && response.message.lists(Name::Require, "100rel");
    text::number(response.message.header(Name::RSeq).filter(|_| is_reliable && response.to.tag.is_some())?)
}

fn write_rack(w: &mut Writer<'_>, rseq: u32, response: &Response<'_>) {
    put!(w, "RAck: ", rseq, " ", response.cseq, " INVITE\r\n");
}

/// Sends the ACK of a 2xx. Its branch is a hash, so a retransmitted 2xx gets an identical ACK with no state kept.
fn send_ack(cx: &mut Context, peer: &RemoteParty, tag: Token, response: &Response<'_>) {
    let secret = cx.secret.hash(&[response.via.branch, response.to.tag.unwrap_or_default()]);
    peer.outgoing(tag.slot, Method::Ack)
        .send(cx, Token { secret, ..tag }, |w| peer.write_headers(w, response.cseq, Method::Ack));
}
