//! A participating function's PUBLISH of a user's affiliation to one group (9.2.2.3.3).

use super::Affiliations;
use crate::base::{Sink, Time, put};
use crate::directory::Id;
use crate::journal::{PendingResponse, StoreRecord};
use crate::mcptt::controlling::ControllingAgent;
use crate::mcptt::controlling::policy::Policy;
use crate::mcptt::presence::{self, MAX_CLIENTS, Publication};
use crate::mcptt::{Refusal, check_assertion, initial_processing};
use crate::role::{self, Env};
use crate::sip::{Parts, Request, Status};

impl Affiliations {
    /// The body lists all of the user's clients that are affiliated. The 200 waits until the change is stored.
    pub fn receive_publish(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        request: &Request<'_>,
        parts: &Parts<'_>,
    ) -> Result<(), Refusal> {
        if !presence::is_event(request.message, "presence") {
            return Err(Refusal::bad_event("presence"));
        }
        let publication =
            Publication::of(parts, "client")?.ok_or(Refusal::because(Status::BAD_REQUEST, "there is no PIDF body"))?;
        let user = Id::parse(&publication.tuple).map_err(|cause| Refusal::because(Status::BAD_REQUEST, cause))?;
        check_assertion(cx, request, user.as_bytes())?;
        if publication.entity.slot() != request.slot {
            return Err(Refusal::because(
                Status::BAD_REQUEST,
                "the PIDF entity is not the group that the request is for",
            ));
        }
        let (group, (seconds, expires)) = (publication.entity, presence::expiry(request.message, cx.now, u32::MAX));
        let wanted = publication
            .values
            .iter()
            .filter(|_| seconds > 0)
            .map(|client| presence::client_id(client))
            .collect::<Result<Vec<_>, _>>()?;
        if wanted.len() > MAX_CLIENTS {
            return Err(Refusal::because(Status::FORBIDDEN, "the user has too many clients"));
        }
        let subject = (group.clone(), user.clone());
        if self.publishing.has(&subject) {
            return Err(Refusal::change_under_way());
        }
        // One who is no longer a member may still withdraw.
        if !wanted.is_empty() {
            initial_processing(policy.directory.group(group.as_bytes()).cloned(), user.as_bytes())?;
        }
        let withdrawn = self.clients(&group, &user).iter().filter(|(client, _)| !wanted.contains(client));
        let changes =
            withdrawn.map(|(client, _)| (client, Time::ZERO)).chain(wanted.iter().map(|client| (client, expires)));
        let records =
            changes.map(|(client, expires)| StoreRecord::affiliation(&group, &user, client, expires)).collect();
        let mut headers = Vec::new();
        put!(headers, "Expires: ", seconds, "\r\nSIP-ETag: affiliation\r\n");
        let transaction = agent.hold(cx, request);
        self.publishing.add(subject, transaction);
        cx.commit(records, role::CONTROLLING, transaction, headers);
        Ok(())
    }

    pub fn committed(&mut self, cx: &mut Env, agent: &mut ControllingAgent, response: &PendingResponse, stored: bool) {
        self.publishing.settle(response);
        agent.respond(cx, response.transaction, response.status(stored), |w| response.write(w, stored));
    }
}
