//! Emergency alerts (12.1.3), and choosing which members get a MESSAGE about an alert or the group's state.

use std::sync::Arc;

use super::admission::check_service;
use super::{CallEnv, Calls};
use crate::base::Counter;
use crate::directory::{Group, Member, Right};
use crate::mcptt::controlling::addressee::group_named;
use crate::mcptt::controlling::emergency::{Audience, Notice};
use crate::mcptt::controlling::fan_out::FanOutJob;
use crate::mcptt::controlling::peer::{PeerFunction, calling_user};
use crate::mcptt::info::{self, Indications, Info};
use crate::mcptt::{Refusal, Warning, usable};
use crate::sip::{Parts, Request, Status, no_more};

/// With this many fan-outs waiting on the shard, an alert is refused and must be sent again.
const MAX_BACKLOG: usize = 1024;

impl Calls {
    /// A MESSAGE outside any dialog: an alert, its cancellation, or the cancellation of the group's state.
    pub fn receive_alert(
        &mut self,
        cx: &mut CallEnv<'_>,
        request: &Request<'_>,
        parts: &Parts<'_>,
    ) -> Result<(), Refusal> {
        let info = Info::of(parts)?;
        check_service(request)?;
        let group = group_named(cx.env, cx.policy, self, request, &info).cloned();
        if let Some(function) = cx.policy.sending_function(cx.env, request, &info, group.as_deref()) {
            function.check_shared()?;
            let user = info::owned_id_in(&info.calling_user);
            let notice = Notice::new(user.clone(), info.indications, Audience::Everyone, user);
            return self.pass_notice_on(cx, request, usable(group)?, function, notice.with_details(&info, parts));
        }
        let (group, index) = cx.policy.check_member(group, &calling_user(cx, request, &info)?)?;
        let (member, asked) = (group.member(index), info.indications);
        let state_of_alert = |alert| Indications { alert: Some(alert), ..Indications::default() };
        match asked.alert {
            Some(true) if asked.emergency == Some(false) => {
                return Err(Refusal::forbidden(Warning::InvalidCombination));
            }
            Some(true) if !cx.policy.may(member, Right::EmergencyAlert) => {
                return Err(Refusal::unauthorised(
                    "the user may not send an emergency alert to this group",
                    state_of_alert(false),
                ));
            }
            Some(false) if !cx.policy.may(member, Right::CancelEmergencyAlert) => {
                return Err(Refusal::unauthorised("the user may not cancel an emergency alert", state_of_alert(true)));
            }
            None if asked.emergency != Some(false) && asked.imminent_peril != Some(false) => {
                return Err(Refusal::because(
                    Status::BAD_REQUEST,
                    "the MESSAGE is neither an alert nor a cancellation",
                ));
            }
            _ => cx.emergencies.authorise_cancellation(cx.policy, &group.id, member, asked)?,
        }
        self.accept_for_fan_out(cx, request)?;
        if let Some(alert) = asked.alert {
            let is_change = if alert {
                cx.counters.count(Counter::Alerts);
                cx.affiliations.affiliate_implicitly(cx.env, cx.policy, &group, &member.id);
                cx.emergencies.add_alert_message(cx.env.now, &group.id, &member.id)
            } else {
                let originated_by = info::owned_id_in(&info.originated_by);
                cx.emergencies.cancel_alert(&group.id, originated_by.as_ref().unwrap_or(&member.id));
                true
            };
            let sender = Some(member.id.clone());
            let notice = Notice::new(sender.clone(), state_of_alert(alert), Audience::Everyone, sender);
            let confirmation = notice.as_confirmation();
            if is_change {
                self.announce(cx, &group, notice.with_details(&info, parts));
                self.store_emergency(cx, &group.id);
            }
            confirmation.send(cx.env, cx.policy, cx.agent, &group, member);
        }
        if cx.emergencies.cancels(&group.id, asked) {
            self.lower(cx, &group, Some((member.id.clone(), member.id.clone())), None);
        }

        Ok(())
    }

    fn accept_for_fan_out(&mut self, cx: &mut CallEnv<'_>, request: &Request<'_>) -> Result<(), Refusal> {
        if cx.jobs.len() >= MAX_BACKLOG {
            return Err(Refusal::lack_of_resources(cx, request));
        }
        cx.agent.reply(cx.env, request, Status::OK, no_more);
        Ok(())
    }

    /// Passes a temporary group's notice to the members of this constituent. It goes to no other server, so it cannot
    /// loop.
    fn pass_notice_on(
        &mut self,
        cx: &mut CallEnv<'_>,
        request: &Request<'_>,
        group: Arc<Group>,
        sender: PeerFunction,
        notice: Notice,
    ) -> Result<(), Refusal> {
        let group = cx.policy.as_called(cx.env, group)?;
        self.accept_for_fan_out(cx, request)?;
        let is_own_constituent =
            |member: &Member| !sender.is_own() && cx.policy.directory.group(member.id.as_bytes()).is_some();
        let members = notice.recipients(cx, &group, |member| {
            if member.is_group() {
                is_own_constituent(member)
            } else {
                cx.affiliations.takes_part(cx.policy, &group, member)
            }
        });
        let notice = Box::new(notice.of_temporary_group(sender.group));
        FanOutJob::Announce { group, members, notice }.start(self, cx);
        Ok(())
    }

    pub fn announce(&mut self, cx: &mut CallEnv<'_>, group: &Arc<Group>, notice: Notice) {
        if group.is_private_call {
            return;
        }
        // The recipients are chosen now. By the time that the job reaches a member, they may have refused an invitation,
        // which has told them the same.
        let session = self
            .ongoing(&group.id)
            .filter(|_| notice.audience == Audience::OutsideTheCall)
            .map(|session| &self.sessions[session]);
        // A temporary group's call knows the members of its constituents. Without one, each constituent is told.
        let group = match session {
            _ if !group.is_temporary() => group.clone(),
            Some(session) => session.group.clone(),
            None => {
                let present = cx.policy.directory.group(group.id.as_bytes()).cloned();
                present.and_then(|present| cx.policy.as_called(cx.env, present).ok()).unwrap_or_else(|| group.clone())
            }
        };
        let members = notice.recipients(cx, &group, |member| {
            let Some(session) = session else { return cx.affiliations.takes_part(cx.policy, &group, member) };
            let index = session.group.index_of(member.id.as_bytes());
            let is_enlisted = index.is_some_and(|index| session.states[index].constituent.is_some());
            !member.is_group()
                && (is_enlisted || cx.affiliations.takes_part(cx.policy, &group, member))
                && !index.is_some_and(|index| session.counts_toward_limit(index))
        });
        FanOutJob::Announce { group, members, notice: Box::new(notice) }.start(self, cx);
    }
}
