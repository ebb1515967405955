//! Whether a user may call a temporary group, when only the owner of a constituent can tell (6.3.3.1.13.7, and
//! TS 29.379 110.1.1.4.2 step 6a).
//!
//! The INVITE waits while each owner is asked by OPTIONS. Another server's user is then redirected to that server, so
//! that only one stream crosses between the systems. For a constituent of our own, on any shard, the INVITE resumes.

use slotmap::new_key_type;

use super::{Regrouping, RegroupingTimer};
use crate::base::{Sink, Slot, put, text};
use crate::directory::Id;
use crate::mcptt::controlling::call::ResumedInvite;
use crate::mcptt::controlling::policy::Policy;
use crate::mcptt::controlling::{ControllingAgent, ControllingUsage, refuse};
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::route::PeerRoute;
use crate::mcptt::{Refusal, Warning, headers, status_for_caller};
use crate::role::{self, Env};
use crate::sip::agent::{Cause, DialogEvent, DialogKey};
use crate::sip::transaction::StoredRequest;
use crate::sip::{Method, Parts, Request, Response, Status, no_more};
use crate::timer::TimerId;

new_key_type! { pub struct InquiryKey; }

/// INVITEs on one shard that may wait for an inquiry.
const MAX_INQUIRIES: usize = 4096;

pub struct Inquiry {
    invite: StoredRequest,
    dialog: DialogKey,
    /// Each constituent whose owner was asked, and that owner's URI.
    asked: Vec<(Id, Id)>,
    unanswered: usize,
    /// What the caller gets if no owner authorises it: the most specific refusal so far.
    refusal: Refusal,
    timer: TimerId,
}

fn no_answer() -> Refusal {
    Refusal::because(Status::TEMPORARILY_UNAVAILABLE, "the server that knows the user did not answer")
}

impl Regrouping {
    /// Holds an INVITE to a temporary group, and asks the owners of these constituents about its caller.
    pub fn inquire(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        request: &Request<'_>,
        info: &Info<'_>,
        (temporary, constituents): (&Id, Vec<Id>),
    ) -> Result<(), Refusal> {
        if self.inquiries.len() >= MAX_INQUIRIES {
            return Err(Refusal::lack_of_resources(cx, request));
        }
        let route = |constituent: Id| {
            Some((PeerRoute::group(cx, &policy.settings, &policy.directory, &constituent)?, constituent))
        };
        let owners: Vec<(PeerRoute, Id)> = constituents.into_iter().filter_map(route).collect();
        if owners.is_empty() {
            return Err(Refusal::forbidden(Warning::NotAMember));
        }
        let (identity, psi) = (cx.mint(role::CONTROLLING, request.slot), &policy.settings.controlling_psi);
        let key = self.inquiries.insert_with_key(|key| Inquiry {
            invite: StoredRequest::of(request),
            dialog: agent.admit(cx, request, identity, ControllingUsage::WaitingInvite(key)),
            asked: owners.iter().map(|(route, constituent)| (constituent.clone(), route.uri.clone())).collect(),
            unanswered: owners.len(),
            refusal: Refusal::forbidden(Warning::NotAMember),
            timer: self.timers.start(cx.now + policy.settings.tng1, RegroupingTimer::Inquiry(key)),
        });
        agent.trying(cx, request);
        for (index, (route, constituent)) in (0..).zip(&owners) {
            let body = Info {
                request_uri: text_of(constituent),
                calling_user: info.calling_user.clone(),
                calling_group: text_of(temporary),
                indications: info.indications,
                ..Info::default()
            };
            agent.request_outside_dialog(
                cx,
                &route.addressing(psi, identity),
                Method::Options,
                ControllingUsage::Inquiry(key, index),
                |w| {
                    put!(w, headers::SERVICE, "P-Asserted-Identity: <", psi, ">\r\n");
                    headers::write_bodies(w, &[(info::MEDIA_TYPE, &body)]);
                },
            );
        }
        Ok(())
    }

    /// The first owner to authorise the user settles it. Any SIP server answers OPTIONS with 200, so only a 200 with
    /// warning 147 counts. Returns the INVITE if it is to resume here.
    pub fn inquiry_answered(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        key: InquiryKey,
        index: u8,
        response: Option<&Response<'_>>,
    ) -> Option<(StoredRequest, ResumedInvite)> {
        let inquiry = self.inquiries.get_mut(key)?;
        inquiry.unanswered -= 1;
        match response {
            Some(ok) if ok.status.is_success() && Warning::MayCallTemporaryGroup.is_in(ok.message) => {
                let (constituent, owner) = inquiry.asked.swap_remove(index.into());
                let Inquiry { invite, dialog, .. } = self.end_inquiry(key)?;
                if policy.directory.group(constituent.as_bytes()).is_some() {
                    return Some((invite, ResumedInvite { dialog, constituent }));
                }
                agent.refuse(cx, dialog, Status::MOVED_TEMPORARILY, |w| {
                    put!(w, "Contact: <", owner, ">\r\n");
                    let info = Info { request_uri: text_of(&constituent), ..Info::default() };
                    headers::write_bodies(w, &[(info::MEDIA_TYPE, &info)]);
                });
                return None;
            }
            Some(response) if response.status.is_success() || Warning::NotAMember.is_in(response.message) => {}
            Some(response) => {
                let cause = headers::warnings(response.message).next().map(text::lossy);
                let cause = cause.unwrap_or("the owner of a constituent group refused".into());
                inquiry.refusal = Refusal {
                    indications: Parts::of(response.message)
                        .ok()
                        .and_then(|parts| Info::of(&parts).ok())
                        .map(|info| info.indications)
                        .filter(|signalled_urgency| *signalled_urgency != Default::default()),
                    ..Refusal::because(status_for_caller(response.status), cause.into_owned())
                };
            }
            None => inquiry.refusal = no_answer(),
        }
        if inquiry.unanswered == 0 {
            self.give_up_inquiry(cx, policy, agent, key);
        }
        None
    }

    /// An event in the dialog of an INVITE that waits.
    pub fn handle_waiting(
        &mut self,
        cx: &mut Env,
        agent: &mut ControllingAgent,
        key: InquiryKey,
        event: DialogEvent,
        cause: Cause<'_, '_>,
    ) {
        match (event, cause) {
            (DialogEvent::Ended(_), _) => _ = self.end_inquiry(key),
            (_, Cause::Request(request, _)) => agent.reply(cx, request, Status::FORBIDDEN, no_more),
            _ => {}
        }
    }

    /// Refuses every INVITE that waits in these slots.
    pub fn give_up_inquiries(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        slots: &dyn Fn(Slot) -> bool,
    ) {
        let is_among = |inquiry: &Inquiry| agent.tokens_of(inquiry.dialog).is_some_and(|(tag, _)| slots(tag.slot));
        let keys: Vec<_> = self.inquiries.iter().filter(|(_, inquiry)| is_among(inquiry)).map(|(key, _)| key).collect();
        keys.into_iter().for_each(|key| self.give_up_inquiry(cx, policy, agent, key));
    }

    fn end_inquiry(&mut self, key: InquiryKey) -> Option<Inquiry> {
        self.inquiries.remove(key).inspect(|inquiry| _ = self.timers.stop(inquiry.timer))
    }

    pub(super) fn give_up_inquiry(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        key: InquiryKey,
    ) {
        let Some(inquiry) = self.end_inquiry(key) else { return };
        let is_in_doubt = inquiry.unanswered > 0 && inquiry.refusal.text == Warning::NotAMember.text();
        let refusal = if is_in_doubt { no_answer() } else { inquiry.refusal };
        inquiry.invite.read(|invite| refuse(cx, policy, agent, invite, Some(inquiry.dialog), &refusal));
    }
}
