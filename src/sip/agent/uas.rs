//! The agent as a server: peers' requests and our responses (RFC 3261 8.2, 9.2, 12.2.2, 13.3, 14.2; RFC 3311).

use super::dialog::{RemoteParty, peer_id};
use super::uac::{contact_uri, write_list};
use super::{Agent, Dialog, DialogEnd, DialogEvent, DialogKey, Phase, RECV_INFO};
use crate::base::{Sink, put, text};
use crate::sip::transaction::{RequestMatch, ServerKey};
use crate::sip::{
    Address, Context, Fault, MAGIC_COOKIE, Method, Name, Part, Parts, Request, Scheme, Status, Token, Writer, no_more,
    refuse_malformed,
};

/// The result of [`Agent::receive_request`].
pub enum Received<'a, U> {
    /// The agent has handled the request, and the role has nothing to do.
    Handled,
    /// A new request outside any dialog. Call [`Agent::reply`] or [`Agent::admit`].
    Outside(Parts<'a>),
    Dialog(U, DialogEvent, Parts<'a>),
}

impl<U: Copy> Agent<U> {
    /// Whether the INVITE that a CANCEL names is known here.
    pub fn has_invite_for(&self, cx: &Context, cancel: &Request<'_>) -> bool {
        self.servers.cancelled_by(cx, cancel).is_some()
    }

    /// Handles a retransmission, or the ACK of a failure, and returns true. Returns false for a new request.
    pub fn absorb(&mut self, cx: &mut Context, request: &Request<'_>) -> bool {
        matches!(self.servers.receive(cx, request), RequestMatch::Absorbed)
    }

    /// Handles a request for which [`Agent::absorb`] returned false.
    pub fn receive_request<'a>(&mut self, cx: &mut Context, request: &Request<'a>) -> Received<'a, U> {
        let (event, parts) = match request.method {
            Method::Ack => (self.receive_ack(cx, request), Parts::of(request.message).unwrap_or_default()),
            Method::Cancel => (self.receive_cancel(cx, request), Parts::default()),
            _ => match self.inspect(cx, request) {
                Some(parts) if request.to.tag.is_some() => (self.receive_in_dialog(cx, request), parts),
                Some(parts) => return self.receive_outside(cx, request, parts),
                None => return Received::Handled,
            },
        };
        event.map_or(Received::Handled, |(user, event)| Received::Dialog(user, event, parts))
    }

    /// Sends a request's final response. For an INVITE it must be a failure, since a 2xx needs [`Agent::accept`].
    pub fn reply(
        &mut self,
        cx: &mut Context,
        request: &Request<'_>,
        status: Status,
        write: impl FnOnce(&mut Writer<'_>),
    ) {
        self.servers.reply(cx, request, status, write);
    }

    /// Opens a transaction for a non-INVITE request outside any dialog, to be answered later by [`Agent::respond`].
    pub fn hold(&mut self, cx: &mut Context, request: &Request<'_>) -> ServerKey {
        self.servers.open(cx, request, DialogKey::default())
    }

    pub fn respond(&mut self, cx: &mut Context, held: ServerKey, status: Status, write: impl FnOnce(&mut Writer<'_>)) {
        self.servers.respond(cx, held, status, None, write);
    }

    /// Makes the checks of 8.2.1 to 8.2.3 in order. Returns the body if all pass, and otherwise refuses the request.
    fn inspect<'a>(&mut self, cx: &mut Context, request: &Request<'a>) -> Option<Parts<'a>> {
        let (capabilities, message, limits) = (self.capabilities, request.message, self.limits);
        if request.method == Method::Extension {
            self.reject(cx, request, Status::NOT_IMPLEMENTED, |w| capabilities.write_allow(w));
        } else if !capabilities.allow.contains(&request.method) {
            self.reject(cx, request, Status::METHOD_NOT_ALLOWED, |w| capabilities.write_allow(w));
        } else if request.uri.scheme == Scheme::Other {
            self.reject(cx, request, Status::UNSUPPORTED_URI_SCHEME, no_more);
        } else if let Some(unsupported) = request.unsupported(Name::Require, capabilities.supported) {
            self.reject(cx, request, Status::BAD_EXTENSION, |w| w.header("Unsupported", unsupported));
        } else if message.list(Name::ContentEncoding).any(|encoding| !text::is(encoding, "identity")) {
            self.reject(cx, request, Status::UNSUPPORTED_MEDIA_TYPE, |w| w.header("Accept-Encoding", "identity"));
        } else if matches!(request.method, Method::Invite | Method::Update) && limits.refuses(request) {
            self.reject(cx, request, Status::SESSION_INTERVAL_TOO_SMALL, |w| w.header("Min-SE", limits.minimum));
        } else {
            match check_dialog_headers(request).and_then(|()| Parts::of(message)) {
                Err(fault) => refuse_malformed(cx, message, request.source.flow, fault),
                Ok(parts) if request.method != Method::Bye && !self.understands(&parts) => {
                    self.reject(cx, request, Status::UNSUPPORTED_MEDIA_TYPE, |w| {
                        write_list(w, "Accept", capabilities.accept)
                    });
                }
                Ok(_) if request.method == Method::Invite && !request.accepts("application/sdp") => {
                    self.reject(cx, request, Status::NOT_ACCEPTABLE, no_more)
                }
                Ok(parts) => return Some(parts),
            }
        }
        None
    }

    /// Refuses a request before authentication. An untrusted peer is answered statelessly, so its floods cost no
    /// memory.
    fn reject(&mut self, cx: &mut Context, request: &Request<'_>, status: Status, write: impl FnOnce(&mut Writer<'_>)) {
        if request.source.trusted {
            self.reply(cx, request, status, write)
        } else {
            request.reply_statelessly(cx, status, write)
        }
    }

    /// Whether we can handle a body. An unknown part beside known ones is skipped unless it is marked as required,
    /// because 3GPP peers add parts freely and seldom mark them optional.
    fn understands(&self, parts: &Parts<'_>) -> bool {
        let is_known = |part: &Part<'_>| self.capabilities.accept.iter().any(|known| part.media_type.is(known));
        let some_known = parts.all().iter().any(is_known);
        parts
            .all()
            .iter()
            .all(|part| is_known(part) || part.is_marked_optional() || (some_known && !part.is_marked_required()))
    }

    fn receive_outside<'a>(&mut self, cx: &mut Context, request: &Request<'a>, parts: Parts<'a>) -> Received<'a, U> {
        match request.method {
            // A trusted peer's OPTIONS with a body is left to the role, which may take it as a query.
            Method::Options if parts.all().is_empty() || !request.source.trusted => self.answer_options(cx, request),
            Method::Bye | Method::Prack | Method::Update | Method::Info => {
                self.reject(cx, request, Status::DOES_NOT_EXIST, no_more)
            }
            // A merged request: the same one has already come by another path (8.2.2.2).
            Method::Invite | Method::Subscribe if self.by_tag.contains_key(&self.tag_for(cx, request).secret) => {
                self.reject(cx, request, Status::LOOP_DETECTED, no_more)
            }
            _ => return Received::Outside(parts),
        }
        Received::Handled
    }

    /// Answers OPTIONS with the role's capabilities (11.2).
    pub fn answer_options(&self, cx: &mut Context, request: &Request<'_>) {
        request.reply_statelessly(cx, Status::OK, |w| {
            self.capabilities.write_allow(w);
            self.capabilities.write_supported(w);
            write_list(w, "Accept", self.capabilities.accept);
            write_list(w, "Allow-Events", self.capabilities.events);
        });
    }

    pub(super) fn tag_for(&self, cx: &Context, request: &Request<'_>) -> Token {
        let secret =
            cx.secret.hash(&[request.call_id, request.from.tag.unwrap_or_default(), &request.cseq.to_le_bytes()]);
        Token { role: self.capabilities.role, slot: request.slot, secret }
    }

    /// Creates the dialog for a new INVITE. Follow with [`Agent::accept`], or [`Agent::trying`] if the answer must
    /// wait.
    pub fn admit(&mut self, cx: &mut Context, request: &Request<'_>, identity: Token, user: U) -> DialogKey {
        let tag = self.tag_for(cx, request);
        let mut peer = RemoteParty::of_request(cx, request, cx.issuer.stamp(tag));
        if request.source.trusted {
            peer.flow.listener = cx.listeners.own(peer.flow.listener);
        }
        let key = self.insert(Dialog::new(user, Phase::Invited, tag, identity, peer));
        self.dialogs[key].offered = Some(self.servers.open(cx, request, key));
        // An INVITE whose Expires runs out gets 487 (13.3.1). Accepting it replaces this timer with the session timer.
        if let Some(seconds) = request.message.header(Name::Expires).and_then(text::number::<u32>) {
            let deadline = cx.now + std::time::Duration::from_secs(seconds.into());
            self.dialogs[key].session.timer = Some(self.timers.start(deadline, super::DialogTimer::Expiry(key)));
        }
        key
    }

    pub fn trying(&self, cx: &mut Context, request: &Request<'_>) {
        self.servers.trying(cx, request);
    }

    /// Changes the user part of our Contact, before the INVITE is accepted.
    pub fn set_identity(&mut self, key: DialogKey, identity: Token) {
        if let Some(dialog) = self.dialogs.get_mut(key) {
            dialog.identity = identity;
        }
    }

    /// Replaces the handle that the role gets with a dialog's events.
    pub fn set_user(&mut self, key: DialogKey, user: U) {
        if let Some(dialog) = self.dialogs.get_mut(key) {
            dialog.user = Some(user);
        }
    }

    /// Sends a provisional response to the initial INVITE. It is unreliable, so a peer that requires 100rel gets none.
    pub fn progress(&mut self, cx: &mut Context, key: DialogKey, status: Status, write: impl FnOnce(&mut Writer<'_>)) {
        let Some(dialog) = self.dialogs.get(key).filter(|dialog| matches!(dialog.phase, Phase::Invited)) else {
            return;
        };
        let Some((offered, stored)) =
            dialog.offered.and_then(|offered| Some((offered, self.servers.request(offered)?)))
        else {
            return;
        };
        stored.read(|request| {
            if !request.message.lists(Name::Require, "100rel") {
                let contact = contact_uri(cx, dialog.identity, request.source.flow.listener, dialog.peer.is_secure());
                self.servers.respond_to(cx, offered, request, status, Some(dialog.tag), |w| {
                    w.copy(request.message, Name::RecordRoute);
                    self.capabilities.write_contact(w, &contact);
                    write(w);
                });
            }
        });
    }

    /// Sends 200 to the INVITE or UPDATE that awaits an answer.
    pub fn accept(&mut self, cx: &mut Context, key: DialogKey, write: impl FnOnce(&mut Writer<'_>)) {
        let Some(dialog) = self.dialogs.get_mut(key) else { return };
        let Some((offered, stored)) =
            dialog.offered.take().and_then(|offered| Some((offered, self.servers.request(offered)?)))
        else {
            return;
        };
        let capabilities = self.capabilities;
        stored.read(|request| {
            let is_initial = matches!(dialog.phase, Phase::Invited);
            if is_initial {
                dialog.phase = Phase::Confirmed;
            } else {
                dialog.peer.refresh_target(cx, request.message, request.source.flow);
            }
            if request.method == Method::Invite {
                dialog.unacknowledged = Some((offered, request.cseq));
            }
            dialog.session.grant(self.limits, request.message);
            let came_to = request.source.flow.listener;
            let contact = contact_uri(
                cx,
                dialog.identity,
                if request.source.trusted { cx.listeners.own(came_to) } else { came_to },
                dialog.peer.is_secure(),
            );
            self.servers.respond_to(cx, offered, request, Status::OK, is_initial.then_some(dialog.tag), |w| {
                if is_initial {
                    w.copy(request.message, Name::RecordRoute);
                    capabilities.write_allow(w);
                    capabilities.write_supported(w);
                }
                capabilities.write_contact(w, &contact);
                if request.message.header_named(RECV_INFO).is_some() {
                    capabilities.write_info_packages(w);
                }
                dialog.session.write_granted(w);
                write(w);
            });
        });
        if matches!(dialog.phase, Phase::Confirmed) {
            self.arm_session_timer(cx, key);
        }
    }

    /// Sends a failure to the INVITE or UPDATE that awaits an answer. Refusing the initial INVITE ends the dialog.
    pub fn refuse(&mut self, cx: &mut Context, key: DialogKey, status: Status, write: impl FnOnce(&mut Writer<'_>)) {
        let Some(dialog) = self.dialogs.get_mut(key) else { return };
        let Some(offered) = dialog.offered.take() else { return };
        self.servers.respond(cx, offered, status, None, write);
        if matches!(dialog.phase, Phase::Invited) {
            self.remove(cx, key);
        }
    }

    fn receive_cancel(&mut self, cx: &mut Context, cancel: &Request<'_>) -> Option<(U, DialogEvent)> {
        let Some(unanswered) = self.servers.cancelled_by(cx, cancel) else {
            cancel.reply_statelessly(cx, Status::DOES_NOT_EXIST, no_more);
            return None;
        };
        self.servers.accept_cancel(cx, cancel);
        let (_, key) = unanswered?;
        // A re-INVITE that the role is still working on is left to finish.
        matches!(self.dialogs.get(key)?.phase, Phase::Invited).then(|| self.end(cx, key, DialogEnd::Cancelled))?
    }

    fn receive_ack(&mut self, cx: &mut Context, ack: &Request<'_>) -> Option<(U, DialogEvent)> {
        let key = self.dialog_of(cx, ack)?;
        self.dialogs[key].unacknowledged.filter(|&(_, cseq)| cseq == ack.cseq)?;
        self.stop_retransmitting(cx, key);
        self.event(key, DialogEvent::Acknowledged)
    }

    fn stop_retransmitting(&mut self, cx: &mut Context, key: DialogKey) {
        let dialog = &mut self.dialogs[key];
        if let Some((accepted, _)) = dialog.unacknowledged.take() {
            self.servers.acknowledged(cx, accepted);
            if dialog.user.is_none() {
                self.hang_up(cx, key);
            }
        }
    }

    /// The dialog that a request belongs to. The Call-ID and both tags must match.
    fn dialog_of(&self, cx: &Context, request: &Request<'_>) -> Option<DialogKey> {
        let (key, id) = (self.find(cx, request.to.tag)?, peer_id(cx, request.call_id, request.from.tag));
        let dialog = &self.dialogs[key];
        let matches = match &dialog.phase {
            Phase::Inviting(_) => {
                let mut early = dialog.reliable.iter().flat_map(|reliable| &reliable.early);
                request.method == Method::Update && early.any(|&(known, _)| known == id)
            }
            _ => dialog.peer.is(id),
        };
        matches.then_some(key)
    }

    fn receive_in_dialog(&mut self, cx: &mut Context, request: &Request<'_>) -> Option<(U, DialogEvent)> {
        let Some(key) = self.dialog_of(cx, request) else {
            request.reply_statelessly(cx, Status::DOES_NOT_EXIST, no_more);
            return None;
        };
        let dialog = &mut self.dialogs[key];
        if dialog.peer.cseq.is_some_and(|highest| request.cseq <= highest) {
            self.reply(cx, request, Status::SERVER_INTERNAL_ERROR, |w| {
                put!(w, "Warning: 399 - \"CSeq is out of order\"\r\n")
            });
            return None;
        }
        dialog.peer.cseq = Some(request.cseq);
        match request.method {
            _ if matches!(dialog.phase, Phase::Subscribed(_)) => return self.resubscribe(cx, key, request),
            Method::Bye => {
                let event = self.event(key, DialogEvent::Ended(DialogEnd::Bye));
                self.reply(cx, request, Status::OK, no_more);
                self.remove(cx, key);
                return event;
            }
            // We never send reliable provisional responses, so no PRACK matches one (RFC 3262 section 3).
            Method::Prack => self.reply(cx, request, Status::DOES_NOT_EXIST, no_more),
            _ if dialog.user.is_none() => self.reply(cx, request, Status::DOES_NOT_EXIST, no_more),
            Method::Options => self.answer_options(cx, request),
            Method::Info if !self.capabilities.accepts_package_of(request) => {
                let capabilities = self.capabilities;
                self.reply(cx, request, Status::BAD_INFO_PACKAGE, |w| capabilities.write_info_packages(w))
            }
            Method::Invite | Method::Update => return self.receive_offer(cx, key, request),
            _ => return self.event(key, DialogEvent::Request),
        }
        None
    }

    fn receive_offer(&mut self, cx: &mut Context, key: DialogKey, request: &Request<'_>) -> Option<(U, DialogEvent)> {
        let dialog = &mut self.dialogs[key];
        let negotiates = request.method == Method::Invite || !request.message.body().is_empty();
        if dialog.offered.is_some() {
            let wait = cx.random.below(11);
            self.reply(cx, request, Status::SERVER_INTERNAL_ERROR, |w| w.header("Retry-After", wait));
            return None;
        }
        if negotiates && dialog.reinviting {
            self.reply(cx, request, Status::REQUEST_PENDING, no_more);
            return None;
        }
        dialog.offered = Some(self.servers.open(cx, request, key));
        if !negotiates {
            self.accept(cx, key, no_more);
            return None;
        }
        if request.method == Method::Invite {
            // A new INVITE shows that our last 2xx arrived, though its ACK has not.
            self.stop_retransmitting(cx, key);
        }
        self.event(key, DialogEvent::Offer)
    }
}

/// Checks the Contact and Record-Route of a request that would create a dialog (8.1.1.8).
fn check_dialog_headers(request: &Request<'_>) -> Result<(), Fault> {
    let message = request.message;
    if matches!(request.method, Method::Invite | Method::Subscribe) && request.to.tag.is_none() {
        if !message.has(Name::Contact) && request.via.branch.starts_with(MAGIC_COOKIE) {
            return Err(Fault::Missing(Name::Contact));
        }
        for name in [Name::Contact, Name::RecordRoute] {
            if !message.list(name).all(|value| Address::parse(value).is_some_and(|address| address.uri.is_sip())) {
                return Err(Fault::Malformed(name));
            }
        }
    }
    Ok(())
}
