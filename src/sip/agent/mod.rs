//! The user agent core (RFC 3261 sections 8 and 12 to 15).
//!
//! An [`Agent`] runs the dialogs of one role and resolves SIP's race conditions itself, so that the role sees only
//! [`DialogEvent`]s. Once the role has hung up, or been told that a dialog ended, it gets no more events for it, and
//! the agent completes any remaining transactions alone.

mod checkpoint;
mod dialog;
mod notifier;
mod session_timer;
mod uac;
mod uas;

use std::collections::VecDeque;

use slotmap::{SlotMap, new_key_type};

pub use self::checkpoint::{SavedDialog, SavedFlow};
use self::dialog::RemoteParty;
pub use self::notifier::Notified;
use self::notifier::Subscription;
use self::session_timer::SessionTimer;
pub use self::session_timer::{SessionLimits, interval_demanded_by};
pub use self::uac::Addressing;
pub use self::uas::Received;
use super::transaction::{ClientKey, ClientTransactions, ServerKey, ServerTransactions, TransactionUser};
use super::{Context, Flow, Method, Parts, Request, Response, Role, Status, Token, no_more};
use crate::base::{Gauges, PrehashedMap, Time};
use crate::timer::{TimerId, Wheel};

new_key_type! {
    pub struct DialogKey;
    struct StandaloneKey;
}

pub const RECV_INFO: &str = "Recv-Info";

/// What a role supports, as advertised to its peers and enforced on their requests.
pub struct Capabilities {
    pub role: Role,
    /// The methods for Allow, in or out of a dialog.
    pub allow: &'static [Method],
    /// The option tags for Supported.
    pub supported: &'static [&'static str],
    /// The media types for Accept.
    pub accept: &'static [&'static str],
    /// The event packages for Allow-Events.
    pub events: &'static [&'static str],
    /// INFO packages (RFC 6086): those listed in Recv-Info, then those that are accepted without being listed.
    pub info_packages: [&'static [&'static str]; 2],
    /// Feature tags for Contact, each preceded by a semicolon.
    pub contact_params: &'static str,
}

/// What the agent tells the role about a dialog. The message that caused it, if any, is the [`Cause`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DialogEvent {
    /// A 100 to our INVITE: the next hop has it.
    Trying,
    /// A provisional response to our INVITE. The agent has sent PRACK if it was reliable.
    Progress,
    /// The first 2xx to our INVITE. The agent has sent the ACK.
    Answered,
    /// Our INVITE failed with this status, or with `None` after a timeout or transport error. The dialog is gone.
    Refused(Option<Status>),
    /// Our INVITE has had no response within its `failover_timeout`. The transaction goes on.
    NoResponseYet,
    /// A re-INVITE, or an UPDATE with a body. Call [`Agent::accept`] or [`Agent::refuse`].
    Offer,
    /// The ACK of our 2xx.
    Acknowledged,
    /// The final response to our re-INVITE, other than 491.
    Renegotiated(Status),
    /// Send a re-INVITE: the wait after a 491 is over, or the session needs refreshing.
    ReinviteDue,
    /// Another request within the dialog. Call [`Agent::reply`].
    Request,
    /// A subscriber needs the full state. Call [`Agent::notify`].
    StateDue,
    /// A request sent by [`Agent::request_outside_dialog`] has had its final response, or has failed without one.
    Responded,
    /// The dialog is gone.
    Ended(DialogEnd),
}

/// The message behind an event, for the events that need to read it.
#[derive(Clone, Copy)]
pub enum Cause<'a, 'm> {
    Request(&'a Request<'a>, &'a Parts<'m>),
    Response(&'a Response<'a>),
    Timer,
}

impl<'a> Cause<'a, '_> {
    pub fn response(self) -> Option<&'a Response<'a>> {
        if let Cause::Response(response) = self { Some(response) } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DialogEnd {
    /// The peer cancelled its INVITE.
    Cancelled,
    Bye,
    /// Our 2xx was never acknowledged.
    NoAck,
    /// The session was not refreshed in time (RFC 4028 section 10).
    Expired,
    /// A request of ours got 481, 408 or no response (RFC 3261 12.2.1.2).
    Lost,
}

#[derive(Debug)]
enum Phase {
    /// Our INVITE has no final response yet.
    Inviting(ClientKey),
    /// The peer's INVITE has no final response.
    Invited,
    Confirmed,
    /// We have sent BYE, and await its response.
    Closing,
    /// The dialog is a subscription, in which we are the notifier.
    Subscribed(Box<Subscription>),
}

/// The reliable provisional responses (RFC 3262) that our latest INVITE has had.
#[derive(Default)]
struct ReliableResponses {
    /// For the first INVITE: the peer ID and last RSeq of each early dialog.
    early: Vec<(u64, u32)>,
    /// For a re-INVITE: the first and last RSeq.
    reinvite: Option<(u32, u32)>,
}

struct Dialog<U> {
    /// The role's handle for the dialog. `None` once the role has hung up.
    user: Option<U>,
    phase: Phase,
    /// Our tag.
    tag: Token,
    /// The user part of our Contact.
    identity: Token,
    /// The last CSeq we used.
    cseq: u32,
    peer: RemoteParty,
    /// Whether we chose the Call-ID, which decides how long we wait after a 491 (14.1).
    is_caller: bool,
    /// The INVITE or UPDATE that the role has yet to answer.
    offered: Option<ServerKey>,
    /// Our 2xx that awaits its ACK, and that ACK's CSeq.
    unacknowledged: Option<(ServerKey, u32)>,
    /// Whether a re-INVITE of ours awaits its final response.
    reinviting: bool,
    /// Boxed, since few peers send any.
    reliable: Option<Box<ReliableResponses>>,
    glare_timer: Option<TimerId>,
    session: SessionTimer,
}

/// Why we sent a request.
#[derive(Clone, Copy)]
enum RequestPurpose {
    Invite(DialogKey),
    Reinvite(DialogKey),
    /// An UPDATE that refreshes the session.
    Refresh(DialogKey),
    Bye(DialogKey),
    Notify(DialogKey),
    InDialog(DialogKey),
    /// A request outside any dialog, whose response the role waits for.
    Standalone(StandaloneKey),
    /// Nobody waits for the response.
    Unattended,
}

/// What is kept of an INVITE transaction of ours, to acknowledge a 2xx that comes after its final response.
#[derive(Clone, Copy, PartialEq)]
struct AcceptedInvite {
    flow: Flow,
    is_initial: bool,
}

impl TransactionUser for RequestPurpose {
    type Retained = AcceptedInvite;

    fn retained(&self, flow: Flow) -> AcceptedInvite {
        AcceptedInvite { flow, is_initial: matches!(self, RequestPurpose::Invite(_)) }
    }
}

#[derive(Clone, Copy)]
enum DialogTimer {
    /// The wait after a 491 (RFC 3261 14.1).
    Glare(DialogKey),
    /// Half the session interval, when we are the refresher.
    Refresh(DialogKey),
    /// The end of the session interval.
    Expiry(DialogKey),
    /// The end of a subscription.
    SubscriptionExpiry(DialogKey),
}

/// The dialogs and transactions of one role. `U` is the role's handle for a dialog, which comes back with each event.
pub struct Agent<U> {
    capabilities: &'static Capabilities,
    limits: SessionLimits,
    servers: ServerTransactions<DialogKey>,
    clients: ClientTransactions<RequestPurpose>,
    dialogs: SlotMap<DialogKey, Dialog<U>>,
    by_tag: PrehashedMap<DialogKey>,
    /// How many of the dialogs are subscriptions.
    subscriptions: usize,
    standalone: SlotMap<StandaloneKey, U>,
    /// Requests that were not sent because their next hop is overloaded, and whose users have yet to be told.
    held_back: VecDeque<RequestPurpose>,
    timers: Wheel<DialogTimer>,
}

impl<U: Copy> Agent<U> {
    pub fn new(capabilities: &'static Capabilities, limits: SessionLimits) -> Agent<U> {
        Agent {
            capabilities,
            limits,
            servers: ServerTransactions::new(capabilities.role),
            clients: ClientTransactions::new(capabilities.role, None),
            dialogs: SlotMap::with_key(),
            by_tag: PrehashedMap::default(),
            subscriptions: 0,
            standalone: SlotMap::with_key(),
            held_back: VecDeque::new(),
            timers: Wheel::default(),
        }
    }

    pub fn send_held(&mut self, cx: &mut Context, branch: Token) {
        self.clients.send_held(cx, branch);
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        gauges.dialogs += self.dialogs.len();
        gauges.subscriptions += self.subscriptions;
        gauges.timers += self.timers.len();
        self.servers.add_gauges(gauges);
        self.clients.add_gauges(gauges);
    }

    pub fn next_deadline(&self) -> Option<Time> {
        if !self.held_back.is_empty() {
            return Some(Time::ZERO);
        }
        Time::earliest([self.timers.next_deadline(), self.servers.next_deadline(), self.clients.next_deadline()])
    }

    /// Runs the timers that are due. Call again until `None`.
    pub fn poll_timeout(&mut self, cx: &mut Context) -> Option<(U, DialogEvent)> {
        loop {
            let event = if let Some(purpose) = self.held_back.pop_front() {
                self.fail_held_back(cx, purpose)
            } else if let Some((purpose, failure)) = self.clients.poll_timeout(cx) {
                self.request_failed(cx, purpose, failure)
            } else if let Some(key) = self.servers.poll_timeout(cx) {
                self.dialogs
                    .get_mut(key)
                    .and_then(|dialog| dialog.unacknowledged.take())
                    .and_then(|_| self.end(cx, key, DialogEnd::NoAck))
            } else {
                match self.timers.pop(cx.now)? {
                    DialogTimer::Glare(key) => {
                        self.dialogs[key].glare_timer.take().and_then(|_| self.event(key, DialogEvent::ReinviteDue))
                    }
                    DialogTimer::Refresh(key) => self.refresh_session(cx, key),
                    DialogTimer::Expiry(key) => self.end(cx, key, DialogEnd::Expired),
                    DialogTimer::SubscriptionExpiry(key) => self.subscription_expired(key),
                }
            };
            if event.is_some() {
                return event;
            }
        }
    }

    /// Ends a dialog in whatever way its state calls for: CANCEL, a failure response or BYE.
    pub fn hang_up(&mut self, cx: &mut Context, key: DialogKey) {
        let Some(dialog) = self.dialogs.get_mut(key) else { return };
        dialog.user = None;
        self.timers.clear(&mut dialog.glare_timer);
        self.timers.clear(&mut dialog.session.timer);
        if let Some(offered) = dialog.offered.take() {
            self.servers.respond(cx, offered, Status::REQUEST_TERMINATED, None, no_more);
        }
        match dialog.phase {
            Phase::Inviting(invite) => self.clients.cancel(cx, invite),
            Phase::Invited | Phase::Subscribed(_) => self.remove(cx, key),
            // BYE must wait for the ACK of our 2xx (section 15). `stop_retransmitting` then calls here again.
            Phase::Confirmed if dialog.unacknowledged.is_some() => {}
            Phase::Confirmed => {
                dialog.phase = Phase::Closing;
                self.send_in_dialog(cx, key, Method::Bye, RequestPurpose::Bye(key), no_more);
            }
            Phase::Closing => {}
        }
    }

    /// Hangs up on the agent's own initiative, and returns the event that tells the role.
    fn end(&mut self, cx: &mut Context, key: DialogKey, reason: DialogEnd) -> Option<(U, DialogEvent)> {
        let event = self.event(key, DialogEvent::Ended(reason));
        self.hang_up(cx, key);
        event
    }

    fn event(&self, key: DialogKey, event: DialogEvent) -> Option<(U, DialogEvent)> {
        Some((self.dialogs.get(key)?.user?, event))
    }

    fn insert(&mut self, dialog: Dialog<U>) -> DialogKey {
        let tag = dialog.tag.secret;
        self.subscriptions += usize::from(matches!(dialog.phase, Phase::Subscribed(_)));
        let key = self.dialogs.insert(dialog);
        self.by_tag.insert(tag, key);
        key
    }

    fn remove(&mut self, cx: &mut Context, key: DialogKey) {
        let Some(mut dialog) = self.dialogs.remove(key) else { return };
        self.by_tag.remove(&dialog.tag.secret);
        self.subscriptions -= usize::from(matches!(dialog.phase, Phase::Subscribed(_)));
        self.timers.clear(&mut dialog.glare_timer);
        self.timers.clear(&mut dialog.session.timer);
        if let Some(offered) = dialog.offered {
            self.servers.respond(cx, offered, Status::REQUEST_TERMINATED, None, no_more);
        }
        if let Some((accepted, _)) = dialog.unacknowledged {
            self.servers.acknowledged(cx, accepted);
        }
    }

    fn find(&self, cx: &Context, our_tag: Option<&[u8]>) -> Option<DialogKey> {
        self.by_tag.get(&cx.issuer.read(our_tag?)?.secret).copied()
    }
}

impl<U> Dialog<U> {
    fn new(user: U, phase: Phase, tag: Token, identity: Token, peer: RemoteParty) -> Dialog<U> {
        Dialog {
            user: Some(user),
            is_caller: matches!(phase, Phase::Inviting(..)),
            phase,
            tag,
            identity,
            cseq: 1,
            peer,
            offered: None,
            unacknowledged: None,
            reinviting: false,
            reliable: None,
            glare_timer: None,
            session: SessionTimer::default(),
        }
    }
}
