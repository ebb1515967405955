//! The conference-info document (RFC 4575 section 5).

use crate::base::xml::Escaped;
use crate::base::{Secret, Sink, put};
use crate::directory::{Id, MemberIndex};
use crate::mcptt::controlling::call::{Calls, Session};
use crate::sip::Writer;

pub const MEDIA_TYPE: &str = "application/conference-info+xml";

/// The content of a document, which is written once for all subscribers.
pub struct Update {
    body: Vec<u8>,
    pub kind: UpdateKind,
    /// How many changes the conference had had when this was written.
    pub as_of: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UpdateKind {
    Full,
    Partial,
    /// The session has ended, and the subscription with it.
    Last,
}

impl Update {
    pub fn full(secret: &Secret, calls: &Calls, session: Option<&Session>, as_of: u64) -> Update {
        let mut body = Vec::new();
        write_head(&mut body, session, "<users>");
        if let Some(session) = session {
            let present = session.group.members().filter(|&(index, _)| calls.has_joined(session, index));
            let mut named: Vec<_> = present.map(|(index, _)| (session.public_name(secret, index), index)).collect();
            // By name, since the members' own order would hint at who is behind an alias.
            named.sort_unstable();
            named.iter().for_each(|(name, index)| write_user(&mut body, session, *index, name));
        }
        put!(body, "</users>");
        Update { body, kind: UpdateKind::Full, as_of }
    }

    /// `changed` lists who has joined or left, each with the name that they did so under.
    pub fn partial(
        secret: &Secret,
        calls: &Calls,
        session: &Session,
        mut changed: Vec<(MemberIndex, Id)>,
        as_of: u64,
    ) -> Update {
        changed.sort_unstable();
        changed.dedup();
        let mut body = Vec::new();
        write_head(&mut body, Some(session), "<users state=\"partial\">");
        for (index, name) in changed {
            if calls.has_joined(session, index) && name == session.public_name(secret, index) {
                write_user(&mut body, session, index, &name);
            } else {
                put!(body, "<user entity=\"", Escaped(name.as_str()), "\" state=\"deleted\"/>");
            }
        }
        put!(body, "</users>");
        Update { body, kind: UpdateKind::Partial, as_of }
    }

    pub fn last() -> Update {
        let mut body = Vec::new();
        write_head(&mut body, None, "<users/>");
        Update { body, kind: UpdateKind::Last, as_of: 0 }
    }

    /// Ends a NOTIFY with the whole document. Each subscriber has a version of its own.
    pub fn write(&self, w: &mut Writer<'_>, group: &Id, version: u32) {
        let state = if self.kind == UpdateKind::Partial { "partial" } else { "full" };
        w.body(MEDIA_TYPE, |out| {
            put!(out, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n");
            put!(out, "<conference-info xmlns=\"urn:ietf:params:xml:ns:conference-info\"");
            put!(out, " entity=\"", Escaped(group.as_str()), "\" state=\"", state);
            put!(out, "\" version=\"", version, "\">", self.body, "</conference-info>");
        });
    }
}

fn write_head(out: &mut Vec<u8>, session: Option<&Session>, users: &str) {
    let count = session.map_or(0, |session| session.occupied - session.ringing - u32::from(session.setup.is_some()));
    let active = if session.is_some() { "true" } else { "false" };
    put!(
        out,
        "<conference-description/><conference-state><user-count>",
        count,
        "</user-count><active>",
        active,
        "</active></conference-state>",
        users
    );
}

fn write_user(out: &mut Vec<u8>, session: &Session, index: MemberIndex, name: &Id) {
    let (member, name) = (session.member(index), Escaped(name.as_str()));
    put!(out, "<user entity=\"", name, "\">");
    if let Some(display_name) = member.display_name.as_deref().filter(|_| !session.states[index].private) {
        put!(out, "<display-text>", Escaped(display_name), "</display-text>");
    }
    put!(out, "<endpoint entity=\"", name, "\"><status>connected</status></endpoint></user>");
}
