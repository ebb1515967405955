//! The checks on an INVITE, in the order of 10.1.1.4.2 and 10.1.1.4.5.1.
//!
//! Steps marked IWF are those that TS 29.379 110.1.1.4.2 adds for emergencies.

use std::sync::Arc;

use super::constituents::asks_for_floor_requests;
use super::peer::{Function, calling_user, originator};
use super::temporary::Caller;
use super::{Addressee, Controlling};
use crate::base::Counter;
use crate::directory::{Group, Id, Member, MemberIndex, Party, Right, Urgency};
use crate::mcptt::info::{self, Info};
use crate::mcptt::record::report_refusal;
use crate::mcptt::{Refusal, Warning, check_assertion, headers, usable};
use crate::media::SessionKey;
use crate::role::Env;
use crate::sdp::{self, Codec, Description, Remote, Unacceptable};
use crate::sip::agent::DialogKey;
use crate::sip::{Context, Method, Name, Parts, Request, Status, Token};

/// An offer, and what it means for its leg.
type Media<'a> = (Description<'a>, Remote);

/// An INVITE that has had its 100, and a constituent of our own that has vouched for its user since.
pub struct Waited {
    pub dialog: DialogKey,
    pub part: Id,
}

/// An INVITE outside any dialog, before its checks.
struct Invite<'a> {
    request: &'a Request<'a>,
    sdp: Option<&'a [u8]>,
    info: &'a Info<'a>,
    /// As it is called.
    group: Option<Arc<Group>>,
    is_gateway: bool,
    waited: Option<Waited>,
}

impl<'a> Invite<'a> {
    fn admit(self, media: Media<'a>, place: (Arc<Group>, MemberIndex), part: Option<Id>) -> Admitted<'a> {
        let waiting = self.waited.map(|waited| waited.dialog);
        Admitted { part, waiting, ..Admitted::new(self.request, self.info, media, place) }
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
    pub seat: MemberIndex,
    /// The constituent that the caller takes part through.
    pub part: Option<Id>,
    /// The user who calls, where the seat is another server's group.
    pub originator: Option<Id>,
    /// Its dialog, if it has one already.
    pub waiting: Option<DialogKey>,
}

impl<'a> Admitted<'a> {
    pub fn new(
        request: &'a Request<'a>,
        info: &'a Info<'a>,
        (offer, remote): Media<'a>,
        (group, seat): (Arc<Group>, MemberIndex),
    ) -> Admitted<'a> {
        Admitted { request, info, offer, remote, group, seat, part: None, originator: None, waiting: None }
    }

    pub fn member(&self) -> &Member {
        self.group.member(self.seat)
    }

    /// A temporary group that requires a constituent requires all its members.
    pub fn requires_all(&self) -> bool {
        self.member().party == Party::Controller && self.info.required == Some(true)
    }
}

impl Controlling {
    /// Step 1. Refuses new work, cheaply, unless it is an authorised emergency or imminent peril (note 1).
    pub(super) fn sheds(&mut self, cx: &mut Env, request: &Request<'_>) -> bool {
        // A body can ask for priority only if it has one of the "-ind" elements. A gateway asks by header.
        let may_be_urgent = memchr::memmem::find(request.message.body(), b"-ind").is_some()
            || (request.message.has(Name::ResourcePriority) && !request.message.has(Name::AcceptContact));
        if !matches!(request.method, Method::Invite | Method::Subscribe | Method::Publish)
            || (may_be_urgent && self.is_authorised_urgent(cx, request) == Some(true))
        {
            return false;
        }
        cx.counters.count(Counter::Overloaded);
        let refusal = Refusal::lack_of_resources();
        report_refusal(cx, request, &refusal, false);
        request.reply_statelessly(cx, refusal.status, |w| refusal.write(w, &self.settings.domain));
        true
    }

    /// Another server has authorised its own user, or will be asked to.
    fn is_authorised_urgent(&self, cx: &Env, request: &Request<'_>) -> Option<bool> {
        let info = self.call_of_gateway(cx, request).or_else(|| Info::of(&Parts::of(request.message).ok()?).ok())?;
        let is_urgent = request.method == Method::Invite && info.indications.urgency() > Urgency::Normal;
        if is_urgent && info.session_type.as_deref() == Some("private") {
            return Some(self.authorise(&self.party(info::owned_id_in(&info.calling_user)?), info.indications).is_ok());
        }
        let group = self.interworked(cx, self.group_named(cx, request, &info).filter(|_| is_urgent)?.clone());
        if self.function_behind(cx, request, &info, Some(&group)).is_some() {
            return Some(true);
        }
        let member = self.directory.member_of(&group, &info::id_in(&info.calling_user)?);
        Some(member.map_or(group.is_temporary(), |member| self.authorise(member, info.indications).is_ok()))
    }

    /// The group that a request is for, by its Request-URI or else its body.
    pub(super) fn group_named(&self, cx: &Context, request: &Request<'_>, info: &Info<'_>) -> Option<&Arc<Group>> {
        match self.addressee_of_client(cx, &request.uri)? {
            Addressee::Function => self.directory.group(&info::id_in(&info.request_uri)?),
            Addressee::Group(_) => self.directory.group(&request.uri.address_of_record()),
            Addressee::Session(token) => {
                self.directory.group(self.sessions[self.session_named(token)?].group.id.as_bytes())
            }
        }
    }

    pub(super) fn session_named(&self, identity: Token) -> Option<SessionKey> {
        self.by_identity.get(&identity.secret).copied()
    }

    /// `waited` is set when the INVITE is taken up again after an inquiry.
    pub(super) fn receive_invite(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        parts: &Parts<'_>,
        waited: Option<Waited>,
    ) -> Result<(), Refusal> {
        let of_gateway = self.call_of_gateway(cx, request);
        let is_gateway = of_gateway.is_some();
        let info = of_gateway.map_or_else(|| Info::of(parts), Ok)?;
        let group = self.group_named(cx, request, &info).cloned().map(|group| self.as_called(cx, group)).transpose()?;
        let function = self.function_behind(cx, request, &info, group.as_deref());
        if let Some(function) = &function {
            let group = usable(group.clone())?;
            if function.check_welcome().is_ok() && self.hand_over_members(cx, request, &group, function) {
                return Ok(());
            }
        }
        let ongoing = group.as_ref().and_then(|group| self.ongoing(&group.id));
        // Step 1, for the limits that do not depend on load.
        let legs = group
            .as_ref()
            .filter(|group| ongoing.is_none() && group.invites_members)
            .map_or(1, |group| group.capacity());
        let has_room =
            self.media.has_room_for(legs) && (ongoing.is_some() || self.sessions.len() < self.settings.max_sessions);
        if !has_room && self.is_authorised_urgent(cx, request) != Some(true) {
            cx.counters.count(Counter::Overloaded);
            return Err(Refusal::lack_of_resources());
        }
        let invite = Invite { request, sdp: parts.find(sdp::MEDIA_TYPE), info: &info, group, is_gateway, waited };
        match (function, self.addressee(cx, &request.uri)) {
            (Some(function), _) => self.receive_call_of_group(cx, invite, &function),
            (_, Some(Addressee::Session(identity))) => self.receive_rejoin(cx, invite, identity),
            _ if info.session_type.as_deref() == Some("private") => {
                self.receive_private_call(cx, request, parts, &info)
            }
            _ => self.receive_call(cx, invite),
        }
    }

    /// 10.1.1.4.2.
    fn receive_call(&mut self, cx: &mut Env, invite: Invite<'_>) -> Result<(), Refusal> {
        let Invite { request, info, .. } = invite;
        let ongoing = invite.group.as_ref().and_then(|group| self.ongoing(&group.id));
        // Steps 2 and 3, and IWF step 4.
        let (media, codec) = self.check_form(&invite, ongoing)?;
        // Step 4.
        let user = calling_user(cx, request, info)?;
        if !self.directory.is_enabled(&user) {
            return Err(Refusal::forbidden(Warning::NoGroupCalls));
        }
        // Step 5, and IWF step 6.
        let call = match self.seat_caller(cx, invite.group.clone(), &user, info, invite.waited.as_ref())? {
            Caller::Seated(group, seat, part) => invite.admit(media, (group, seat), part),
            Caller::Unknown(group, parts) => return self.inquire(cx, request, info, &group, parts),
        };
        check_session_type(&call.group, info)?;
        // IWF steps 10 to 12.
        self.authorise(call.member(), info.indications)?;
        self.check_resource_priority(request, &call.group.id, info.indications)?;
        // Steps 9a and 10a.
        self.check_affiliation(&call)?;
        self.start_or_join(cx, call, ongoing, codec)
    }

    /// An INVITE from the controlling function of a temporary group (10.1.1.5.2), or to it from the non-controlling
    /// function of a constituent. Either has authorised the user, and no affiliation is needed (IWF step 13a ii).
    fn receive_call_of_group(&mut self, cx: &mut Env, invite: Invite<'_>, sender: &Function) -> Result<(), Refusal> {
        let Invite { request, info, .. } = invite;
        let group = usable(invite.group.clone())?;
        let ongoing = self.ongoing(&group.id);
        let part = group.index_of(sender.group.as_bytes()).filter(|&seat| group.member(seat).is_group());
        let place = match part.filter(|_| !asks_for_floor_requests(request)) {
            Some(seat) => {
                check_assertion(cx, request, sender.group.as_bytes())?;
                ongoing.map_or(Ok(()), |session| self.check_glare(session, &sender.group))?;
                (group, seat)
            }
            None => sender.check_welcome().and_then(|()| self.seat_controller(group, &sender.group))?,
        };
        let (media, codec) = self.check_form(&invite, ongoing)?;
        let mut call = invite.admit(media, place, None);
        call.originator = originator(cx, call.member(), info);
        self.authorise(call.member(), info.indications)?;
        self.start_or_join(cx, call, ongoing, codec)
    }

    /// Steps 9b and 10b, and what follows each.
    fn start_or_join(
        &mut self,
        cx: &mut Env,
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

    /// 10.1.1.4.5.1.
    fn receive_rejoin(&mut self, cx: &mut Env, invite: Invite<'_>, identity: Token) -> Result<(), Refusal> {
        let Invite { request, info, .. } = invite;
        // Step 2.
        let session = self.session_named(identity).ok_or_else(Refusal::no_such_session)?;
        // Steps 3 and 4.
        let (media, _) = self.check_form(&invite, Some(session))?;
        // Steps 5 and 6.
        let user = calling_user(cx, request, info)?;
        let is_enabled = self.directory.is_enabled(&user);
        let call = match self.seat_caller(cx, invite.group.clone(), &user, info, invite.waited.as_ref()) {
            Ok(Caller::Seated(group, seat, part)) if is_enabled && group.member(seat).rights.has(Right::Join) => {
                invite.admit(media, (group, seat), part)
            }
            Ok(Caller::Unknown(group, parts)) => return self.inquire(cx, request, info, &group, parts),
            _ => return Err(Refusal::forbidden(Warning::MayNotRejoin)),
        };
        self.authorise(call.member(), info.indications)?;
        // Steps 8 and 9.
        self.check_affiliation(&call)?;
        self.check_resource_priority(request, &call.group.id, info.indications)?;
        self.join(cx, session, call, false)
    }

    /// The offer, the feature tags and the indications, in that order.
    fn check_form<'a>(
        &self,
        invite: &Invite<'a>,
        ongoing: Option<SessionKey>,
    ) -> Result<(Media<'a>, Option<Codec>), Refusal> {
        let offer = Description::parse(invite.sdp)?;
        let (remote, codec) = self.read_offer(&offer, invite.group.as_deref(), ongoing)?;
        if !invite.is_gateway {
            check_feature_tags(invite.request)?;
        }
        invite.info.indications.validate()?;
        Ok(((offer, remote), codec))
    }

    /// A joiner must have the session's codec. A caller settles it, and it is returned.
    fn read_offer(
        &self,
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
        self.media.check(&remote)?;
        Ok((remote, codec))
    }

    /// An authorised emergency or imminent peril call affiliates its caller, as joining a chat does (9.2.2.3.6).
    fn check_affiliation(&self, call: &Admitted<'_>) -> Result<(), Refusal> {
        let is_implicit = call.info.indications.urgency() > Urgency::Normal || !call.group.invites_members;
        if is_implicit || call.part.is_some() || self.takes_part(&call.group, call.member()) {
            Ok(())
        } else {
            Err(Refusal::forbidden(Warning::NotAffiliated))
        }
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
