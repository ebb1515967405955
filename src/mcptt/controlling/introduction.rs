//! A client's subscription to conference state (10.1.3.3). It is sent to the participating function, and served here.

use slotmap::new_key_type;

use super::{Controlling, Usage};
use crate::base::{Sink, put};
use crate::directory::Id;
use crate::mcptt::info::{self, Info};
use crate::mcptt::participating::Requester;
use crate::mcptt::route::PeerRoute;
use crate::mcptt::{Refusal, headers, presence};
use crate::role::{self, Env};
use crate::sip::agent::Received;
use crate::sip::transaction::StoredRequest;
use crate::sip::{Method, Parts, Request, Response};

new_key_type! { pub struct IntroductionKey; }

/// Subscriptions on one shard that wait for another to name their user.
const MAX_INTRODUCTIONS: usize = 4096;

impl Controlling {
    /// Whether a request to the participating function is for conference state.
    pub fn is_for_conference(request: &Request<'_>) -> bool {
        request.method == Method::Subscribe
            && request.to.tag.is_none()
            && presence::is_event(request.message, "conference")
    }

    /// Takes such a request. `identify` says whose it is, or else answers it.
    pub fn receive_client_subscribe(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        overloaded: bool,
        identify: impl FnOnce(&mut Env) -> Option<Requester>,
    ) {
        if self.agent.absorb(cx, request) || (overloaded && self.sheds(cx, request)) {
            return;
        }
        let outcome = match identify(cx) {
            Some(Requester::User(user)) => match self.agent.receive_request(cx, request) {
                Received::Outside(parts) => self.receive_subscribe(cx, request, &parts, Some(&user)),
                _ => Ok(()),
            },
            Some(Requester::Identity(identity)) => self.ask_for_user(cx, request, &identity),
            None => Ok(()),
        };
        if let Err(refusal) = outcome {
            self.refuse(cx, request, None, &refusal);
        }
    }

    /// Only the shards of an identity and of its user know that the one has signed on as the other.
    fn ask_for_user(&mut self, cx: &mut Env, request: &Request<'_>, identity: &Id) -> Result<(), Refusal> {
        if self.introductions.len() >= MAX_INTRODUCTIONS {
            return Err(Refusal::lack_of_resources());
        }
        let usage = Usage::Introduction(self.introductions.insert(StoredRequest::of(request)));
        let (route, token) =
            (PeerRoute::internal(self.settings.participating_psi.clone()), cx.mint(role::CONTROLLING, request.slot));
        self.agent.request_outside_dialog(
            cx,
            &route.addressing(&self.settings.controlling_psi, token),
            Method::Options,
            usage,
            |w| {
                put!(w, "P-Asserted-Identity: <", identity, ">\r\n");
                headers::write_bodies(w, &[(info::MEDIA_TYPE, &Info::default())]);
            },
        );
        Ok(())
    }

    pub(super) fn introduced(&mut self, cx: &mut Env, key: IntroductionKey, response: Option<&Response<'_>>) {
        let Some(subscribe) = self.introductions.remove(key) else { return };
        let parts = response.and_then(|response| Parts::of(response.message).ok()).unwrap_or_default();
        let user = Info::of(&parts).ok().and_then(|info| info::owned_id_in(&info.calling_user));
        let is_unknown = response.is_some_and(|response| response.status.class() == 4);
        subscribe.read(|request| match user {
            Some(user) => self.receive_client_subscribe(cx, request, false, |_| Some(Requester::User(user))),
            None => {
                let refusal = if is_unknown { Refusal::unknown_user() } else { Refusal::lack_of_resources() };
                request.reply_statelessly(cx, refusal.status, |w| refusal.write(w, &self.settings.domain));
            }
        });
    }
}
