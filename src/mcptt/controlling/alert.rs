//! Emergency alerts (12.1.3), and the MESSAGE requests that tell members of
//! alerts and of the group's state (6.3.3.1.11).

use std::sync::Arc;
use std::time::Duration;

use super::Controlling;
use super::admission::check_service;
use super::chores::Chore;
use super::peer::{Function, calling_user};
use crate::base::{Counter, Emit, Sink, put};
use crate::directory::{Group, Id, Member, MemberIndex, Party, Right};
use crate::mcptt::info::{self, Indications, Info, text_of};
use crate::mcptt::route::PeerRoute;
use crate::mcptt::{Refusal, Warning, headers, usable};
use crate::role::{self, Env};
use crate::sip::{Method, Parts, Request, Status, no_more};

/// With this many fan-outs waiting on the shard, an alert is refused and must be sent again.
const MAX_BACKLOG: usize = 1024;
const REPEAT_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// Every affiliated member.
    Everyone,
    /// Those who have no leg and are not about to be invited.
    OutsideTheCall,
}

pub struct Notice {
    /// Whom it is about, as others may know them.
    from: Option<Id>,
    indications: Indications,
    audience: Audience,
    /// The user who caused it needs no telling.
    except: Option<Id>,
    /// The temporary group that it comes from, if the group is only a constituent of that.
    temporary: Option<Id>,
    originated_by: Option<Id>,
    organisation: Option<String>,
    location: Option<Vec<u8>>,
    /// For the sender of an alert: it has been received (6.3.3.1.20).
    is_receipt: bool,
}

impl Notice {
    pub fn new(from: Option<Id>, indications: Indications, audience: Audience, except: Option<Id>) -> Notice {
        Notice {
            from,
            indications,
            audience,
            except,
            temporary: None,
            originated_by: None,
            organisation: None,
            location: None,
            is_receipt: false,
        }
    }

    /// With what the sender of an alert said of it.
    fn with_details(self, info: &Info<'_>, parts: &Parts<'_>) -> Notice {
        let location = parts.find(info::LOCATION_MEDIA_TYPE).filter(|body| headers::is_safe_as_part(body));
        Notice {
            originated_by: info::owned_id_in(&info.originated_by).filter(|_| self.indications.alert == Some(false)),
            organisation: info.organisation.as_deref().map(String::from),
            location: location.map(<[u8]>::to_vec),
            ..self
        }
    }
}

impl Controlling {
    /// A MESSAGE outside any dialog: an alert, its cancellation, or the cancellation of the group's state.
    pub(super) fn receive_alert(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        parts: &Parts<'_>,
    ) -> Result<(), Refusal> {
        let info = Info::of(parts)?;
        check_service(request)?;
        let group = self.group_named(cx, request, &info).cloned();
        if let Some(function) = self.function_behind(cx, request, &info, group.as_deref()) {
            function.check_welcome()?;
            let user = info::owned_id_in(&info.calling_user);
            let notice = Notice::new(user.clone(), info.indications, Audience::Everyone, user);
            return self.pass_notice_on(cx, request, usable(group)?, function, notice.with_details(&info, parts));
        }
        let (group, seat) = self.seat_member(group, &calling_user(cx, request, &info)?)?;
        let (member, asked) = (group.member(seat), info.indications);
        let state_of_alert = |alert| Indications { alert: Some(alert), ..Indications::default() };
        match asked.alert {
            Some(true) if asked.emergency == Some(false) => {
                return Err(Refusal::forbidden(Warning::InvalidCombination));
            }
            Some(true) if !self.may(member, Right::EmergencyAlert) => {
                return Err(Refusal::unauthorised(
                    "the user may not send an emergency alert to this group",
                    state_of_alert(false),
                ));
            }
            Some(false) if !self.may(member, Right::CancelEmergencyAlert) => {
                return Err(Refusal::unauthorised("the user may not cancel an emergency alert", state_of_alert(true)));
            }
            None if asked.emergency != Some(false) && asked.imminent_peril != Some(false) => {
                return Err(Refusal::because(
                    Status::BAD_REQUEST,
                    "the MESSAGE is neither an alert nor a cancellation",
                ));
            }
            _ => self.authorise_cancellation(&group.id, member, asked)?,
        }
        self.accept_for_fan_out(cx, request)?;
        if let Some(alert) = asked.alert {
            // A button that is pressed again and again is news only now and then.
            let last = &mut self.state_of(&group.id).last_alert;
            let is_repeat =
                alert && last.as_ref().is_some_and(|(user, at)| *user == member.id && cx.now - *at < REPEAT_INTERVAL);
            if !is_repeat {
                *last = alert.then(|| (member.id.clone(), cx.now));
            }
            let originated_by = info::owned_id_in(&info.originated_by).filter(|_| !alert);
            if alert {
                cx.counters.count(Counter::Alerts);
                self.affiliate_implicitly(cx, &group, &member.id);
                self.state_of(&group.id).alerts.insert(member.id.clone());
            } else {
                self.state_of(&group.id).alerts.remove(originated_by.as_ref().unwrap_or(&member.id));
            }
            let notice = || {
                Notice::new(Some(member.id.clone()), state_of_alert(alert), Audience::Everyone, Some(member.id.clone()))
            };
            if !is_repeat {
                self.announce(cx, &group, notice().with_details(&info, parts));
                self.record_emergency(cx, &group.id);
            }
            self.send_notice(cx, &group, member, &Notice { is_receipt: true, ..notice() });
        }
        if self.cancels(&group.id, asked) {
            self.lower(cx, &group, Some((member.id.clone(), member.id.clone())), None);
        }
        self.forget_if_empty(&group.id);
        Ok(())
    }

    fn accept_for_fan_out(&mut self, cx: &mut Env, request: &Request<'_>) -> Result<(), Refusal> {
        if self.chores.len() >= MAX_BACKLOG {
            return Err(Refusal::lack_of_resources());
        }
        self.agent.reply(cx, request, Status::OK, no_more);
        Ok(())
    }

    /// A temporary group's notice, for the members of this constituent. It goes on to no other server, so it cannot circle.
    fn pass_notice_on(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        group: Arc<Group>,
        sender: Function,
        notice: Notice,
    ) -> Result<(), Refusal> {
        let group = self.as_called(cx, group)?;
        self.accept_for_fan_out(cx, request)?;
        let is_own_part = |member: &Member| !sender.is_own() && self.directory.group(member.id.as_bytes()).is_some();
        let seats = audience(cx, &group, &notice, |member| {
            if member.is_group() { is_own_part(member) } else { self.takes_part(&group, member) }
        });
        self.begin(
            cx,
            Chore::Announce { group, seats, notice: Box::new(Notice { temporary: Some(sender.group), ..notice }) },
        );
        Ok(())
    }

    pub(super) fn announce(&mut self, cx: &mut Env, group: &Arc<Group>, notice: Notice) {
        if group.is_private_call {
            return;
        }
        // Who is outside the call is settled now: by their turn, they may have refused an invitation.
        let session = self
            .ongoing(&group.id)
            .filter(|_| notice.audience == Audience::OutsideTheCall)
            .map(|session| &self.sessions[session]);
        // A temporary group's call knows the members of its constituents. Without one, each constituent is told.
        let group = match session {
            _ if !group.is_temporary() => group.clone(),
            Some(session) => session.group.clone(),
            None => {
                let present = self.directory.group(group.id.as_bytes()).cloned();
                present.and_then(|present| self.as_called(cx, present).ok()).unwrap_or_else(|| group.clone())
            }
        };
        let seats = audience(cx, &group, &notice, |member| {
            let Some(session) = session else { return self.takes_part(&group, member) };
            let seat = session.group.index_of(member.id.as_bytes());
            let is_enlisted = seat.is_some_and(|seat| session.seats[seat.index()].part.is_some());
            !member.is_group()
                && (is_enlisted || self.takes_part(&group, member))
                && !seat.is_some_and(|seat| session.holds_place(seat))
        });
        self.begin(cx, Chore::Announce { group, seats, notice: Box::new(notice) });
    }

    pub(super) fn send_notice(&mut self, cx: &mut Env, group: &Group, member: &Member, notice: &Notice) {
        let Some(route) = PeerRoute::member(cx, &self.settings, &self.directory, member) else { return };
        let info = Info {
            request_uri: text_of(&member.id),
            calling_user: notice.from.as_ref().and_then(text_of),
            calling_group: text_of(notice.temporary.as_ref().unwrap_or(&group.id)),
            associated_group: notice.temporary.as_ref().and(text_of(&group.id)),
            indications: notice.indications,
            organisation: notice.organisation.as_deref().map(Into::into),
            originated_by: notice.originated_by.as_ref().and_then(text_of),
            alert_received: notice.is_receipt.then_some(true),
            ..Info::default()
        };
        let (psi, identity) = (&self.settings.controlling_psi, cx.mint(role::CONTROLLING, group.id.slot()));
        self.agent.send(cx, &route.addressing(psi, identity), Method::Message, |w| {
            put!(w, headers::SERVICE, "P-Asserted-Identity: <", psi, ">\r\n");
            let bodies: [(&str, &dyn Emit); 2] =
                [(info::MEDIA_TYPE, &info), (info::LOCATION_MEDIA_TYPE, &notice.location)];
            headers::write_bodies(w, &bodies[..1 + usize::from(notice.location.is_some())]);
        });
    }
}

/// The seats to tell, the first last. A gateway cannot read a notice, and a controlling function gets re-INVITEs.
fn audience(cx: &Env, group: &Group, notice: &Notice, is_wanted: impl Fn(&Member) -> bool) -> Vec<MemberIndex> {
    let routes = cx.router.routes();
    let can_read =
        |member: &Member| member.party != Party::Controller && routes.talkgroup(member.id.as_bytes()).is_none();
    let told = group
        .members()
        .filter(|(_, member)| Some(&member.id) != notice.except.as_ref() && can_read(member) && is_wanted(member));
    let mut seats: Vec<MemberIndex> = told.map(|(seat, _)| seat).collect();
    seats.reverse();
    seats
}
