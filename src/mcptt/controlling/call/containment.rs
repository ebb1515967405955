//! Remembers which session the input in hand is for, so that only that one is ended if the code panics.

use super::{CallEnv, Calls};
use crate::base::Addr;
use crate::media::{SessionKey, Socket};
use crate::report::EndReason;

#[derive(Clone, Copy)]
pub enum CurrentCall {
    Session(SessionKey),
    /// The session of a media packet's sender. It is looked up only after a panic, to keep speech cheap.
    Sender(Socket, Addr),
}

impl Calls {
    #[inline]
    pub(super) fn set_current(&self, session: SessionKey) {
        self.current.set(Some(CurrentCall::Session(session)));
    }

    #[inline]
    pub fn set_current_sender(&self, socket: Socket, from: Addr) {
        self.current.set(Some(CurrentCall::Sender(socket, from)));
    }

    #[inline]
    pub fn clear_current(&self) {
        self.current.set(None);
    }

    pub fn end_current(&mut self, cx: &mut CallEnv<'_>) {
        let session = self.current.take().and_then(|current| match current {
            CurrentCall::Session(session) => Some(session),
            CurrentCall::Sender(socket, from) => Some(self.legs.get(cx.media.leg_at(socket, from)?)?.session),
        });
        session.into_iter().for_each(|session| self.release(cx, session, EndReason::Fault));
    }
}
