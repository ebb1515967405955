//! Saving and restoring confirmed dialogs, for a restart or a move to another node.

use serde::{Deserialize, Serialize};

use super::dialog::RemoteParty;
use super::session_timer::SessionTimer;
use super::{Agent, Dialog, DialogKey, Phase};
use crate::base::Slot;
use crate::sip::{Context, Flow, Token, Transport, no_more};

#[derive(Serialize, Deserialize)]
pub struct SavedFlow([u8; Flow::ENCODED_LENGTH]);

impl SavedFlow {
    pub fn of(flow: Flow) -> SavedFlow {
        SavedFlow(flow.encode())
    }

    /// Restores the flow. `None` if no current listener can reach its peer.
    pub fn revive(&self, cx: &Context) -> Option<Flow> {
        let flow = Flow::decode(&self.0)?;
        if flow.transport == Transport::Internal { Some(Flow::internal()) } else { cx.listeners.revive(flow) }
    }
}

#[derive(Serialize, Deserialize)]
pub struct SavedDialog<'a> {
    /// This and `identity` are a token's slot and secret. The role is not stored, since it is the agent's own.
    tag: (u16, u64),
    identity: (u16, u64),
    cseq: u32,
    is_caller: bool,
    text: &'a [u8],
    routes_end: u32,
    target_start: u32,
    strict: bool,
    pinned: bool,
    peer_id: u64,
    peer_cseq: Option<u32>,
    flow: SavedFlow,
    interval: u32,
    peer_minimum: u32,
    we_refresh: bool,
    negotiated: bool,
    peer_allows_update: bool,
}

impl<U: Copy> Agent<U> {
    /// A dialog's local tag, and the user part of our Contact.
    pub fn tokens_of(&self, key: DialogKey) -> Option<(Token, Token)> {
        self.dialogs.get(key).map(|dialog| (dialog.tag, dialog.identity))
    }

    pub fn user_of(&self, tag: Token) -> Option<U> {
        self.dialogs.get(*self.by_tag.get(&tag.secret)?)?.user
    }

    /// The stored form of a dialog. `None` unless the dialog is confirmed.
    pub fn save(&self, key: DialogKey) -> Option<SavedDialog<'_>> {
        let dialog = self.dialogs.get(key).filter(|dialog| matches!(dialog.phase, Phase::Confirmed))?;
        let (peer, session) = (&dialog.peer, dialog.session);
        let parts = |token: Token| (token.slot.index() as u16, token.secret);
        Some(SavedDialog {
            tag: parts(dialog.tag),
            identity: parts(dialog.identity),
            cseq: dialog.cseq,
            is_caller: dialog.is_caller,
            text: &peer.text,
            routes_end: peer.routes_end,
            target_start: peer.target_start,
            strict: peer.strict,
            pinned: peer.pinned,
            peer_id: peer.id,
            peer_cseq: peer.cseq,
            flow: SavedFlow::of(peer.flow),
            interval: session.interval,
            peer_minimum: session.peer_minimum,
            we_refresh: session.we_refresh,
            negotiated: session.negotiated,
            peer_allows_update: session.peer_allows_update,
        })
    }

    /// Recreates a dialog, and sends nothing. Its CSeq jumps by `cseq_skip`, past any request sent since it was saved.
    /// RFC 3261 12.2.2 allows the gap.
    pub fn restore(&mut self, cx: &Context, saved: &SavedDialog<'_>, cseq_skip: u32, user: U) -> Option<DialogKey> {
        let SavedDialog { text, routes_end, target_start, strict, pinned, interval, peer_minimum, .. } = *saved;
        if routes_end > target_start || target_start as usize > text.len() || self.by_tag.contains_key(&saved.tag.1) {
            return None;
        }
        let role = self.capabilities.role;
        let token = |(slot, secret): (u16, u64)| Token { role, slot: Slot::from_index(slot.into()), secret };
        let (text, id, cseq, flow) = (text.into(), saved.peer_id, saved.peer_cseq, saved.flow.revive(cx)?);
        let peer = RemoteParty { text, routes_end, target_start, strict, pinned, id, cseq, flow };
        let SavedDialog { we_refresh, negotiated, peer_allows_update, is_caller, .. } = *saved;
        let key = self.insert(Dialog {
            cseq: saved.cseq.checked_add(cseq_skip).filter(|&cseq| cseq < 1 << 31)?,
            is_caller,
            session: SessionTimer { interval, peer_minimum, we_refresh, negotiated, peer_allows_update, timer: None },
            ..Dialog::new(user, Phase::Confirmed, token(saved.tag), token(saved.identity), peer)
        });
        self.arm_session_timer(cx, key);
        Some(key)
    }

    /// Forgets a dialog without sending BYE, because another node takes it over.
    pub fn relinquish(&mut self, cx: &mut Context, key: DialogKey) {
        self.remove(cx, key);
    }

    /// Ends a subscription so that the subscriber makes a new one at once (RFC 6665 4.1.3).
    pub fn deactivate(&mut self, cx: &mut Context, key: DialogKey) {
        self.end_subscription(key, "deactivated");
        self.notify(cx, key, no_more);
    }

    /// Calls `visit` with each slot that has a transaction in progress, perhaps more than once.
    pub fn busy_slots(&self, visit: &mut dyn FnMut(Slot)) {
        self.servers.busy_slots(visit);
        let awaits_response =
            |dialog: &&Dialog<U>| dialog.reinviting || matches!(dialog.phase, Phase::Inviting(..) | Phase::Closing);
        self.dialogs.values().filter(awaits_response).for_each(|dialog| visit(dialog.tag.slot));
    }
}
