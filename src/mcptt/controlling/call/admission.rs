//! The checks on an INVITE, in the order of 10.1.1.4.2 and 10.1.1.4.5.1.
//!
//! Steps marked IWF are those that TS 29.379 110.1.1.4.2 adds for emergencies.

use std::sync::Arc;

use super::constituents::asks_for_floor_requests;
use super::is_authorised_urgent;
use super::{CallEnv, Calls};
use crate::base::Counter;
use crate::directory::{Group, Id, Member, MemberIndex, Party, Right, Urgency};
use crate::mcptt::controlling::Addressee;
use crate::mcptt::controlling::addressee::group_named;
use crate::mcptt::controlling::peer::{PeerFunction, calling_user, originator};
use crate::mcptt::controlling::refuse;
use crate::mcptt::controlling::regrouping::{Caller, answer_with_member_list, find_caller};
use crate::mcptt::info::Info;
use crate::mcptt::{Refusal, Warning, check_assertion, headers, usable};
use crate::media::MediaPlane;
use crate::media::SessionKey;
use crate::sdp::{self, Codec, Description, Remote, Unacceptable};
use crate::sip::agent::DialogKey;
use crate::sip::transaction::StoredRequest;
use crate::sip::{Parts, Request, Status, Token};

/// An offer, and what it means for its leg.
type Offer<'a> = (Description<'a>, Remote);

/// An INVITE to a temporary group that has waited for an inquiry, and our constituent that has authorised its user.
pub struct ResumedInvite {
    pub dialog: DialogKey,
    pub constituent: Id,
}

/// An INVITE outside any dialog, before its checks.
struct Invite<'a> {
    request: &'a Request<'a>,
    sdp: Option<&'a [u8]>,
    info: &'a Info<'a>,
    /// After [`Policy::as_called`](crate::mcptt::controlling::policy::Policy::as_called).
    group: Option<Arc<Group>>,
    is_gateway: bool,
    resumed: Option<ResumedInvite>,
}

impl<'a> Invite<'a> {
    fn admit(self, media: Offer<'a>, member: (Arc<Group>, MemberIndex), constituent: Option<Id>) -> Admitted<'a> {
        let waiting = self.resumed.map(|resumed| resumed.dialog);
        Admitted { constituent, waiting, ..Admitted::new(self.request, self.info, media, member) }
    }
}

/// An INVITE that has passed its checks.
pub struct Admitted<'a> {
    pub request: &'a Request<'a>,
    pub info: &'a Info<'a>,
    pub offer: Description<'a>,
    pub remote: Remote,
    /// As the directory has it now.
    pub group: Arc<Group>,
    pub index: MemberIndex,
    /// The constituent that the caller takes part through.
    pub constituent: Option<Id>,
    /// The user who calls, where the member is another server's group.
    pub originator: Option<Id>,
    /// Its dialog, if it has waited for an inquiry.
    pub waiting: Option<DialogKey>,
}

impl<'a> Admitted<'a> {
    pub fn new(
        request: &'a Request<'a>,
        info: &'a Info<'a>,
        (offer, remote): Offer<'a>,
        (group, index): (Arc<Group>, MemberIndex),
    ) -> Admitted<'a> {
        Admitted { request, info, offer, remote, group, index, constituent: None, originator: None, waiting: None }
    }

    pub fn member(&self) -> &Member {
        self.group.member(self.index)
    }

    /// A temporary group that requires a constituent requires all its members.
    pub fn requires_all(&self) -> bool {
        self.member().party == Party::Controller && self.info.required == Some(true)
    }
}

impl Calls {
    /// Runs the checks again on an INVITE whose inquiry has succeeded.
    pub fn resume_invite(&mut self, cx: &mut CallEnv<'_>, invite: &StoredRequest, resumed: ResumedInvite) {
        invite.read(|invite| {
            let (parts, dialog) = (Parts::of(invite.message).unwrap_or_default(), resumed.dialog);
            if let Err(refusal) = self.receive_invite(cx, invite, &parts, Some(resumed)) {
                refuse(cx.env, cx.policy, cx.agent, invite, Some(dialog), &refusal);
            }
        });
    }

    /// Takes an INVITE outside any dialog, and picks the procedure for its kind of call.
    pub fn receive_invite(
        &mut self,
        cx: &mut CallEnv<'_>,
        request: &Request<'_>,
        parts: &Parts<'_>,
        resumed: Option<ResumedInvite>,
    ) -> Result<(), Refusal> {
        let of_gateway = cx.policy.call_of_gateway(cx.env, request);
        let is_gateway = of_gateway.is_some();
        let info = of_gateway.map_or_else(|| Info::of(parts), Ok)?;
        let group = group_named(cx.env, cx.policy, self, request, &info)
            .cloned()
            .map(|group| cx.policy.as_called(cx.env, group))
            .transpose()?;
        let function = cx.policy.sending_function(cx.env, request, &info, group.as_deref());
        if let Some(function) = &function {
            let group = usable(group.clone())?;
            if function.check_shared().is_ok()
                && answer_with_member_list(
                    cx.env,
                    cx.policy,
                    cx.agent,
                    cx.affiliations,
                    self,
                    request,
                    (&group, function),
                )
            {
                return Ok(());
            }
        }
        let ongoing = group.as_ref().and_then(|group| self.ongoing(&group.id));
        // Step 1: the limits on sessions and legs. Overload has been checked already.
        let legs = group
            .as_ref()
            .filter(|group| ongoing.is_none() && group.invites_members)
            .map_or(1, |group| group.capacity());
        let has_room =
            cx.media.has_room_for(legs) && (ongoing.is_some() || self.sessions.len() < cx.policy.settings.max_sessions);
        if !has_room && !is_authorised_urgent(cx, cx.policy, self, request) {
            cx.counters.count(Counter::Overloaded);
            return Err(Refusal::lack_of_resources(cx, request));
        }
        let invite = Invite { request, sdp: parts.find(sdp::MEDIA_TYPE), info: &info, group, is_gateway, resumed };
        match (function, cx.policy.addressee(cx.env, &request.uri)) {
            (Some(function), _) => self.receive_call_of_group(cx, invite, &function),
            (_, Some(Addressee::Session(identity))) => self.receive_rejoin(cx, invite, identity),
            _ if info.session_type.as_deref() == Some("private") => {
                self.receive_private_call(cx, request, parts, &info)
            }
            _ => self.receive_call(cx, invite),
        }
    }

    /// A user starts or joins a group call (10.1.1.4.2).
    fn receive_call(&mut self, cx: &mut CallEnv<'_>, invite: Invite<'_>) -> Result<(), Refusal> {
        let Invite { request, info, .. } = invite;
        let ongoing = invite.group.as_ref().and_then(|group| self.ongoing(&group.id));
        // Steps 2 and 3, and IWF step 4: the request's form.
        let (media, codec) = self.check_form(cx.media, &invite, ongoing)?;
        // Step 4: the user's profile.
        let user = calling_user(cx, request, info)?;
        if !cx.policy.directory.is_enabled(&user) {
            return Err(Refusal::forbidden(Warning::NoGroupCalls));
        }
        // Step 5, and IWF step 6: membership.
        let call = match self.find_caller(cx, &invite, &user)? {
            Caller::Member(group, index, constituent) => invite.admit(media, (group, index), constituent),
            Caller::Unknown(group, constituents) => {
                return cx.regrouping.inquire(cx.env, cx.policy, cx.agent, request, info, (&group.id, constituents));
            }
        };
        check_session_type(&call.group, info)?;
        // IWF steps 10 to 12: the right to the priority that is asked for.
        cx.policy.authorise(call.member(), info.indications)?;
        cx.emergencies.check_resource_priority(cx.policy, request, &call.group.id, info.indications)?;
        // Steps 9a and 10a: affiliation.
        check_affiliation(cx, &call)?;
        self.start_or_join(cx, call, ongoing, codec)
    }

    /// An INVITE from the controlling function of a temporary group (10.1.1.5.2), or to it from the non-controlling
    /// function of a constituent. Either has authorised the user, and no affiliation is needed (IWF step 13a ii).
    fn receive_call_of_group(
        &mut self,
        cx: &mut CallEnv<'_>,
        invite: Invite<'_>,
        sender: &PeerFunction,
    ) -> Result<(), Refusal> {
        let Invite { request, info, .. } = invite;
        let group = usable(invite.group.clone())?;
        let ongoing = self.ongoing(&group.id);
        let constituent = group.index_of(sender.group.as_bytes()).filter(|&index| group.member(index).is_group());
        let member = match constituent.filter(|_| !asks_for_floor_requests(request)) {
            Some(index) => {
                check_assertion(cx, request, sender.group.as_bytes())?;
                ongoing.map_or(Ok(()), |session| self.check_glare(session, &sender.group))?;
                (group, index)
            }
            None => sender.check_shared().and_then(|()| self.admit_controller(group, &sender.group))?,
        };
        let (media, codec) = self.check_form(cx.media, &invite, ongoing)?;
        let mut call = invite.admit(media, member, None);
        call.originator = originator(cx, call.member(), info);
        cx.policy.authorise(call.member(), info.indications)?;
        self.start_or_join(cx, call, ongoing, codec)
    }

    /// Checks the right to initiate or to join (steps 9b and 10b), and then does that.
    fn start_or_join(
        &mut self,
        cx: &mut CallEnv<'_>,
        call: Admitted<'_>,
        ongoing: Option<SessionKey>,
        codec: Option<Codec>,
    ) -> Result<(), Refusal> {
        check_right(&call.group, call.member(), ongoing.is_some())?;
        match (ongoing, codec) {
            (Some(session), _) => return self.join(cx, session, call, true),
            (None, Some(codec)) => self.start_session(cx, call, codec),
            (None, None) => return Err(Unacceptable::Codec.into()),
        }
        Ok(())
    }

    /// A user re-joins a call by its session identity (10.1.1.4.5.1).
    fn receive_rejoin(&mut self, cx: &mut CallEnv<'_>, invite: Invite<'_>, identity: Token) -> Result<(), Refusal> {
        let Invite { request, info, .. } = invite;
        // Step 2: the session.
        let session = self.session_named(identity).ok_or_else(Refusal::no_such_session)?;
        // Steps 3 and 4: the request's form.
        let (media, _) = self.check_form(cx.media, &invite, Some(session))?;
        // Steps 5 and 6: membership, and the right to join.
        let user = calling_user(cx, request, info)?;
        let is_enabled = cx.policy.directory.is_enabled(&user);
        let call = match self.find_caller(cx, &invite, &user) {
            Ok(Caller::Member(group, index, constituent))
                if is_enabled && group.member(index).rights.has(Right::Join) =>
            {
                invite.admit(media, (group, index), constituent)
            }
            Ok(Caller::Unknown(group, constituents)) => {
                return cx.regrouping.inquire(cx.env, cx.policy, cx.agent, request, info, (&group.id, constituents));
            }
            _ => return Err(Refusal::forbidden(Warning::MayNotRejoin)),
        };
        cx.policy.authorise(call.member(), info.indications)?;
        // Steps 8 and 9: affiliation and priority.
        check_affiliation(cx, &call)?;
        cx.emergencies.check_resource_priority(cx.policy, request, &call.group.id, info.indications)?;
        self.join(cx, session, call, false)
    }

    fn find_caller(&self, cx: &CallEnv<'_>, invite: &Invite<'_>, user: &[u8]) -> Result<Caller, Refusal> {
        let (group, resumed) = (invite.group.clone(), invite.resumed.as_ref());
        find_caller(cx, cx.policy, cx.affiliations, self, group, (user, invite.info), resumed)
    }

    /// Checks the SDP offer, the feature tags and the indications, in that order.
    fn check_form<'a>(
        &self,
        media: &MediaPlane,
        invite: &Invite<'a>,
        ongoing: Option<SessionKey>,
    ) -> Result<(Offer<'a>, Option<Codec>), Refusal> {
        let offer = Description::parse(invite.sdp)?;
        let (remote, codec) = self.read_offer(media, &offer, invite.group.as_deref(), ongoing)?;
        if !invite.is_gateway {
            check_feature_tags(invite.request)?;
        }
        invite.info.indications.validate()?;
        Ok(((offer, remote), codec))
    }

    /// A joiner must offer the session's codec. For a new call the codec is chosen here, and returned.
    fn read_offer(
        &self,
        media: &MediaPlane,
        offer: &Description<'_>,
        group: Option<&Group>,
        ongoing: Option<SessionKey>,
    ) -> Result<(Remote, Option<Codec>), Refusal> {
        let with_codec = |(remote, codec)| (remote, Some(codec));
        let (remote, codec) = match (ongoing, group) {
            (Some(session), _) => (offer.with_codec(&self.sessions[session].invitation.codec)?, None),
            (None, Some(group)) => offer.choose(group.encodings()).map(with_codec)?,
            (None, None) => offer.choose([Group::DEFAULT_ENCODING]).map(with_codec)?,
        };
        media.check(&remote)?;
        Ok((remote, codec))
    }
}

pub fn check_feature_tags(request: &Request<'_>) -> Result<(), Refusal> {
    if !headers::asks_for_mcptt_feature(request.message) {
        return Err(Refusal::because(Status::FORBIDDEN, "Accept-Contact lacks the g.3gpp.mcptt feature tag"));
    }
    check_service(request)
}

pub fn check_service(request: &Request<'_>) -> Result<(), Refusal> {
    let lacking = || Refusal::because(Status::FORBIDDEN, "Accept-Contact lacks the MCPTT g.3gpp.icsi-ref");
    headers::asks_for_mcptt_service(request.message).then_some(()).ok_or_else(lacking)
}

/// Steps 9b and 10b. Whoever comes first opens a chat, which takes only the right to join.
pub fn check_right(group: &Group, member: &Member, is_ongoing: bool) -> Result<(), Refusal> {
    let (right, warning) = if group.invites_members && !is_ongoing {
        (Right::Initiate, Warning::MayNotInitiate)
    } else {
        (Right::Join, Warning::MayNotJoin)
    };
    member.rights.has(right).then_some(()).ok_or(Refusal::forbidden(warning))
}

fn check_session_type(group: &Group, info: &Info<'_>) -> Result<(), Refusal> {
    match (info.session_type.as_deref(), group.invites_members) {
        (None, _) | (Some("prearranged"), true) | (Some("chat"), false) => Ok(()),
        (_, true) => Err(Refusal::new(Status::NOT_FOUND, Warning::IsPrearranged)),
        (_, false) => Err(Refusal::new(Status::NOT_FOUND, Warning::IsChat)),
    }
}

/// An authorised emergency or imminent peril call affiliates its caller, as joining a chat does (9.2.2.3.6).
fn check_affiliation(cx: &CallEnv<'_>, call: &Admitted<'_>) -> Result<(), Refusal> {
    let is_implicit = call.info.indications.urgency() > Urgency::Normal || !call.group.invites_members;
    if is_implicit || call.constituent.is_some() || cx.affiliations.takes_part(cx.policy, &call.group, call.member()) {
        Ok(())
    } else {
        Err(Refusal::forbidden(Warning::NotAffiliated))
    }
}
