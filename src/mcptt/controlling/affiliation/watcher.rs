//! Another server's subscription to a user's affiliation to one group (9.2.2.3.4).

use std::sync::Arc;

use slotmap::new_key_type;

use super::Affiliations;
use crate::base::Emit;
use crate::directory::{Group, Id};
use crate::mcptt::controlling::peer::calling_user;
use crate::mcptt::controlling::{ControllingAgent, ControllingUsage};
use crate::mcptt::info::Info;
use crate::mcptt::presence::{self, Presence};
use crate::mcptt::{Refusal, check_accept, initial_processing};
use crate::role::{self, Env};
use crate::sip::agent::{DialogEvent, DialogKey, Notified};
use crate::sip::{Request, Status};

new_key_type! {
    pub struct WatcherKey;
}

/// Subscriptions to one user's affiliation to one group.
const MAX_WATCHERS: usize = 4;

pub struct Watcher {
    pub group: Id,
    user: Id,
    pub dialog: DialogKey,
}

impl Affiliations {
    pub fn receive_subscribe(
        &mut self,
        cx: &mut Env,
        agent: &mut ControllingAgent,
        request: &Request<'_>,
        info: &Info<'_>,
        group: Option<Arc<Group>>,
    ) -> Result<(), Refusal> {
        check_accept(request, presence::MEDIA_TYPE)?;
        let (group, index) = initial_processing(group, &calling_user(cx, request, info)?)?;
        let user = &group.member(index).id;
        let watchers =
            &mut self.groups.entry(group.id.clone()).or_default().users.entry(user.clone()).or_default().watchers;
        if watchers.len() >= MAX_WATCHERS {
            return Err(Refusal::because(Status::SERVER_INTERNAL_ERROR, "the user has too many subscriptions"));
        }
        let identity = cx.mint(role::CONTROLLING, request.slot);
        let key = self.watchers.insert_with_key(|key| Watcher {
            group: group.id.clone(),
            user: user.clone(),
            dialog: agent.admit_subscription(cx, request, identity, ControllingUsage::Watcher(key)),
        });
        watchers.push(key);
        self.handle_watcher(cx, agent, key, DialogEvent::StateDue);
        Ok(())
    }

    /// Sends the state if that is due. Any other event means that the subscription has ended.
    pub fn handle_watcher(&mut self, cx: &mut Env, agent: &mut ControllingAgent, key: WatcherKey, event: DialogEvent) {
        let Some(Watcher { group, user, dialog }) = self.watchers.get(key) else { return };
        let clients = self.clients(group, user).iter();
        let clients = clients.map(|(client, _)| if client.is_empty() { "implicit" } else { client }).collect();
        let body = Presence { entity: group, attribute: "client", tuples: vec![(user.as_str(), clients)] }.to_bytes();
        if event == DialogEvent::StateDue
            && agent.notify(cx, *dialog, |w| w.body(presence::MEDIA_TYPE, |out| body.emit(out))) != Notified::Last
        {
            return;
        }
        let Some(Watcher { group, user, .. }) = self.watchers.remove(key) else { return };
        if let Some(state) = self.groups.get_mut(&group).and_then(|group| group.users.get_mut(&user)) {
            state.watchers.retain(|&known| known != key);
        }
        self.forget_if_unused(&group, &user);
    }
}
