//! The controlling MCPTT function: it owns groups and their sessions.
//!
//! The non-controlling function and the interworking function are this same code, with other kinds of leg.

mod acknowledged;
mod admission;
mod affiliation;
mod alert;
mod checkpoint;
mod chores;
mod conference;
mod constituents;
mod emergency;
mod groups;
mod inquiry;
mod inspect;
mod interworking;
mod introduction;
mod invitation;
mod join;
mod non_controlling;
mod peer;
mod private;
mod record;
mod release;
mod renegotiation;
mod session;
mod setup;
mod slot_migration;
mod suspect;
mod temporary;

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashMap;
use slotmap::{SecondaryMap, SlotMap};

use self::affiliation::Watcher;
use self::chores::Chore;
use self::conference::{Subscriber, SubscriberKey};
use self::groups::GroupState;
use self::inquiry::{Inquiry, InquiryKey};
use self::introduction::IntroductionKey;
use self::session::{Leg, Session};
use self::suspect::Suspect;
use super::info::{self, Info};
use super::record::report_refusal;
use super::{McpttSettings, Refusal, floor_request, headers, is_psi, presence};
use crate::base::{Addr, Counter, Gauges, PrehashedMap, Slot, Time};
use crate::directory::{Directory, Id};
use crate::journal::{Pending, PendingResponse};
use crate::media::{self, LegKey, MediaPlane, SessionKey};
use crate::report::{EndReason, Signal};
use crate::role::{self, Env};
use crate::sdp;
use crate::sip::agent::{Agent, Capabilities, Cause, DialogEvent, DialogKey, Received};
use crate::sip::transaction::StoredRequest;
use crate::sip::{Context, Method, Parts, Request, Response, Status, Token, Uri, no_more};
use crate::timer::{TimerId, Wheel};

static CAPABILITIES: Capabilities = Capabilities {
    role: role::CONTROLLING,
    allow: &[
        Method::Invite,
        Method::Ack,
        Method::Cancel,
        Method::Bye,
        Method::Options,
        Method::Update,
        Method::Prack,
        Method::Info,
        Method::Message,
        Method::Subscribe,
        Method::Publish,
    ],
    supported: &["timer", "100rel", "resource-priority", "recipient-list-invite"],
    accept: &[
        sdp::MEDIA_TYPE,
        info::MEDIA_TYPE,
        info::DRAFT_MEDIA_TYPE,
        floor_request::MEDIA_TYPE,
        presence::MEDIA_TYPE,
        presence::RESOURCE_LISTS_MEDIA_TYPE,
        "multipart/mixed",
    ],
    events: &["conference", "presence"],
    info_packages: [&[info::PACKAGE], &[floor_request::PACKAGE]],
    contact_params: headers::FOCUS_FEATURES,
};

/// What a dialog is for.
#[derive(Clone, Copy)]
enum Usage {
    Leg(LegKey),
    Subscription(SubscriberKey),
    Watcher(SubscriberKey),
    /// An INVITE that waits for an inquiry, and the question to one of the owners that it asks.
    Inquiry(InquiryKey),
    Question(InquiryKey, u8),
    /// The question of whose a client's subscription is.
    Introduction(IntroductionKey),
}

enum Timer {
    /// The acknowledged call set-up timer.
    Tng1(SessionKey),
    /// The in-progress emergency group call timer.
    Tng2(Id),
    /// The group call timer.
    Tng3(SessionKey),
    /// An invitation has rung too long.
    Ringing(LegKey),
    /// A group's subscribers are due its changes.
    Notify(Id),
    /// A group and a user, one of whose clients' affiliations expires.
    Affiliation(Box<(Id, Id)>),
    /// The floor has waited long enough for the constituents.
    Merging(SessionKey),
    /// The owners of the constituents have had long enough to vouch for a caller.
    Inquiry(InquiryKey),
    /// A group and a user, who has not followed the redirect to it.
    Referral(Box<(Id, Id)>),
}

/// Which of this function's identities a Request-URI is.
#[derive(Clone, Copy, Debug)]
pub enum Addressee {
    /// The public service identity. The body names the group.
    Function,
    /// A group ID, as the drafts had it.
    Group(Slot),
    Session(Token),
}

pub struct Controlling {
    settings: Arc<McpttSettings>,
    directory: Arc<Directory>,
    agent: Agent<Usage>,
    pub media: MediaPlane,
    /// Only the groups of which there is something to remember.
    groups: HashMap<Id, GroupState>,
    sessions: SecondaryMap<SessionKey, Box<Session>>,
    by_identity: PrehashedMap<SessionKey>,
    legs: SecondaryMap<LegKey, Leg>,
    subscribers: SlotMap<SubscriberKey, Subscriber>,
    watchers: SlotMap<SubscriberKey, Watcher>,
    publishing: Pending<(Id, Id)>,
    introductions: SlotMap<IntroductionKey, StoredRequest>,
    inquiries: SlotMap<InquiryKey, Inquiry>,
    /// For a group and a user whom we have vouched for, the temporary group that their next call to it is for.
    referrals: HashMap<(Id, Id), (Id, TimerId)>,
    timers: Wheel<Timer>,
    chores: VecDeque<Chore>,
    suspect: Cell<Option<Suspect>>,
}

impl Controlling {
    pub fn new(settings: Arc<McpttSettings>, directory: Arc<Directory>, media: MediaPlane) -> Controlling {
        Controlling {
            agent: Agent::new(&CAPABILITIES, settings.session_timer),
            settings,
            directory,
            media,
            groups: HashMap::new(),
            sessions: SecondaryMap::new(),
            by_identity: PrehashedMap::default(),
            legs: SecondaryMap::new(),
            subscribers: SlotMap::with_key(),
            watchers: SlotMap::with_key(),
            publishing: Pending::default(),
            introductions: SlotMap::with_key(),
            inquiries: SlotMap::with_key(),
            referrals: HashMap::new(),
            timers: Wheel::default(),
            chores: VecDeque::new(),
            suspect: Cell::new(None),
        }
    }

    /// Running calls keep the group documents that they began with.
    pub fn reconfigure(&mut self, settings: Arc<McpttSettings>, directory: Arc<Directory>) {
        if !Arc::ptr_eq(&self.directory, &directory) {
            self.review_affiliations();
        }
        (self.settings, self.directory) = (settings, directory);
    }

    pub fn committed(&mut self, cx: &mut Env, response: &PendingResponse, stored: bool) {
        self.publishing.settle(response);
        self.agent.respond(cx, response.transaction, response.status(stored), |w| response.write(w, stored));
    }

    pub fn release_all(&mut self, cx: &mut Env) {
        for session in self.sessions.keys().collect::<Vec<_>>() {
            self.release(cx, session, EndReason::Shutdown);
        }
        for inquiry in self.inquiries.keys().collect::<Vec<_>>() {
            self.give_up_inquiry(cx, inquiry);
        }
    }

    pub fn addressee(&self, cx: &Context, uri: &Uri<'_>) -> Option<Addressee> {
        if let Some(token) = cx.issuer.read(uri.user).filter(|token| token.role == role::CONTROLLING) {
            return Some(Addressee::Session(token));
        }
        if is_psi(cx, &self.settings.controlling_psi, uri) {
            return Some(Addressee::Function);
        }
        self.directory.group(&uri.address_of_record()).map(|group| Addressee::Group(group.id.slot()))
    }

    /// The slot of the group that a request to the public service identity names.
    pub fn slot_named_by(request: &Request<'_>) -> Option<Slot> {
        let parts = Parts::of(request.message).ok()?;
        if request.method == Method::Publish {
            return Some(presence::Publication::of(&parts, "client").ok()??.entity.slot());
        }
        Some(Slot::of(&Info::peek_request_uri(&parts)?))
    }

    pub fn knows_cancelled(&self, cx: &Context, cancel: &Request<'_>) -> bool {
        self.agent.knows_cancelled(cx, cancel)
    }

    /// As [`Controlling::addressee`], for the identities that the participating function gives to clients too.
    pub fn addressee_of_client(&self, cx: &Context, uri: &Uri<'_>) -> Option<Addressee> {
        let mapped = || cx.issuer.read(uri.user).map(Addressee::Session);
        self.addressee(cx, uri)
            .or_else(mapped)
            .or_else(|| is_psi(cx, &self.settings.participating_psi, uri).then_some(Addressee::Function))
    }

    /// `overloaded` says that new work should be refused.
    pub fn receive_request(&mut self, cx: &mut Env, request: &Request<'_>, overloaded: bool) {
        if request.to.tag.is_none() && !request.source.trusted && request.method != Method::Options {
            cx.counters.count(Counter::Untrusted);
            let refusal = Refusal::because(Status::FORBIDDEN, "the sender is not a trusted peer");
            report_refusal(cx, request, &refusal, false);
            return request.reply_statelessly(cx, refusal.status, |w| refusal.write(w, &self.settings.domain));
        }
        if self.agent.absorb(cx, request) {
            return;
        }
        if overloaded && request.to.tag.is_none() && self.sheds(cx, request) {
            return;
        }
        match self.agent.receive_request(cx, request) {
            Received::Handled => {}
            Received::Dialog(usage, event, parts) => self.handle(cx, usage, event, Cause::Request(request, &parts)),
            Received::Outside(parts) => {
                let outcome = match request.method {
                    Method::Invite => self.receive_invite(cx, request, &parts, None),
                    Method::Options => self.receive_options(cx, request, &parts),
                    Method::Subscribe => self.receive_subscribe(cx, request, &parts, None),
                    Method::Publish => self.receive_publish(cx, request, &parts),
                    _ => self.receive_alert(cx, request, &parts),
                };
                if let Err(refusal) = outcome {
                    self.refuse(cx, request, None, &refusal);
                }
            }
        }
    }

    /// `waiting` is the dialog of an INVITE that has one already.
    fn refuse(&mut self, cx: &mut Env, request: &Request<'_>, waiting: Option<DialogKey>, refusal: &Refusal) {
        cx.counters.add(Counter::CallsRefused, (request.method == Method::Invite).into());
        report_refusal(cx, request, refusal, true);
        let host = &self.settings.domain;
        match waiting {
            Some(dialog) => self.agent.refuse(cx, dialog, refusal.status, |w| refusal.write(w, host)),
            None => self.agent.reply(cx, request, refusal.status, |w| refusal.write(w, host)),
        }
    }

    pub fn receive_response(&mut self, cx: &mut Env, branch: Token, response: &Response<'_>) {
        if let Some((usage, event)) = self.agent.receive_response(cx, branch, response) {
            self.handle(cx, usage, event, Cause::Response(response));
        }
    }

    pub fn undeliverable(&mut self, cx: &mut Env, branch: Token, method: Method) {
        if let Some((usage, event)) = self.agent.undeliverable(cx, branch, method) {
            self.handle(cx, usage, event, Cause::Timer);
        }
    }

    fn handle(&mut self, cx: &mut Env, usage: Usage, event: DialogEvent, cause: Cause<'_, '_>) {
        self.clear_suspect();
        let leg = match usage {
            Usage::Subscription(subscriber) => return self.handle_subscription(cx, subscriber, event),
            Usage::Watcher(watcher) => return self.handle_watcher(cx, watcher, event),
            Usage::Introduction(key) => return self.introduced(cx, key, cause.response()),
            Usage::Question(inquiry, index) => return self.inquiry_answered(cx, inquiry, index, cause.response()),
            Usage::Inquiry(inquiry) => {
                match (event, cause) {
                    (DialogEvent::Ended(_), _) => _ = self.end_inquiry(inquiry),
                    (_, Cause::Request(request, _)) => self.agent.reply(cx, request, Status::FORBIDDEN, no_more),
                    _ => {}
                }
                return;
            }
            Usage::Leg(leg) if self.session_of(leg).is_some() => leg,
            Usage::Leg(leg) => {
                // Its session has ended, and its turn to be released had not come yet.
                self.drop_leg(cx, leg);
                if let (DialogEvent::Request, Cause::Request(request, _)) = (event, cause) {
                    self.agent.reply(cx, request, Status::DOES_NOT_EXIST, no_more);
                }
                return;
            }
        };
        self.sessions[self.legs[leg].session].seat_changed(cx, self.legs[leg].seat);
        self.note_event(cx, leg, event, cause);
        match (event, cause) {
            (DialogEvent::Progress, Cause::Response(response)) => self.member_progressed(cx, leg, response),
            (DialogEvent::Answered, Cause::Response(response)) => self.member_answered(cx, leg, response),
            (DialogEvent::Refused(_), Cause::Response(response)) => self.invitation_failed(cx, leg, Some(response)),
            (DialogEvent::Refused(_), _) => self.invitation_failed(cx, leg, None),
            (DialogEvent::NoResponseYet, _) => _ = self.try_next_hop(cx, leg),
            (DialogEvent::Offer, Cause::Request(request, parts)) => self.receive_offer(cx, leg, request, parts),
            (DialogEvent::Acknowledged, Cause::Request(request, parts)) => self.acknowledged(cx, leg, request, parts),
            (DialogEvent::Renegotiated(_), Cause::Response(response)) if self.legs[leg].is_resuming => {
                self.resumed(cx, leg, response)
            }
            (DialogEvent::Renegotiated(_), Cause::Response(response)) => self.renegotiated(cx, leg, response),
            (DialogEvent::ReinviteDue, _) => self.reinvite(cx, leg),
            (DialogEvent::Request, Cause::Request(request, parts))
                if matches!(request.method, Method::Info | Method::Message) =>
            {
                match self.take_floor_request(cx, leg, parts) {
                    Ok(()) => self.agent.reply(cx, request, Status::OK, no_more),
                    Err(refusal) => self.refuse(cx, request, None, &refusal),
                }
            }
            (DialogEvent::Request, Cause::Request(request, _)) => {
                self.agent.reply(cx, request, Status::FORBIDDEN, no_more)
            }
            (DialogEvent::Ended(ending), _) => self.participant_left(cx, leg, ending),
            _ => {}
        }
    }

    pub fn receive_media(&mut self, cx: &mut Env, socket: media::Socket, from: Addr, packet: &[u8]) {
        self.suspect.set(Some(Suspect::Sender(socket, from)));
        self.media.receive(cx, socket, from, packet);
        self.handle_media_events(cx);
    }

    fn handle_media_events(&mut self, cx: &mut Env) {
        while let Some(event) = self.media.poll_event() {
            match event {
                media::MediaEvent::Inactive(session) => self.release(cx, session, EndReason::Inactive),
                media::MediaEvent::Granted(leg) => self.note_leg(cx, leg, Signal::FloorGranted, None),
                media::MediaEvent::Drained(session) => self.release_if_deserted(cx, session),
                media::MediaEvent::Moved(leg, addr) => self.move_leg(cx, leg, addr),
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        if !self.chores.is_empty() || self.media.has_events() {
            return Some(Time::ZERO);
        }
        Time::earliest([self.timers.next_deadline(), self.agent.next_deadline(), self.media.next_deadline()])
    }

    pub fn handle_timeout(&mut self, cx: &mut Env) {
        while let Some(timer) = self.timers.pop(cx.now) {
            self.clear_suspect();
            match timer {
                Timer::Tng1(session) => self.tng1_expired(cx, session),
                Timer::Tng2(group) => self.tng2_expired(cx, &group),
                Timer::Tng3(session) => self.release(cx, session, EndReason::TooLong),
                Timer::Ringing(leg) => {
                    self.note_leg(cx, leg, Signal::RangOut, None);
                    self.member_absent(cx, leg, None);
                }
                Timer::Notify(group) => self.notify_changes(cx, &group),
                Timer::Affiliation(pair) => self.change_standing(cx, &pair.0, &pair.1, |_| {}),
                Timer::Merging(session) => self.end_merging(cx, session),
                Timer::Inquiry(inquiry) => self.give_up_inquiry(cx, inquiry),
                Timer::Referral(caller) => _ = self.referrals.remove(&*caller),
            }
        }
        while let Some((usage, event)) = self.agent.poll_timeout(cx) {
            self.handle(cx, usage, event, Cause::Timer);
        }
        self.clear_suspect();
        self.media.handle_timeout(cx);
        self.handle_media_events(cx);
        self.clear_suspect();
        self.do_chores(cx);
        self.clear_suspect();
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        gauges.sessions += self.sessions.len();
        gauges.legs += self.legs.len();
        gauges.timers += self.timers.len() + self.media.timers();
        self.agent.add_gauges(gauges);
    }
}
