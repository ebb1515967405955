//! Sending the requests that waited for a congested connection.

use super::Engine;
use crate::role;
use crate::sip::{ConnectionKey, HeldRequest, WriteState};

/// Requests sent on one connection in one turn.
const SLICE: usize = 32;

impl Engine {
    /// Notes that a connection has fallen behind with its output, has caught up, or has closed.
    pub fn set_write_state(&mut self, connection: ConnectionKey, state: WriteState) {
        self.cx.congestion.set(connection, state);
    }

    pub(super) fn release_held_requests(&mut self) {
        if !self.cx.congestion.can_release() {
            return;
        }
        for (HeldRequest { branch, method }, state) in self.cx.congestion.release(SLICE) {
            let cx = &mut self.cx;
            match (branch.role, &mut self.mcptt) {
                _ if state == WriteState::Closed => self.fail_request(branch, method),
                (role::PROXY, _) => self.proxy.send_held(cx, branch),
                (role::HEALTH_CHECK, _) => cx.router.send_held(&mut cx.sip, branch),
                (role::CONTROLLING, Some(mcptt)) => mcptt.controlling.send_held(cx, branch),
                (role::PARTICIPATING, Some(mcptt)) => mcptt.participating.send_held(cx, branch),
                _ => {}
            }
        }
    }
}
