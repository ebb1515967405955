//! Reporting how a proxied INVITE ended, where `records.proxied` asks for it.

use crate::base::{Emit, Time, text};
use crate::directory::Id;
use crate::report::{Report, SessionlessCall};
use crate::role::Env;
use crate::sip::{Method, Request, Role, Status, Token, Uri};

pub struct ProxiedCall {
    identity: Token,
    caller: Option<Id>,
    callee: Option<Id>,
    started: Time,
}

impl ProxiedCall {
    /// `None` unless the request starts a call, and such calls are recorded.
    #[inline]
    pub fn of(cx: &mut Env, request: &Request<'_>) -> Option<Box<ProxiedCall>> {
        let is_wanted = cx.reports.include_proxied && request.method == Method::Invite && request.to.tag.is_none();
        is_wanted.then(|| ProxiedCall::new(cx, request))
    }

    #[cold]
    fn new(cx: &mut Env, request: &Request<'_>) -> Box<ProxiedCall> {
        let id = |uri: &Uri<'_>| Id::canonical(uri.text).map(|id| Id::from_canonical(&id));
        let identity = cx.mint(Role::STATELESS, request.slot);
        Box::new(ProxiedCall { identity, caller: id(&request.from.uri), callee: id(&request.uri), started: cx.now })
    }

    /// Reports a request that the proxy refused without forwarding it.
    #[inline]
    pub fn refused(cx: &mut Env, request: &Request<'_>, status: Status) {
        if let Some(call) = ProxiedCall::of(cx, request) {
            call.report(cx, status, true);
        }
    }

    /// Reports the final response. A 401 or 407 is skipped, since the caller will retry with credentials.
    #[cold]
    pub fn report(self, cx: &mut Env, status: Status, is_our_own: bool) {
        if matches!(status.code(), 401 | 407) {
            return;
        }
        let call = SessionlessCall {
            id: text::lossy(&cx.issuer.stamp(self.identity).to_bytes()).into(),
            group: self.callee,
            caller: self.caller,
            urgency: Default::default(),
            started: self.started,
            answered: status.is_success().then_some(cx.now),
            ended: cx.now,
            status: if status.is_success() { Status::OK } else { status },
            cause: (is_our_own && status != Status::REQUEST_TERMINATED).then(|| cause(status).into()),
        };
        cx.report(|| Report::Proxied(Box::new(call)));
    }
}

/// The explanation of a status that the proxy generated itself.
fn cause(status: Status) -> &'static str {
    match status {
        Status::FORBIDDEN => "the caller may not call there",
        Status::NOT_FOUND => "no route, account or DNS record leads to the callee",
        Status::REQUEST_TIMEOUT => "no final response came in time",
        Status::TEMPORARILY_UNAVAILABLE => "the callee is not registered",
        Status::LOOP_DETECTED | Status::TOO_MANY_HOPS => "the routes form a loop, or are too long",
        Status::SERVER_INTERNAL_ERROR => "no next hop could take the call",
        Status::SERVICE_UNAVAILABLE => "the server or its next hop is overloaded, or the server is stopping",
        other => other.reason(),
    }
}
