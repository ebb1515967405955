//! Adding sessions and legs to the shard, in signalling and in the media plane alike, and removing legs.

use super::session::{Leg, LegState, Session};
use super::{CallEnv, Calls};
use crate::directory::{Group, MemberIndex, Party, Right, Urgency};
use crate::mcptt::controlling::interworking::keying_of;
use crate::media::floor::Indicator;
use crate::media::{LegKey, Participant, SessionKey, Signalling};
use crate::sdp::Remote;

impl Calls {
    /// Creates the media of a new session. The key that it returns is the session's too.
    pub fn add_media(&mut self, cx: &mut CallEnv<'_>, group: &Group, broadcast: bool, is_duplex: bool) -> SessionKey {
        let indicator =
            Indicator { urgency: cx.emergencies.urgency(&group.id), broadcast, temporary: group.is_temporary() };
        // A chat is meant to stand idle, unless its document says otherwise.
        let t4 = group.hang_timer.or(cx.media.settings().floor.t4.filter(|_| group.invites_members));
        let key = cx.media.add_session(cx.env, indicator, t4);
        if is_duplex {
            cx.media.make_duplex(key);
        }
        key
    }

    pub fn add_session(&mut self, key: SessionKey, session: Session) {
        self.by_identity.insert(session.identity.secret, key);
        self.by_group.insert(session.group.id.clone(), key);
        self.sessions.insert(key, Box::new(session));
        self.set_current(key);
    }

    /// Whether a member may ask for the floor by RFC 4733 events: a plain phone, or a gateway that is set to.
    pub fn takes_events(&self, cx: &CallEnv<'_>, session: &Session, index: MemberIndex) -> bool {
        let constituent = || cx.policy.directory.group(session.associated_group(index)?.as_bytes());
        match session.member(index).party {
            Party::User => {
                session.group.plain_phones || constituent().is_some_and(|constituent| constituent.plain_phones)
            }
            _ => keying_of(cx, session.member(index)).is_some_and(|keying| keying.events.is_some()),
        }
    }

    pub fn attach_leg(&mut self, key: LegKey, leg: Leg) {
        let session = &mut self.sessions[leg.session];
        session.states[leg.member_index].leg = Some(key);
        session.occupied += 1;
        if session.member(leg.member_index).party == Party::Controller {
            session.controller = Some(leg.member_index);
        }
        session.ringing += u32::from(matches!(leg.state, LegState::Ringing(_)));
        self.legs.insert(key, leg);
    }

    /// Makes a leg a participant, in signalling and in media.
    pub fn mark_joined(&mut self, cx: &mut CallEnv<'_>, key: LegKey, remote: &Remote, signalling: Signalling) {
        let leg = &mut self.legs[key];
        let session = &mut self.sessions[leg.session];
        if let LegState::Ringing(mut ringing) = std::mem::replace(&mut leg.state, LegState::Joined) {
            self.timers.clear(&mut ringing.timer);
            session.ringing -= 1;
        }
        session.states[leg.member_index].has_attended = true;
        session.member_changed(cx, leg.member_index);
        let member = session.member(leg.member_index);
        let own_urgency = cx.emergencies.urgency_of(&session.group.id, &member.id);
        let rights = [(Right::EmergencyCall, Urgency::Emergency), (Right::ImminentPerilCall, Urgency::ImminentPeril)];
        let highest = || rights.into_iter().find(|(right, _)| member.rights.has(*right)).map(|(_, urgency)| urgency);
        let participant = Participant {
            name: session.public_name(&cx.secret, leg.member_index),
            max_priority: member.priority,
            receive_only: member.receive_only || (session.is_broadcast && leg.member_index != session.caller),
            urgency: if member.is_group() { highest().unwrap_or_default() } else { own_urgency },
            participant_type: member.participant_type.clone(),
            link: member.is_group().then(|| cx.router.routes().clone()),
        };
        cx.media.negotiated(cx.env, key, remote, &leg.local, signalling);
        if let Some(keying) = keying_of(cx, member) {
            cx.media.set_gateway(cx.env, key, keying, leg.local.codec());
        }
        cx.media.connect(cx.env, key, participant);
        if member.party == Party::Controller {
            cx.media.follow_controller(cx.env, key);
        }
        cx.conferences.roster_changed(cx.env, session, leg.member_index);
    }

    /// Ends a leg's dialog and media. The caller decides what that means for the session.
    pub fn drop_leg(&mut self, cx: &mut CallEnv<'_>, key: LegKey) {
        let Some(mut leg) = self.legs.remove(key) else { return };
        cx.agent.hang_up(cx.env, leg.dialog);
        cx.media.remove_leg(cx.env, key);
        if let LegState::Ringing(ringing) = &mut leg.state {
            self.timers.clear(&mut ringing.timer);
        }
        let Some(session) = self.sessions.get_mut(leg.session) else { return };
        session.states[leg.member_index].leg = None;
        session.member_changed(cx, leg.member_index);
        session.occupied -= 1;
        session.controller.take_if(|index| *index == leg.member_index);
        session.ringing -= u32::from(matches!(leg.state, LegState::Ringing(_)));
        if leg.has_joined() {
            let required = session.states[leg.member_index].required;
            if let Some(setup) = &mut session.setup {
                setup.machine.left(required);
            }
            cx.conferences.roster_changed(cx.env, session, leg.member_index);
        }
    }
}
