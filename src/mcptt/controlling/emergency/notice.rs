//! The MESSAGE that tells a member of an alert, or of a change in the group's state (6.3.3.1.11).

use crate::base::{Emit, Sink, put};
use crate::directory::{Group, Id, Member, MemberIndex, Party};
use crate::mcptt::controlling::ControllingAgent;
use crate::mcptt::controlling::policy::Policy;
use crate::mcptt::headers;
use crate::mcptt::info::{self, Indications, Info, text_of};
use crate::mcptt::route::PeerRoute;
use crate::role::{self, Env};
use crate::sip::{Method, Parts};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// Every affiliated member.
    Everyone,
    /// Those who have no leg and are not about to be invited.
    OutsideTheCall,
}

pub struct Notice {
    /// The user whom it is about, or their alias.
    from: Option<Id>,
    indications: Indications,
    pub audience: Audience,
    /// The user who caused it, who is not told.
    except: Option<Id>,
    /// The temporary group that it comes from, if the group is only a constituent of that.
    temporary: Option<Id>,
    originated_by: Option<Id>,
    organisation: Option<String>,
    location: Option<Vec<u8>>,
    is_confirmation: bool,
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
            is_confirmation: false,
        }
    }

    /// Adds the location and the other details from the alert's own bodies.
    pub fn with_details(self, info: &Info<'_>, parts: &Parts<'_>) -> Notice {
        let location = parts.find(info::LOCATION_MEDIA_TYPE).filter(|body| headers::is_safe_as_part(body));
        Notice {
            originated_by: info::owned_id_in(&info.originated_by).filter(|_| self.indications.alert == Some(false)),
            organisation: info.organisation.as_deref().map(String::from),
            location: location.map(<[u8]>::to_vec),
            ..self
        }
    }

    /// As passed on to the members of a constituent, from its temporary group.
    pub fn of_temporary_group(self, temporary: Id) -> Notice {
        Notice { temporary: Some(temporary), ..self }
    }

    /// As sent back to the sender of an alert, to confirm it (6.3.3.1.20).
    pub fn as_confirmation(&self) -> Notice {
        Notice { is_confirmation: true, ..Notice::new(self.from.clone(), self.indications, self.audience, None) }
    }

    /// Those of the wanted members who can take it, in reverse order. A gateway cannot read a MESSAGE, and a
    /// controlling function learns by re-INVITE.
    pub fn recipients(&self, cx: &Env, group: &Group, is_wanted: impl Fn(&Member) -> bool) -> Vec<MemberIndex> {
        let routes = cx.router.routes();
        let can_read =
            |member: &Member| member.party != Party::Controller && routes.talkgroup(member.id.as_bytes()).is_none();
        let told = group
            .members()
            .filter(|(_, member)| Some(&member.id) != self.except.as_ref() && can_read(member) && is_wanted(member));
        let mut members: Vec<MemberIndex> = told.map(|(index, _)| index).collect();
        members.reverse();
        members
    }

    pub fn send(&self, cx: &mut Env, policy: &Policy, agent: &mut ControllingAgent, group: &Group, member: &Member) {
        let Some(route) = PeerRoute::member(cx, &policy.settings, &policy.directory, member) else { return };
        let info = Info {
            request_uri: text_of(&member.id),
            calling_user: self.from.as_ref().and_then(text_of),
            calling_group: text_of(self.temporary.as_ref().unwrap_or(&group.id)),
            associated_group: self.temporary.as_ref().and(text_of(&group.id)),
            indications: self.indications,
            organisation: self.organisation.as_deref().map(Into::into),
            originated_by: self.originated_by.as_ref().and_then(text_of),
            alert_received: self.is_confirmation.then_some(true),
            ..Info::default()
        };
        let (psi, identity) = (&policy.settings.controlling_psi, cx.mint(role::CONTROLLING, group.id.slot()));
        agent.send(cx, &route.addressing(psi, identity), Method::Message, |w| {
            put!(w, headers::SERVICE, "P-Asserted-Identity: <", psi, ">\r\n");
            let bodies: [(&str, &dyn Emit); 2] =
                [(info::MEDIA_TYPE, &info), (info::LOCATION_MEDIA_TYPE, &self.location)];
            headers::write_bodies(w, &bodies[..1 + usize::from(self.location.is_some())]);
        });
    }
}
