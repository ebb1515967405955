//! The notifier's side of a subscription (RFC 6665 4.2).
//!
//! A subscription has one NOTIFY outstanding at a time. Changes meanwhile are not queued: the role is asked for the
//! full state once the subscriber has responded.

use std::time::Duration;

use super::dialog::RemoteParty;
use super::uac::contact_uri;
use super::{Agent, Dialog, DialogEnd, DialogEvent, DialogKey, DialogTimer, Phase, RequestPurpose};
use crate::base::{Counter, Sink, Time, put, text};
use crate::sip::{Context, Method, Name, Params, Request, Response, Status, Token, Transport, Writer, no_more};

/// The longest subscription that is granted, and the default when SUBSCRIBE has no Expires.
const MAX_SECONDS: u32 = 3600;

#[derive(Debug)]
pub(super) struct Subscription {
    /// The Event header, with its `id`.
    event: Box<[u8]>,
    expires: Time,
    /// If set, the next NOTIFY terminates the subscription with this reason.
    end_reason: Option<&'static str>,
    busy: bool,
    missed_a_change: bool,
    /// Whether the subscriber refused the last NOTIFY.
    needs_full_state: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notified {
    Sent,
    /// Nothing was sent, since an earlier NOTIFY is outstanding. [`DialogEvent::StateDue`] will follow.
    Busy,
    /// That was the final NOTIFY, and the dialog is gone.
    Last,
}

fn event_of(request: &Request<'_>) -> Box<[u8]> {
    let (package, params) = Params::split(request.message.header(Name::Event).unwrap_or_default());
    params.get("id").map_or(package.into(), |id| [package, b";id=", id].concat().into())
}

impl<U: Copy> Agent<U> {
    /// Accepts a new SUBSCRIBE. Follow with [`Agent::notify`].
    pub fn admit_subscription(
        &mut self,
        cx: &mut Context,
        request: &Request<'_>,
        identity: Token,
        user: U,
    ) -> DialogKey {
        let tag = self.tag_for(cx, request);
        let subscription = Subscription {
            event: event_of(request),
            expires: cx.now,
            end_reason: None,
            busy: false,
            missed_a_change: false,
            needs_full_state: false,
        };
        let peer = RemoteParty::of_request(cx, request, cx.issuer.stamp(tag));
        let key = self.insert(Dialog::new(user, Phase::Subscribed(Box::new(subscription)), tag, identity, peer));
        self.grant_subscription(cx, key, request);
        key
    }

    pub(super) fn resubscribe(
        &mut self,
        cx: &mut Context,
        key: DialogKey,
        request: &Request<'_>,
    ) -> Option<(U, DialogEvent)> {
        let dialog = &mut self.dialogs[key];
        if request.method != Method::Subscribe
            || !matches!(&dialog.phase, Phase::Subscribed(known) if known.event == event_of(request))
        {
            self.reply(cx, request, Status::DOES_NOT_EXIST, no_more);
            return None;
        }
        dialog.peer.refresh_target(cx, request.message, request.source.flow);
        self.grant_subscription(cx, key, request);
        self.event(key, DialogEvent::StateDue)
    }

    fn grant_subscription(&mut self, cx: &mut Context, key: DialogKey, request: &Request<'_>) {
        let (capabilities, dialog) = (self.capabilities, &mut self.dialogs[key]);
        let Phase::Subscribed(subscription) = &mut dialog.phase else { return };
        let seconds = request
            .message
            .header(Name::Expires)
            .and_then(text::number)
            .map_or(MAX_SECONDS, |asked: u32| asked.min(MAX_SECONDS));
        subscription.expires = cx.now + Duration::from_secs(seconds.into());
        subscription.end_reason = (seconds == 0).then_some("timeout");
        self.timers.restart(&mut dialog.session.timer, subscription.expires, DialogTimer::SubscriptionExpiry(key));
        let contact = contact_uri(cx, dialog.identity, request.source.flow.listener, dialog.peer.is_secure());
        let transaction = self.servers.open(cx, request, key);
        self.servers.respond_to(cx, transaction, request, Status::OK, Some(dialog.tag), |w| {
            w.copy(request.message, Name::RecordRoute);
            capabilities.write_contact(w, &contact);
            w.header("Expires", seconds);
        });
    }

    pub(super) fn subscription_expired(&mut self, key: DialogKey) -> Option<(U, DialogEvent)> {
        self.end_subscription(key, "timeout");
        self.event(key, DialogEvent::StateDue)
    }

    /// Makes the next NOTIFY the last, with a reason from RFC 6665 4.1.3.
    pub fn end_subscription(&mut self, key: DialogKey, reason: &'static str) {
        if let Some(Phase::Subscribed(subscription)) = self.dialogs.get_mut(key).map(|dialog| &mut dialog.phase) {
            subscription.end_reason = Some(reason);
        }
    }

    /// Sends NOTIFY. `write` adds the body, and is not called if the subscriber is busy.
    pub fn notify(&mut self, cx: &mut Context, key: DialogKey, write: impl FnOnce(&mut Writer<'_>)) -> Notified {
        let Some(Dialog { phase: Phase::Subscribed(subscription), peer, cseq, identity, tag, .. }) =
            self.dialogs.get_mut(key)
        else {
            return Notified::Last;
        };
        let end_reason = subscription.end_reason;
        if std::mem::replace(&mut subscription.busy, true) && end_reason.is_none() {
            subscription.missed_a_change = true;
            return Notified::Busy;
        }
        *cseq += 1;
        let (contact, remaining) = (
            contact_uri(cx, *identity, peer.flow.listener, peer.is_secure()),
            (subscription.expires - cx.now).as_secs(),
        );
        let mut outgoing = peer.outgoing(tag.slot, Method::Notify);
        // An untrusted subscriber may be behind a NAT, where no TCP connection can be opened for a large NOTIFY.
        outgoing.target.tcp_if_large = peer.flow.transport == Transport::Udp && !peer.is_pinned();
        cx.counters.count(Counter::Notifications);
        self.clients.start(cx, &outgoing, RequestPurpose::Notify(key), |w| {
            peer.write_headers(w, *cseq, Method::Notify);
            self.capabilities.write_contact(w, &contact);
            w.header("Event", &subscription.event);
            match end_reason {
                Some(reason) => put!(w, "Subscription-State: terminated;reason=", reason, "\r\n"),
                None => put!(w, "Subscription-State: active;expires=", remaining, "\r\n"),
            }
            write(w);
        });
        if end_reason.is_none() {
            return Notified::Sent;
        }
        self.remove(cx, key);
        Notified::Last
    }

    /// Handles the final response to a NOTIFY. Only some failures end the subscription (4.2.2).
    pub(super) fn notified(
        &mut self,
        cx: &mut Context,
        key: DialogKey,
        response: &Response<'_>,
    ) -> Option<(U, DialogEvent)> {
        let status = response.status;
        if matches!(status.code(), 404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604) {
            return self.end(cx, key, DialogEnd::Lost);
        }
        let Dialog { phase: Phase::Subscribed(subscription), peer, .. } = self.dialogs.get_mut(key)? else {
            return None;
        };
        if status.is_success() {
            peer.refresh_target_by(cx, response);
        }
        subscription.busy = false;
        let missed = std::mem::take(&mut subscription.missed_a_change);
        subscription.needs_full_state = !status.is_success();
        self.event(key, DialogEvent::StateDue).filter(|_| missed)
    }

    /// Whether the subscriber refused the last NOTIFY, and so needs the full state instead of a partial one.
    pub fn needs_full_state(&self, key: DialogKey) -> bool {
        matches!(self.dialogs.get(key).map(|dialog| &dialog.phase), Some(Phase::Subscribed(subscription)) if subscription.needs_full_state)
    }
}
