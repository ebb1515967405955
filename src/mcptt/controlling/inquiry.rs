//! Whether a user may call a temporary group, when only the owner of a constituent can tell (6.3.3.1.13.7, and
//! TS 29.379 110.1.1.4.2 step 6a).
//!
//! The INVITE waits while each owner is asked by OPTIONS. Another server's user is then redirected to that server, so
//! that one stream crosses between the systems. For a constituent of our own, on whatever shard, the INVITE goes on.

use slotmap::new_key_type;

use super::admission::{Waited, check_right, check_service};
use super::peer::named_user;
use super::{Controlling, Timer, Usage};
use crate::base::{Sink, put, text};
use crate::directory::{Group, Id, MemberIndex, Urgency};
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::refusal::write_warning;
use crate::mcptt::route::PeerRoute;
use crate::mcptt::{Refusal, Warning, headers, initial_processing, passable};
use crate::role::{self, Env};
use crate::sip::agent::DialogKey;
use crate::sip::transaction::StoredRequest;
use crate::sip::{Method, Parts, Request, Response, Status};
use crate::timer::TimerId;

new_key_type! { pub struct InquiryKey; }

/// On one shard.
const MAX_INQUIRIES: usize = 4096;

pub struct Inquiry {
    invite: StoredRequest,
    pub dialog: DialogKey,
    /// The constituents whose owners were asked, each with where.
    asked: Vec<(Id, Id)>,
    unanswered: usize,
    /// The most telling refusal so far.
    refusal: Refusal,
    timer: TimerId,
}

fn no_answer() -> Refusal {
    Refusal::because(Status::TEMPORARILY_UNAVAILABLE, "the server that knows the user did not answer")
}

impl Controlling {
    pub(super) fn inquire(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        info: &Info<'_>,
        group: &Group,
        parts: Vec<Id>,
    ) -> Result<(), Refusal> {
        if self.inquiries.len() >= MAX_INQUIRIES {
            return Err(Refusal::lack_of_resources());
        }
        let route = |part: Id| Some((PeerRoute::group(cx, &self.settings, &self.directory, &part)?, part));
        let owners: Vec<(PeerRoute, Id)> = parts.into_iter().filter_map(route).collect();
        if owners.is_empty() {
            return Err(Refusal::forbidden(Warning::NotAMember));
        }
        let (identity, psi) = (cx.mint(role::CONTROLLING, request.slot), &self.settings.controlling_psi);
        let key = self.inquiries.insert_with_key(|key| Inquiry {
            invite: StoredRequest::of(request),
            dialog: self.agent.admit(cx, request, identity, Usage::Inquiry(key)),
            asked: owners.iter().map(|(route, part)| (part.clone(), route.uri.clone())).collect(),
            unanswered: owners.len(),
            refusal: Refusal::forbidden(Warning::NotAMember),
            timer: self.timers.start(cx.now + self.settings.tng1, Timer::Inquiry(key)),
        });
        self.agent.trying(cx, request);
        for (index, (route, part)) in (0..).zip(&owners) {
            let question = Info {
                request_uri: text_of(part),
                calling_user: info.calling_user.clone(),
                calling_group: text_of(&group.id),
                indications: info.indications,
                ..Info::default()
            };
            self.agent.request_outside_dialog(
                cx,
                &route.addressing(psi, identity),
                Method::Options,
                Usage::Question(key, index),
                |w| {
                    put!(w, headers::SERVICE, "P-Asserted-Identity: <", psi, ">\r\n");
                    headers::write_bodies(w, &[(info::MEDIA_TYPE, &question)]);
                },
            );
        }
        Ok(())
    }

    /// The first owner to vouch for the user settles it. Any server answers OPTIONS with 200, so that takes warning 147.
    pub(super) fn inquiry_answered(
        &mut self,
        cx: &mut Env,
        key: InquiryKey,
        index: u8,
        response: Option<&Response<'_>>,
    ) {
        let Some(inquiry) = self.inquiries.get_mut(key) else { return };
        inquiry.unanswered -= 1;
        match response {
            Some(ok) if ok.status.is_success() && Warning::MayCallTemporaryGroup.is_in(ok.message) => {
                let (part, owner) = inquiry.asked.swap_remove(index.into());
                return self.vouched_for(cx, key, part, &owner);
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
                        .filter(|told| *told != Default::default()),
                    ..Refusal::because(passable(response.status), cause.into_owned())
                };
            }
            None => inquiry.refusal = no_answer(),
        }
        if inquiry.unanswered == 0 {
            self.give_up_inquiry(cx, key);
        }
    }

    pub(super) fn end_inquiry(&mut self, key: InquiryKey) -> Option<Inquiry> {
        self.inquiries.remove(key).inspect(|inquiry| _ = self.timers.stop(inquiry.timer))
    }

    pub(super) fn give_up_inquiry(&mut self, cx: &mut Env, key: InquiryKey) {
        let Some(inquiry) = self.end_inquiry(key) else { return };
        let is_in_doubt = inquiry.unanswered > 0 && inquiry.refusal.text == Warning::NotAMember.text();
        let refusal = if is_in_doubt { no_answer() } else { inquiry.refusal };
        inquiry.invite.read(|invite| self.refuse(cx, invite, Some(inquiry.dialog), &refusal));
    }

    fn vouched_for(&mut self, cx: &mut Env, key: InquiryKey, part: Id, owner: &Id) {
        let Some(Inquiry { invite, dialog, .. }) = self.end_inquiry(key) else { return };
        if self.directory.group(part.as_bytes()).is_none() {
            return self.agent.refuse(cx, dialog, Status::MOVED_TEMPORARILY, |w| {
                put!(w, "Contact: <", owner, ">\r\n");
                headers::write_bodies(
                    w,
                    &[(info::MEDIA_TYPE, &Info { request_uri: text_of(&part), ..Info::default() })],
                );
            });
        }
        invite.read(|invite| {
            let parts = Parts::of(invite.message).unwrap_or_default();
            if let Err(refusal) = self.receive_invite(cx, invite, &parts, Some(Waited { dialog, part })) {
                self.refuse(cx, invite, Some(dialog), &refusal);
            }
        });
    }

    /// The owner's side (10.1.1.5.4). The checks are those that the user's own INVITE would meet here.
    pub(super) fn receive_options(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        parts: &Parts<'_>,
    ) -> Result<(), Refusal> {
        let info = Info::of(parts)?;
        let group = self.group_named(cx, request, &info).cloned();
        let Some(function) = self.function_behind(cx, request, &info, group.as_deref()) else {
            self.agent.describe(cx, request);
            return Ok(());
        };
        function.check_welcome()?;
        check_service(request)?;
        let (group, seat) = initial_processing(group, &named_user(&info)?)?;
        let member = group.member(seat);
        if info.indications.urgency() == Urgency::Normal && !self.is_affiliated(&group, &member.id) {
            return Err(Refusal::forbidden(Warning::NotAffiliated));
        }
        if !function.is_own() {
            self.authorise_for_controller(&group, seat, &info)?;
            self.expect_referral(cx, (group.id.clone(), member.id.clone()), function.group);
        }
        let (psi, host) = (&self.settings.controlling_psi, &self.settings.domain);
        self.agent.reply(cx, request, Status::OK, |w| {
            put!(w, "P-Asserted-Identity: <", psi, ">\r\n");
            write_warning(w, host, Warning::MayCallTemporaryGroup.text());
            headers::write_bodies(
                w,
                &[(info::MEDIA_TYPE, &Info { request_uri: text_of(&group.id), ..Info::default() })],
            );
        });
        Ok(())
    }

    fn authorise_for_controller(&self, group: &Group, seat: MemberIndex, info: &Info<'_>) -> Result<(), Refusal> {
        let member = group.member(seat);
        if !self.directory.is_enabled(member.id.as_bytes()) {
            return Err(Refusal::forbidden(Warning::NoGroupCalls));
        }
        if group.is_temporary() {
            return Err(Refusal::because(Status::FORBIDDEN, "the user's group is itself a temporary group"));
        }
        self.authorise(member, info.indications)?;
        check_right(group, member, self.ongoing(&group.id).is_some())
    }
}
