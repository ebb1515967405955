//! Forwarding responses, choosing the best one, and CANCEL (RFC 3261 16.7 to 16.10).

use super::{BranchId, ContextKey, Proxy, Upstream};
use crate::base::{Sink, put};
use crate::role::Env;
use crate::sip::transaction::{ClientFailure, ResponseMatch};
use crate::sip::{Message, Method, Name, Request, Response, Source, Status, Token, no_more};

/// Limit on the bytes of challenges gathered from other branches.
const MAX_CHALLENGES: usize = 8 << 10;

/// The best failure so far.
pub struct BestResponse {
    status: Status,
    /// `None` for a status that the proxy generated itself.
    response: Option<(Box<[u8]>, Source)>,
    /// The challenge headers of the other branches' 401 and 407 responses (step 7).
    challenges: Vec<u8>,
}

impl Proxy {
    pub fn receive_response(&mut self, cx: &mut Env, branch: Token, response: &Response<'_>) {
        let id = match self.clients.receive(cx, branch, response) {
            ResponseMatch::Live(id) => id,
            ResponseMatch::Accepted(upstream) => return relay_statelessly(cx, upstream, response),
            ResponseMatch::Absorbed => return,
        };
        let status = response.status;
        let is_accepted_invite = status.is_success() && response.method == Method::Invite;
        let Some(context) = self.contexts.get(id.context) else {
            // Every 2xx to an INVITE goes upstream, however late (step 5).
            if is_accepted_invite {
                relay_statelessly(cx, id.upstream, response);
            }
            return;
        };
        match status.class() {
            // A response with no Via below ours cannot be forwarded (step 3).
            2.. if !response.has_more_vias() => self.finish_branch(cx, id, Status::BAD_GATEWAY, None),
            1 if status == Status::TRYING
                || !response.has_more_vias()
                || !context.is_invite
                || context.branches[id.index].superseded => {}
            1 => self.servers.relay(cx, context.server, response, &[], context.is_initial),
            2 => {
                self.servers.relay(cx, context.server, response, &[], context.is_initial);
                self.close(cx, id.context);
                if let Some(call) = self.contexts.remove(id.context).and_then(|context| context.call) {
                    call.report(cx, status, false);
                }
            }
            _ if status == Status::SERVICE_UNAVAILABLE && self.fail_over(cx, id) => {}
            _ => self.finish_branch(cx, id, status, Some(response)),
        }
    }

    pub fn undeliverable(&mut self, cx: &mut Env, branch: Token, method: Method) {
        if let Some(id) = self.clients.undeliverable(cx, branch, method) {
            self.branch_failed(cx, id, ClientFailure::Undeliverable);
        }
    }

    pub(super) fn branch_failed(&mut self, cx: &mut Env, id: BranchId, failure: ClientFailure) {
        match failure {
            // Fail over, unless the server sent a provisional response, which shows that it is up (RFC 3263 4.3).
            _ if failure != ClientFailure::Unfinished && self.fail_over(cx, id) => {}
            ClientFailure::NoResponseYet => {}
            ClientFailure::TimedOut | ClientFailure::Unfinished => {
                self.finish_branch(cx, id, Status::REQUEST_TIMEOUT, None)
            }
            ClientFailure::Undeliverable => self.finish_branch(cx, id, Status::SERVICE_UNAVAILABLE, None),
        }
    }

    /// Records a branch's failure. When no branch is left, the best failure goes upstream (step 6).
    pub(super) fn finish_branch(
        &mut self,
        cx: &mut Env,
        id: BranchId,
        status: Status,
        response: Option<&Response<'_>>,
    ) {
        let Some(context) = self.contexts.get_mut(id.context) else { return };
        let branch = &mut context.branches[id.index];
        if !std::mem::take(&mut branch.pending) || branch.superseded {
            return;
        }
        let stored = || response.map(|response| (response.message.as_bytes().into(), response.source));
        match &mut context.best {
            Some(best) if best.status.rank() <= status.rank() => {
                let challenges = [Name::WwwAuthenticate, Name::ProxyAuthenticate]
                    .map(|name| response.into_iter().flat_map(move |response| response.message.headers(name)));
                for header in challenges.into_iter().flatten() {
                    if best.challenges.len() + header.line.len() <= MAX_CHALLENGES {
                        put!(best.challenges, header.line);
                    }
                }
            }
            best => *best = Some(Box::new(BestResponse { status, response: stored(), challenges: Vec::new() })),
        }
        if status.class() == 6 {
            self.close(cx, id.context);
        }
        self.conclude_if_done(cx, id.context);
    }

    fn conclude_if_done(&mut self, cx: &mut Env, key: ContextKey) {
        if self
            .contexts
            .get(key)
            .is_none_or(|context| context.branches.iter().any(|branch| branch.pending && !branch.superseded))
        {
            return;
        }
        let Some(context) = self.contexts.remove(key) else { return };
        let best = context.best.map_or(
            BestResponse { status: Status::REQUEST_TERMINATED, response: None, challenges: Vec::new() },
            |best| *best,
        );
        let status = match best.status {
            Status::REQUEST_TIMEOUT if !context.is_invite => return self.servers.abandon(cx, context.server),
            Status::REQUEST_TIMEOUT if context.closed => Status::REQUEST_TERMINATED,
            // What is held back gets our own 503, with no Retry-After (RFC 7339 5.10).
            Status::SERVICE_UNAVAILABLE if context.is_held_back && best.response.is_none() => best.status,
            // A forwarded 503 would tell the sender that this proxy is unavailable (step 6).
            Status::SERVICE_UNAVAILABLE => Status::SERVER_INTERNAL_ERROR,
            status => status,
        };
        let stored = best.response.as_ref().filter(|_| status == best.status);
        if let Some(call) = context.call {
            call.report(cx, status, stored.is_none());
        }
        let message = stored.and_then(|(bytes, source)| Some((Message::parse(bytes).ok()?, *source)));
        match message.as_ref().and_then(|(message, source)| Response::read(message, *source).ok()) {
            Some(response) => {
                let challenges = if matches!(status.code(), 401 | 407) { &best.challenges[..] } else { &[] };
                self.servers.relay(cx, context.server, &response, challenges, context.is_initial);
            }
            None => self.servers.respond(cx, context.server, status, None, no_more),
        }
    }

    /// Cancels the pending branches, and lets no more start (step 10).
    fn close(&mut self, cx: &mut Env, key: ContextKey) {
        let context = &mut self.contexts[key];
        context.closed = true;
        for branch in context.branches.iter_mut().filter(|branch| branch.pending) {
            match branch.client {
                Some(client) => self.clients.cancel(cx, client),
                None => (branch.pending, branch.destination) = (false, None),
            }
        }
    }

    /// Handles CANCEL (16.10). One for an unknown INVITE gets 481 instead of being forwarded: our branches are random,
    /// so it could match nothing downstream.
    pub(super) fn cancel(&mut self, cx: &mut Env, cancel: &Request<'_>) {
        let Some(unanswered) = self.servers.cancelled_by(cx, cancel) else {
            return cancel.reply_statelessly(cx, Status::DOES_NOT_EXIST, no_more);
        };
        self.servers.accept_cancel(cx, cancel);
        if let Some((_, key)) = unanswered.filter(|&(_, key)| self.contexts.contains_key(key)) {
            self.close(cx, key);
            self.conclude_if_done(cx, key);
        }
    }
}

fn relay_statelessly(cx: &mut Env, upstream: Upstream, response: &Response<'_>) {
    if response.has_more_vias() {
        let feedback = cx.feedback_if(upstream.takes_part);
        cx.out.send(upstream.flow, |out| response.write_relayed(out, &[], feedback));
    }
}
