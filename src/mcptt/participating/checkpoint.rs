//! Saving clients' established calls, and resuming them after a restart or on another node.

use serde::{Deserialize, Serialize};
use smallvec::smallvec;

use super::bridge::{Bridge, BridgeEnd, RemoteSession, Side};
use super::record::PlacedCall;
use super::{BridgeKey, Participating, ParticipatingUsage};
use crate::base::{Addr, Time};
use crate::directory::{Id, Urgency};
use crate::journal::{Checkpoint, CheckpointKey};
use crate::role::Env;
use crate::sip::agent::{Cause, DialogEvent, SavedDialog, SavedFlow};
use crate::sip::{Method, no_more};

/// The most calls resumed in one turn, so that the shard keeps serving its sockets.
const SLICE: usize = 32;
/// A resumed call has one client: the one that answered.
const CLIENT: Side = Side::Client(0);

#[derive(Serialize, Deserialize)]
struct SavedBridge<'a> {
    user: &'a str,
    group: Option<&'a str>,
    session: Option<u64>,
    is_local: bool,
    /// When the call began and was answered, in milliseconds since the Unix epoch, and its urgency.
    placed: Option<(u64, Option<u64>, Urgency)>,
    /// The remote session identity that the client's one maps to, and the flow to its server.
    remote_session: Option<(&'a str, SavedFlow)>,
    controller: SavedEnd<'a>,
    client: SavedEnd<'a>,
}

#[derive(Serialize, Deserialize)]
struct SavedEnd<'a> {
    #[serde(borrow)]
    dialog: SavedDialog<'a>,
    is_plain: bool,
    source: Option<[u8; 18]>,
    last_sdp: &'a [u8],
}

impl Participating {
    /// Schedules a checkpoint of an answered call. Its key is our tag in the client's dialog.
    pub(super) fn bridge_changed(&mut self, cx: &mut Env, key: BridgeKey) {
        let Some(bridge) = self.bridges.get_mut(key).filter(|bridge| bridge.waiting.is_none()) else { return };
        let client = || bridge.clients.iter().find_map(|client| self.agent.tokens_of(client.dialog?));
        bridge.saved_as = bridge.saved_as.or_else(|| client().map(|(token, _)| CheckpointKey { token, page: 0 }));
        bridge.saved_as.into_iter().for_each(|checkpoint_key| cx.checkpoints.changed(cx.sip.now, checkpoint_key));
    }

    /// Encodes a call's checkpoint. `None` if the call has ended.
    pub fn save(&self, checkpoint_key: CheckpointKey) -> Option<Vec<u8>> {
        let ParticipatingUsage::Call(key, Side::Client(index)) = self.agent.user_of(checkpoint_key.token)? else {
            return None;
        };
        let bridge = self.bridges.get(key)?;
        let (_, identity) = self.agent.tokens_of(bridge.clients[index as usize].dialog?)?;
        let remote = self.remote_sessions.get(&identity.secret);
        let placed = |it: PlacedCall| (it.started.as_millis(), it.answered.map(Time::as_millis), it.urgency);
        Checkpoint::encode(&SavedBridge {
            user: bridge.user.as_str(),
            group: bridge.group.as_ref().map(Id::as_str),
            session: bridge.session,
            is_local: bridge.is_local,
            placed: bridge.placed.map(placed),
            remote_session: remote.map(|(remote, _)| (remote.uri.as_str(), SavedFlow::of(remote.flow))),
            controller: self.save_end(&bridge.controller)?,
            client: self.save_end(&bridge.clients[index as usize])?,
        })
    }

    fn save_end<'a>(&'a self, end: &'a BridgeEnd) -> Option<SavedEnd<'a>> {
        let (dialog, source) = (self.agent.save(end.dialog?)?, end.source.map(Addr::encode));
        Some(SavedEnd { dialog, is_plain: end.is_plain, source, last_sdp: &end.last_sdp })
    }

    pub fn restore(&mut self, cx: &mut Env, checkpoint_key: CheckpointKey, checkpoint: &Checkpoint) {
        let saved =
            checkpoint.decode::<SavedBridge<'_>>().filter(|_| self.agent.user_of(checkpoint_key.token).is_none());
        let Some((user, saved)) = saved.and_then(|saved| Some((Id::parse(saved.user).ok()?, saved))) else { return };
        let key = self.add_bridge(cx, Bridge::new(user, saved.group.and_then(|group| Id::parse(group).ok()), CLIENT));
        let mut restore_end = |end: &SavedEnd<'_>, side| BridgeEnd {
            dialog: self.agent.restore(
                cx,
                &end.dialog,
                checkpoint.cseq_skip(cx.now),
                ParticipatingUsage::Call(key, side),
            ),
            is_plain: end.is_plain,
            source: end.source.map(Addr::decode),
            last_sdp: end.last_sdp.into(),
            ..BridgeEnd::default()
        };
        let bridge = &mut self.bridges[key];
        bridge.controller = restore_end(&saved.controller, Side::Controller);
        bridge.clients = smallvec![restore_end(&saved.client, CLIENT)];
        (bridge.waiting, bridge.is_local, bridge.saved_as) = (None, saved.is_local, Some(checkpoint_key));
        bridge.session = saved.session;
        bridge.placed = saved.placed.map(|(started, answered, urgency)| PlacedCall {
            started: Time::from_millis(started),
            answered: answered.map(Time::from_millis),
            urgency,
            names_no_group: false,
        });
        self.timers.clear(&mut bridge.setup_timer);
        let Some((_, client)) = bridge.controller.dialog.zip(bridge.clients[0].dialog) else {
            return self.end_bridge(cx, key);
        };
        let remote = saved
            .remote_session
            .and_then(|(uri, flow)| Some(RemoteSession { uri: Id::parse(uri).ok()?, flow: flow.revive(cx)? }));
        if let Some((remote, (_, identity))) = remote.zip(self.agent.tokens_of(client)) {
            self.remember_session(cx, &self.bridges[key].user.clone(), identity.secret, remote);
        }
        self.resuming.push_back(key);
    }

    /// Sends the peers of restored calls a re-INVITE, whose only change is our new Contact. Our own controlling
    /// function gets an OPTIONS instead, to check that it still has the call.
    pub(super) fn resume_some(&mut self, cx: &mut Env) {
        for _ in 0..SLICE {
            let Some(key) = self.resuming.pop_front() else { return };
            let Some(bridge) = self.bridges.get(key) else { continue };
            let (is_local, controller) = (bridge.is_local, bridge.controller.dialog);
            // A side with an offer queued gets the new Contact in that re-INVITE.
            let sides = [
                (CLIENT, bridge.clients[0].offer.is_none()),
                (Side::Controller, bridge.controller.offer.is_none() && !is_local),
            ];
            for (side, _) in sides.into_iter().filter(|&(_, is_due)| is_due) {
                self.handle_call(cx, key, side, DialogEvent::ReinviteDue, Cause::Timer);
            }
            if let Some(dialog) = controller.filter(|_| is_local) {
                self.agent.request(cx, dialog, Method::Options, no_more);
            }
        }
    }
}
