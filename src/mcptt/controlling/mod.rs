//! The controlling MCPTT function: it owns groups and their sessions. The non-controlling function and the
//! interworking function are this same code, with other kinds of leg.
//!
//! This file only passes each input to the part that it concerns. Each part keeps its own state and timers:
//!
//! | Part | Holds |
//! |---|---|
//! | [`call`] | Sessions and their legs |
//! | [`affiliation`] | Which users are affiliated to which groups |
//! | [`emergency`] | Each group's emergency or imminent peril state, and its alerts |
//! | [`conference`] | Subscriptions to who is in a group's call |
//! | [`regrouping`] | Callers of temporary groups who are being authorised by another server |

mod addressee;
mod affiliation;
mod call;
mod conference;
mod emergency;
mod fan_out;
mod interworking;
mod operator;
mod peer;
mod policy;
mod regrouping;
mod slot_migration;

use std::collections::VecDeque;
use std::sync::Arc;

use self::addressee::group_named;
pub use self::addressee::{Addressee, slot_named_by};
use self::affiliation::{Affiliations, WatcherKey};
use self::call::{CallEnv, Calls};
pub use self::conference::is_conference_subscribe;
use self::conference::{Conferences, IdentityQueryKey, SubscriberKey};
use self::emergency::Emergencies;
use self::fan_out::FanOutJob;
pub use self::operator::Operator;
use self::policy::Policy;
use self::regrouping::{InquiryKey, Regrouping};
use super::info::{self, Info};
use super::participating::Requester;
use super::record::report_refusal;
use super::{McpttSettings, Refusal, floor_request, headers, presence};
use crate::base::{Addr, Counter, Gauges, Time};
use crate::directory::{Directory, Id};
use crate::journal::{self, Checkpoint, CheckpointKey, PendingResponse};
use crate::media::{LegKey, MediaEvent, MediaPlane, Socket};
use crate::report::EndReason;
use crate::role::{self, Env};
use crate::sdp;
use crate::sip::agent::{Agent, Capabilities, Cause, DialogEvent, DialogKey, Received};
use crate::sip::{Context, Method, Parts, Request, Response, Status, Token, Uri};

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

/// What a dialog, or a request of ours outside one, is for.
#[derive(Clone, Copy)]
enum ControllingUsage {
    Leg(LegKey),
    /// A subscription to conference state.
    Subscriber(SubscriberKey),
    /// A subscription to a user's affiliation.
    Watcher(WatcherKey),
    /// An INVITE that waits while its caller is authorised elsewhere.
    WaitingInvite(InquiryKey),
    /// The OPTIONS to one of the servers that may authorise that caller.
    Inquiry(InquiryKey, u8),
    /// The OPTIONS that asks our participating function for the user behind a SUBSCRIBE.
    IdentityQuery(IdentityQueryKey),
}

type ControllingAgent = Agent<ControllingUsage>;

pub struct Controlling {
    policy: Policy,
    agent: ControllingAgent,
    calls: Calls,
    affiliations: Affiliations,
    emergencies: Emergencies,
    conferences: Conferences,
    regrouping: Regrouping,
    /// Those that their first slice did not finish.
    jobs: VecDeque<FanOutJob>,
}

impl Controlling {
    pub fn new(settings: Arc<McpttSettings>, directory: Arc<Directory>) -> Controlling {
        Controlling {
            agent: Agent::new(&CAPABILITIES, settings.session_timer),
            policy: Policy { settings, directory },
            calls: Calls::default(),
            affiliations: Affiliations::default(),
            emergencies: Emergencies::default(),
            conferences: Conferences::default(),
            regrouping: Regrouping::default(),
            jobs: VecDeque::new(),
        }
    }

    /// The calls, and all else that call control acts on.
    #[inline]
    fn call_control<'a>(&'a mut self, env: &'a mut Env, media: &'a mut MediaPlane) -> (&'a mut Calls, CallEnv<'a>) {
        let Controlling { policy, agent, calls, affiliations, emergencies, conferences, regrouping, jobs } = self;
        (calls, CallEnv { env, media, policy, agent, affiliations, emergencies, conferences, regrouping, jobs })
    }

    /// Running calls keep the group documents that they began with.
    pub fn reconfigure(&mut self, settings: Arc<McpttSettings>, directory: Arc<Directory>) {
        let groups: Vec<Id> = match directory.groups_changed_since(&self.policy.directory) {
            Some(changed) => changed.into_iter().filter(|group| self.affiliations.has_group(group)).collect(),
            None => {
                // A review of all groups covers those that are still queued.
                self.jobs.retain(|job| !matches!(job, FanOutJob::ReviewAffiliations(_)));
                self.affiliations.groups().cloned().collect()
            }
        };
        self.jobs.extend((!groups.is_empty()).then_some(FanOutJob::ReviewAffiliations(groups)));
        self.policy = Policy { settings, directory };
    }

    pub fn addressee(&self, cx: &Context, uri: &Uri<'_>) -> Option<Addressee> {
        self.policy.addressee(cx, uri)
    }

    pub fn has_invite_for(&self, cx: &Context, cancel: &Request<'_>) -> bool {
        self.agent.has_invite_for(cx, cancel)
    }

    /// `overloaded` says that new work should be refused.
    pub fn receive_request(&mut self, cx: &mut Env, media: &mut MediaPlane, request: &Request<'_>, overloaded: bool) {
        if request.to.tag.is_none() && !request.source.trusted && request.method != Method::Options {
            cx.counters.count(Counter::Untrusted);
            let refusal = Refusal::because(Status::FORBIDDEN, "the sender is not a trusted peer");
            report_refusal(cx, request, &refusal, false);
            return request.reply_statelessly(cx, refusal.status, |w| refusal.write(w, &self.policy.settings.domain));
        }
        if self.agent.absorb(cx, request) || (overloaded && request.to.tag.is_none() && self.sheds(cx, request)) {
            return;
        }
        match self.agent.receive_request(cx, request) {
            Received::Handled => {}
            Received::Dialog(usage, event, parts) => {
                self.handle(cx, media, usage, event, Cause::Request(request, &parts))
            }
            Received::Outside(parts) => {
                if let Err(refusal) = self.serve(cx, media, request, &parts) {
                    refuse(cx, &self.policy, &mut self.agent, request, None, &refusal);
                }
            }
        }
    }

    /// 10.1.1.4.2 step 1: refuses new work under overload, unless it is an authorised emergency or imminent peril
    /// call (note 1). Returns whether it did.
    fn sheds(&mut self, cx: &mut Env, request: &Request<'_>) -> bool {
        let is_new_work = matches!(request.method, Method::Invite | Method::Subscribe | Method::Publish);
        if !is_new_work || call::is_authorised_urgent(cx, &self.policy, &self.calls, request) {
            return false;
        }
        cx.counters.count(Counter::Overloaded);
        let refusal = Refusal::lack_of_resources(cx, request);
        report_refusal(cx, request, &refusal, false);
        request.reply_statelessly(cx, refusal.status, |w| refusal.write(w, &self.policy.settings.domain));
        true
    }

    /// Takes a new request outside any dialog.
    fn serve(
        &mut self,
        cx: &mut Env,
        media: &mut MediaPlane,
        request: &Request<'_>,
        parts: &Parts<'_>,
    ) -> Result<(), Refusal> {
        let (calls, mut cx) = self.call_control(cx, media);
        match request.method {
            Method::Invite => calls.receive_invite(&mut cx, request, parts, None),
            Method::Message => calls.receive_alert(&mut cx, request, parts),
            Method::Publish => cx.affiliations.receive_publish(cx.env, cx.policy, cx.agent, request, parts),
            Method::Options => {
                let referral =
                    regrouping::answer_inquiry(cx.env, cx.policy, cx.agent, cx.affiliations, calls, request, parts)?;
                referral.into_iter().for_each(|referral| cx.regrouping.expect(cx.env.now, referral));
                Ok(())
            }
            _ if presence::is_event(request.message, "presence") => {
                let info = Info::of(parts)?;
                let group = group_named(cx.env, cx.policy, calls, request, &info).cloned();
                cx.affiliations.receive_subscribe(cx.env, cx.agent, request, &info, group)
            }
            _ if presence::is_event(request.message, "conference") => {
                let subscription = conference::authorise(cx.env, cx.policy, calls, request, parts, None)?;
                cx.conferences.subscribe(cx.env, cx.policy, cx.agent, calls, request, subscription)
            }
            _ => Err(Refusal::bad_event("conference, presence")),
        }
    }

    /// Takes a client's SUBSCRIBE to conference state, which is addressed to the participating function. `identify`
    /// has that function name the client's user, or else answer the request.
    pub fn receive_client_subscribe(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        overloaded: bool,
        identify: impl FnOnce(&mut Env) -> Option<Requester>,
    ) {
        if self.agent.absorb(cx, request) || (overloaded && self.sheds(cx, request)) {
            return;
        }
        let Controlling { policy, agent, calls, conferences, .. } = self;
        let outcome = match identify(cx) {
            Some(Requester::User(user)) => match agent.receive_request(cx, request) {
                Received::Outside(parts) => conference::authorise(cx, policy, calls, request, &parts, Some(&user))
                    .and_then(|subscription| conferences.subscribe(cx, policy, agent, calls, request, subscription)),
                _ => Ok(()),
            },
            Some(Requester::Identity(identity)) => conferences.query_identity(cx, policy, agent, request, &identity),
            None => Ok(()),
        };
        if let Err(refusal) = outcome {
            refuse(cx, policy, agent, request, None, &refusal);
        }
    }

    pub fn receive_response(&mut self, cx: &mut Env, media: &mut MediaPlane, branch: Token, response: &Response<'_>) {
        if let Some((usage, event)) = self.agent.receive_response(cx, branch, response) {
            self.handle(cx, media, usage, event, Cause::Response(response));
        }
    }

    pub fn send_held(&mut self, cx: &mut Context, branch: Token) {
        self.agent.send_held(cx, branch);
    }

    pub fn undeliverable(&mut self, cx: &mut Env, media: &mut MediaPlane, branch: Token, method: Method) {
        if let Some((usage, event)) = self.agent.undeliverable(cx, branch, method) {
            self.handle(cx, media, usage, event, Cause::Timer);
        }
    }

    /// Passes an event of the user agent to the part that uses the dialog.
    fn handle(
        &mut self,
        env: &mut Env,
        media: &mut MediaPlane,
        usage: ControllingUsage,
        event: DialogEvent,
        cause: Cause<'_, '_>,
    ) {
        self.calls.clear_current();
        let (calls, mut cx) = self.call_control(env, media);
        match usage {
            ControllingUsage::Leg(leg) => calls.handle_leg(&mut cx, leg, event, cause),
            ControllingUsage::Subscriber(key) => cx.conferences.handle(cx.env, cx.policy, cx.agent, calls, key, event),
            ControllingUsage::Watcher(key) => cx.affiliations.handle_watcher(cx.env, cx.agent, key, event),
            ControllingUsage::WaitingInvite(key) => cx.regrouping.handle_waiting(cx.env, cx.agent, key, event, cause),
            ControllingUsage::Inquiry(key, index) => {
                let authorised =
                    cx.regrouping.inquiry_answered(cx.env, cx.policy, cx.agent, key, index, cause.response());
                authorised.into_iter().for_each(|(invite, resumed)| calls.resume_invite(&mut cx, &invite, resumed));
            }
            ControllingUsage::IdentityQuery(key) => {
                if let Some((subscribe, user)) =
                    cx.conferences.identity_answered(cx.env, cx.policy, key, cause.response())
                {
                    subscribe.read(|request| {
                        self.receive_client_subscribe(env, request, false, |_| Some(Requester::User(user)))
                    });
                }
            }
        }
    }

    pub fn handle_media_event(&mut self, cx: &mut Env, media: &mut MediaPlane, event: MediaEvent) {
        let (calls, mut cx) = self.call_control(cx, media);
        calls.handle_media_event(&mut cx, event);
    }

    pub fn next_deadline(&self) -> Option<Time> {
        Time::earliest([
            self.agent.next_deadline(),
            self.calls.next_deadline(),
            self.affiliations.next_deadline(),
            self.emergencies.next_deadline(),
            self.conferences.next_deadline(),
            self.regrouping.next_deadline(),
        ])
    }

    pub fn handle_timeout(&mut self, env: &mut Env, media: &mut MediaPlane) {
        let (calls, mut cx) = self.call_control(env, media);
        calls.handle_timeout(&mut cx);
        while let Some(group) = cx.emergencies.poll_tng2(cx.env.now) {
            calls.clear_current();
            calls.tng2_expired(&mut cx, &group);
        }
        while let Some(change) = cx.affiliations.poll_timeout(cx.env, cx.policy, cx.agent) {
            calls.clear_current();
            calls.affiliation_changed(&mut cx, &change);
        }
        calls.clear_current();
        while let Some(job) = cx.conferences.poll_timeout(cx.env, cx.policy, calls) {
            job.start(calls, &mut cx);
        }
        cx.regrouping.handle_timeout(cx.env, cx.policy, cx.agent);
        while let Some((usage, event)) = self.agent.poll_timeout(env) {
            self.handle(env, media, usage, event, Cause::Timer);
        }
        self.calls.clear_current();
    }

    #[inline]
    pub fn has_fan_out(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// Does one slice of the job that has waited longest.
    pub fn continue_fan_out(&mut self, cx: &mut Env, media: &mut MediaPlane) {
        if let Some(job) = self.jobs.pop_front() {
            let (calls, mut cx) = self.call_control(cx, media);
            calls.clear_current();
            job.start(calls, &mut cx);
            calls.clear_current();
        }
    }

    pub fn apply_affiliation(&mut self, cx: &mut Env, media: &mut MediaPlane, affiliation: &journal::Affiliation) {
        let (calls, mut cx) = self.call_control(cx, media);
        if let Some(change) = cx.affiliations.apply(cx.env, cx.policy, cx.agent, affiliation) {
            calls.affiliation_changed(&mut cx, &change);
        }
    }

    pub fn restore_emergency(&mut self, emergency: &journal::Emergency) {
        self.emergencies.restore(emergency);
    }

    /// Answers a PUBLISH whose changes have reached the disk, or have failed to.
    pub fn committed(&mut self, cx: &mut Env, response: &PendingResponse, stored: bool) {
        self.affiliations.committed(cx, &mut self.agent, response, stored);
    }

    /// The state of one page of a session. `None` if nobody is on that page, or the session has ended.
    pub fn save(&self, key: CheckpointKey) -> Option<Vec<u8>> {
        self.calls.save(&self.agent, &self.emergencies, key)
    }

    pub fn restore(&mut self, cx: &mut Env, media: &mut MediaPlane, identity: Token, checkpoint: &Checkpoint) {
        let (calls, mut cx) = self.call_control(cx, media);
        calls.restore(&mut cx, identity, checkpoint);
    }

    /// Ends every call, as the server stops.
    pub fn release_all(&mut self, cx: &mut Env, media: &mut MediaPlane) {
        let (calls, mut cx) = self.call_control(cx, media);
        for session in calls.sessions.keys().collect::<Vec<_>>() {
            calls.release(&mut cx, session, EndReason::Shutdown);
        }
        cx.regrouping.give_up_inquiries(cx.env, cx.policy, cx.agent, &|_| true);
    }

    /// Forgets which call the last input was for. See [`Controlling::end_current_call`].
    #[inline]
    pub fn clear_current_call(&self) {
        self.calls.clear_current();
    }

    /// Notes that the input in hand is a media packet from this address.
    #[inline]
    pub fn note_media_source(&self, socket: Socket, from: Addr) {
        self.calls.set_current_sender(socket, from);
    }

    /// Ends the call that the input in hand was for, after a panic has left its state in doubt.
    pub fn end_current_call(&mut self, cx: &mut Env, media: &mut MediaPlane) {
        let (calls, mut cx) = self.call_control(cx, media);
        calls.end_current(&mut cx);
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        self.calls.add_gauges(gauges);
        self.agent.add_gauges(gauges);
        gauges.timers += self.affiliations.timers()
            + self.emergencies.timers()
            + self.conferences.timers()
            + self.regrouping.timers();
    }
}

/// Answers a request with a refusal, and reports it. `waiting` is the dialog of an INVITE that has had its 100.
fn refuse(
    cx: &mut Env,
    policy: &Policy,
    agent: &mut ControllingAgent,
    request: &Request<'_>,
    waiting: Option<DialogKey>,
    refusal: &Refusal,
) {
    cx.counters.add(Counter::CallsRefused, (request.method == Method::Invite).into());
    report_refusal(cx, request, refusal, true);
    let host = &policy.settings.domain;
    match waiting {
        Some(dialog) => agent.refuse(cx, dialog, refusal.status, |w| refusal.write(w, host)),
        None => agent.reply(cx, request, refusal.status, |w| refusal.write(w, host)),
    }
}
