//! Which session to end if the work in hand panics.

use super::Controlling;
use crate::base::Addr;
use crate::media::{SessionKey, Socket};
use crate::report::EndReason;
use crate::role::Env;

#[derive(Clone, Copy)]
pub enum Suspect {
    Session(SessionKey),
    /// The session of whoever sent a packet, which is looked up only after a panic.
    Sender(Socket, Addr),
}

impl Controlling {
    #[inline]
    pub(super) fn suspect(&self, session: SessionKey) {
        self.suspect.set(Some(Suspect::Session(session)));
    }

    #[inline]
    pub fn clear_suspect(&self) {
        self.suspect.set(None);
    }

    pub fn end_suspect(&mut self, cx: &mut Env) {
        let session = self.suspect.take().and_then(|suspect| match suspect {
            Suspect::Session(session) => Some(session),
            Suspect::Sender(socket, from) => Some(self.legs.get(self.media.leg_at(socket, from)?)?.session),
        });
        session.into_iter().for_each(|session| self.release(cx, session, EndReason::Fault));
    }
}
