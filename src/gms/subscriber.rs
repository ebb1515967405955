//! Subscriptions to the xcap-diff event package (RFC 5875, RFC 6665 4.1), with no I/O and no clock.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::GmsSettings;
use super::backoff::Backoff;
use super::bodies::{self, DocumentStatus, RESOURCE_LISTS, XCAP_DIFF};
use super::dialog::{NotifyOrder, SubscriberDialog};
use crate::base::{Addr, Sink, Slot, Time, put, text};
use crate::role;
use crate::sip::transaction::{
    ClientTransactions, Outgoing, RequestMatch, ResponseMatch, ServerTransactions, TransactionUser,
};
use crate::sip::{
    Context, Envelope, Flow, Listener, Listeners, MAGIC_COOKIE, Message, Method, Name, Outbox, Params, Parts, Request,
    Response, Source, StartLine, Status, Target, Transport, no_more, refuse_malformed,
};

/// This many groups keep a SUBSCRIBE and its first NOTIFY well within 64 KiB.
const GROUPS_PER_SUBSCRIPTION: usize = 100;
/// The interval between the first SUBSCRIBEs, when a long list of groups needs several.
const STAGGER: Duration = Duration::from_millis(20);
/// A subscription that has lasted this long was a success, and the back-off starts again.
const SETTLED: Duration = Duration::from_secs(30);
/// The cap on a notifier's `Retry-After` or `Min-Expires`, in seconds.
const MAX_REQUESTED_SECONDS: u32 = 86_400;
const PACKAGE: &str = "xcap-diff";

pub enum SubscriberEvent {
    /// A new subscription to this many groups is active.
    Subscribed(usize),
    Lost {
        cause: String,
        retry_in: Duration,
    },
    /// A NOTIFY's body could not be read, so all its groups are treated as unlisted and fetched again.
    Unreadable(String),
    Notified(BTreeMap<usize, DocumentStatus>),
}

/// Names a SUBSCRIBE that awaits its response.
#[derive(Clone, Copy, PartialEq, Eq)]
struct SubscribeId {
    subscription: usize,
    serial: u64,
}

impl TransactionUser for SubscribeId {
    type Retained = ();

    fn retained(&self, _: Flow) {}
}

struct XcapDiffSubscription {
    groups: Range<usize>,
    dialog: Option<SubscriberDialog>,
    pending: Option<SubscribeId>,
    /// When the next SUBSCRIBE goes, unless one is pending.
    send_at: Option<Time>,
    /// When the subscription fails if no NOTIFY has come: Timer N of RFC 6665.
    notify_by: Option<Time>,
    /// The next NOTIFY should list every document that exists, as the first one after each SUBSCRIBE does.
    awaits_list: bool,
    active_since: Option<Time>,
    backoff: Backoff,
}

impl XcapDiffSubscription {
    fn deadline(&self) -> Option<Time> {
        Time::earliest([self.send_at.filter(|_| self.pending.is_none()), self.notify_by])
    }

    /// Refreshes early enough for the transaction to run its course, or halfway through a short subscription.
    fn expires_in(&mut self, cx: &Context, seconds: u32) {
        let left = Duration::from_secs(seconds.max(1).into());
        let refresh = cx.now + (left - (left / 2).min(cx.timing.timeout() * 2));
        self.send_at = Time::earliest([self.send_at, Some(refresh)]);
    }
}

pub struct XcapDiffSubscriber {
    settings: Arc<GmsSettings>,
    cx: Context,
    clients: ClientTransactions<SubscribeId>,
    servers: ServerTransactions<()>,
    subscriptions: Vec<XcapDiffSubscription>,
    /// The Expires that we ask for. A 423 raises it.
    expires: u32,
    serial: u64,
    events: Vec<SubscriberEvent>,
}

impl XcapDiffSubscriber {
    /// `contact` is where notifiers reach us.
    pub fn new(settings: Arc<GmsSettings>, contact: Addr, seed: [u8; 32], now: Time) -> XcapDiffSubscriber {
        let listener = Listener::new(settings.transport.unwrap_or(Transport::Udp), contact);
        let count = settings.groups.len();
        let subscriptions =
            (0..count).step_by(GROUPS_PER_SUBSCRIPTION).zip(0..).map(|(first, turn)| XcapDiffSubscription {
                groups: first..count.min(first + GROUPS_PER_SUBSCRIPTION),
                dialog: None,
                pending: None,
                send_at: Some(now + STAGGER * turn),
                notify_by: None,
                awaits_list: true,
                active_since: None,
                backoff: Backoff::default(),
            });
        XcapDiffSubscriber {
            cx: Context::new(seed, 0, Listeners::new(vec![listener], &[]), settings.timing, Vec::new()),
            clients: ClientTransactions::new(role::GROUP_MANAGEMENT, None),
            servers: ServerTransactions::new(role::GROUP_MANAGEMENT),
            subscriptions: subscriptions.collect(),
            expires: settings.expires,
            serial: 0,
            events: Vec::new(),
            settings,
        }
    }

    pub fn take_messages(&mut self) -> Outbox {
        std::mem::take(&mut self.cx.out)
    }

    pub fn take_events(&mut self) -> Vec<SubscriberEvent> {
        std::mem::take(&mut self.events)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        let own = self.subscriptions.iter().map(XcapDiffSubscription::deadline);
        Time::earliest(own.chain([self.clients.next_deadline(), self.servers.next_deadline()]))
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.cx.now = now;
        while self.servers.poll_timeout(&mut self.cx).is_some() {}
        while let Some((id, _)) = self.clients.poll_timeout(&mut self.cx) {
            if self.finish_subscribe(id) {
                self.lose(id.subscription, "SUBSCRIBE got no answer".into(), None);
            }
        }
        for index in 0..self.subscriptions.len() {
            let subscription = &self.subscriptions[index];
            match subscription.deadline() {
                // Timer N has run out, or a refresh is due for a subscription that has not begun.
                Some(due) if due <= now && subscription.notify_by.is_some() => {
                    self.lose(index, "no NOTIFY followed the SUBSCRIBE".into(), None);
                }
                Some(due) if due <= now => self.subscribe(index, self.expires),
                _ => {}
            }
        }
    }

    /// Ends every confirmed subscription (RFC 6665 4.1.2.3).
    pub fn unsubscribe(&mut self, now: Time) {
        self.cx.now = now;
        for index in 0..self.subscriptions.len() {
            if self.subscriptions[index].dialog.as_ref().is_some_and(SubscriberDialog::is_confirmed) {
                self.subscribe(index, 0);
            }
        }
    }

    fn subscribe(&mut self, index: usize, expires: u32) {
        let (cx, settings, subscription) = (&mut self.cx, &*self.settings, &mut self.subscriptions[index]);
        self.serial += 1;
        let id = SubscribeId { subscription: index, serial: self.serial };
        (subscription.pending, subscription.send_at) = (Some(id), None);
        (subscription.notify_by, subscription.awaits_list) = (Some(cx.now + cx.timing.timeout()), true);
        let dialog = subscription.dialog.get_or_insert_with(|| SubscriberDialog::new(cx, settings));
        let (uri, contact) = (dialog.request_uri(), cx.listeners.get(0).clone());
        let flow = Flow::new(settings.next_hop, contact.transport, 0);
        let target = Target { flow, tcp_if_large: settings.transport.is_none() };
        self.clients.start(cx, &Outgoing::new(target, Slot::default(), Method::Subscribe, &uri), id, |w| {
            dialog.write_headers(w, settings);
            put!(w, "Contact: <sip:", contact, ">\r\nP-Asserted-Identity: <", settings.identity, ">\r\n");
            w.header("P-Asserted-Service", "urn:urn-7:3gpp-service.ims.icsi.mcptt");
            // With no diff-processing parameter, the notifier sends entity tags and no patches.
            w.header("Event", PACKAGE);
            w.header("Accept", XCAP_DIFF);
            w.header("Expires", expires);
            if expires > 0 {
                let selectors = subscription.groups.clone().map(|group| settings.selector(group));
                w.body(RESOURCE_LISTS, |out| bodies::write_resource_list(out, selectors));
            }
        });
    }

    /// Notes that a SUBSCRIBE's transaction has ended. Returns false if the subscription has moved on since it was
    /// sent.
    fn finish_subscribe(&mut self, id: SubscribeId) -> bool {
        self.subscriptions[id.subscription].pending.take_if(|pending| *pending == id).is_some()
    }

    /// Gives up the dialog, and plans a new one. If the notifier still has the old one, a 481 will end it there.
    fn lose(&mut self, index: usize, cause: String, retry_after: Option<u32>) {
        let (now, subscription) = (self.cx.now, &mut self.subscriptions[index]);
        if subscription.active_since.take().is_some_and(|since| now - since >= SETTLED) {
            subscription.backoff = Backoff::default();
        }
        // Jitter, so that subscribers that failed together do not all retry together.
        let half = subscription.backoff.fail(self.settings.max_retry_interval) / 2;
        let wait = half + Duration::from_millis(self.cx.random.below(half.as_millis() as u64));
        let retry_in = wait.max(Duration::from_secs(retry_after.unwrap_or(0).min(MAX_REQUESTED_SECONDS).into()));
        (subscription.dialog, subscription.pending, subscription.notify_by) = (None, None, None);
        subscription.send_at = Some(now + retry_in);
        self.events.push(SubscriberEvent::Lost { cause, retry_in });
    }

    /// Handles a message that the transport could not send.
    pub fn undeliverable(&mut self, now: Time, bytes: &[u8], cause: &str) {
        self.cx.now = now;
        let Ok(message) = Message::parse(bytes) else { return };
        let request = Envelope::read(&message).ok().filter(|_| matches!(message.start(), StartLine::Request { .. }));
        let branch = request.and_then(|request| self.cx.issuer.read(request.via.branch.strip_prefix(MAGIC_COOKIE)?));
        if let Some(branch) = branch
            && let Some(id) = self.clients.undeliverable(&mut self.cx, branch, Method::Subscribe)
            && self.finish_subscribe(id)
        {
            self.lose(id.subscription, format!("SUBSCRIBE could not be sent: {cause}"), None);
        }
    }

    pub fn receive(&mut self, now: Time, bytes: &[u8], flow: Flow) {
        self.cx.now = now;
        let Ok(message) = Message::parse(bytes) else { return };
        let source = Source { flow, trusted: false, waited: Duration::ZERO };
        match message.start() {
            StartLine::Response { .. } => _ = Response::read(&message, source).map(|read| self.receive_response(&read)),
            StartLine::Request { .. } => match Request::read(&message, source) {
                Ok(request) => self.receive_request(&request),
                Err(fault) => refuse_malformed(&mut self.cx, &message, flow, fault),
            },
        }
    }

    fn receive_response(&mut self, response: &Response<'_>) {
        let Some(branch) = response.branch(self.cx.issuer) else { return };
        let ResponseMatch::Live(id) = self.clients.receive(&mut self.cx, branch, response) else { return };
        if !response.status.is_final() || !self.finish_subscribe(id) {
            return;
        }
        let seconds = |name| response.message.header_named(name).and_then(leading_number);
        if response.status.is_success() {
            let granted = seconds("Expires").unwrap_or(self.expires).min(self.expires);
            return self.subscriptions[id.subscription].expires_in(&self.cx, granted);
        }
        if response.status == Status::INTERVAL_TOO_BRIEF {
            self.expires = self.expires.max(seconds("Min-Expires").unwrap_or(0).min(MAX_REQUESTED_SECONDS));
        }
        let cause = format!("SUBSCRIBE got {} {}", response.status.code(), response.status.reason());
        self.lose(id.subscription, cause, seconds("Retry-After"));
    }

    /// A request outside our dialogs is answered statelessly, so that it costs no memory.
    fn receive_request(&mut self, request: &Request<'_>) {
        let cx = &mut self.cx;
        if let RequestMatch::Absorbed = self.servers.receive(cx, request) {
            return;
        }
        if request.method != Method::Notify {
            return request.reply_statelessly(cx, Status::METHOD_NOT_ALLOWED, |w| w.header("Allow", "NOTIFY"));
        }
        let owner = self.subscriptions.iter_mut().enumerate().find_map(|(index, subscription)| {
            Some((index, subscription.dialog.as_mut().filter(|dialog| dialog.owns(request))?))
        });
        let Some((index, dialog)) = owner else {
            return request.reply_statelessly(cx, Status::DOES_NOT_EXIST, no_more);
        };
        let event = request.message.header(Name::Event).map(Params::split);
        if !event.is_some_and(|(package, params)| package == PACKAGE.as_bytes() && params.get("id").is_none()) {
            return self.servers.reply(cx, request, Status::BAD_EVENT, no_more);
        }
        let Some((state, params)) = request.message.header(Name::SubscriptionState).map(Params::split) else {
            return self.servers.reply(cx, request, Status::BAD_REQUEST, no_more);
        };
        let order = dialog.receive(request);
        if order == NotifyOrder::Stale {
            return self.servers.reply(cx, request, Status::SERVER_INTERNAL_ERROR, no_more);
        }
        let contact = cx.listeners.get(0).clone();
        self.servers.reply(cx, request, Status::OK, |w| put!(w, "Contact: <sip:", contact, ">\r\n"));
        self.subscriptions[index].awaits_list |= order == NotifyOrder::AfterGap;
        self.notified(index, request.message, state, params);
    }

    /// Acts on a NOTIFY's Subscription-State and body (RFC 6665 4.1.3).
    fn notified(&mut self, index: usize, notify: &Message<'_>, state: &[u8], params: Params<'_>) {
        let seconds = |name| params.get(name).and_then(leading_number);
        if text::is(state, "terminated") {
            let reason = text::lossy(params.get("reason").unwrap_or(b"no reason"));
            // A notifier that reports a deletion in this way may well refuse the next SUBSCRIBE.
            let is_gone = reason.eq_ignore_ascii_case("noresource");
            self.subscriptions[index].awaits_list |= is_gone;
            if is_gone || !notify.body().is_empty() {
                self.read_statuses(index, notify);
            }
            let cause = format!("the server ended it ({})", reason.escape_debug());
            return self.lose(index, cause, seconds("retry-after"));
        }
        let subscription = &mut self.subscriptions[index];
        subscription.notify_by = None;
        // While a refresh is pending, `expires` may describe the period before the refresh, so it is ignored.
        if let (Some(left), None) = (seconds("expires"), subscription.pending) {
            subscription.expires_in(&self.cx, left);
        }
        if text::is(state, "active") {
            if subscription.active_since.is_none() {
                subscription.active_since = Some(self.cx.now);
                self.events.push(SubscriberEvent::Subscribed(subscription.groups.len()));
            }
            self.read_statuses(index, notify);
        }
    }

    fn read_statuses(&mut self, index: usize, notify: &Message<'_>) {
        let subscription = &mut self.subscriptions[index];
        let listed = read_body(notify).map_err(|cause| self.events.push(SubscriberEvent::Unreadable(cause)));
        let mut statuses = BTreeMap::new();
        if std::mem::take(&mut subscription.awaits_list) || listed.is_err() {
            statuses.extend(subscription.groups.clone().map(|group| (group, DocumentStatus::Unlisted)));
        }
        let listed = listed.into_iter().flatten();
        let known = listed.filter_map(|(selector, status)| Some((self.settings.group_selected_by(&selector)?, status)));
        statuses.extend(known.filter(|(group, _)| subscription.groups.contains(group)));
        self.events.push(SubscriberEvent::Notified(statuses));
    }
}

fn read_body(notify: &Message<'_>) -> Result<Vec<(String, DocumentStatus)>, String> {
    if notify.body().is_empty() {
        return Ok(Vec::new());
    }
    let parts = Parts::of(notify).map_err(|fault| fault.to_string())?;
    let diff = parts.find(XCAP_DIFF).ok_or_else(|| format!("it is not {XCAP_DIFF}"))?;
    bodies::read_diff(&text::lossy(diff)).map_err(|error| error.cause)
}

/// Retry-After may go on with a comment and parameters.
fn leading_number(value: &[u8]) -> Option<u32> {
    text::number(text::take_while(value, |byte| byte.is_ascii_digit()).0)
}
