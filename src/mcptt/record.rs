//! Call records for INVITEs that are refused before a session exists.

use super::Refusal;
use super::info::{self, Info};
use crate::base::{Emit, text};
use crate::directory::Id;
use crate::report::{Report, SessionlessCall};
use crate::role::Env;
use crate::sip::{Context, Method, Parts, Request, Role, Token, Uri};

pub fn id_text(cx: &Context, identity: Token) -> String {
    text::lossy(&cx.issuer.stamp(identity).to_bytes()).into()
}

/// Reports a refused INVITE. The mcptt-info body is parsed whole only if refusing it already took that (`was_parsed`),
/// so that shedding load stays cheap.
pub fn report_refusal(cx: &mut Env, request: &Request<'_>, refusal: &Refusal, was_parsed: bool) {
    if request.method != Method::Invite || !cx.reports.are_wanted {
        return;
    }
    let identity = cx.mint(Role::STATELESS, request.slot);
    let (id, now) = (id_text(cx, identity), cx.now);
    cx.report(|| {
        let parts =
            Parts::of(request.message).ok().filter(|_| was_parsed || request.source.trusted).unwrap_or_default();
        let info = if was_parsed { Info::of(&parts).unwrap_or_default() } else { Info::default() };
        let of_uri = |uri: &Uri<'_>| Id::canonical(uri.text).map(|id| Id::from_canonical(&id));
        let group = Info::peek_request_uri(&parts).map(|group| Id::from_canonical(&group));
        let asserted = info::owned_id_in(&info.calling_user).filter(|_| request.source.trusted);
        Report::Sessionless(Box::new(SessionlessCall {
            id,
            group: group.or_else(|| of_uri(&request.uri)),
            caller: asserted.or_else(|| of_uri(&request.from.uri)),
            urgency: info.indications.urgency(),
            started: now,
            answered: None,
            ended: now,
            status: refusal.status,
            cause: Some(refusal.text.to_string()),
        }))
    });
}
