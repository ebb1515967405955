//! Reporting a client's call that another server controls. Our own controlling function reports the rest.

use super::bridge::Bridge;
use crate::base::Time;
use crate::directory::Urgency;
use crate::mcptt::record::id_text;
use crate::mcptt::status_for_caller;
use crate::report::{Report, SessionlessCall};
use crate::role::Env;
use crate::sip::{Role, Status};

#[derive(Clone, Copy)]
pub struct PlacedCall {
    pub started: Time,
    pub answered: Option<Time>,
    pub urgency: Urgency,
    /// Whether the call is a re-join whose group is unknown until the answer names it.
    pub names_no_group: bool,
}

impl Bridge {
    pub(super) fn report_end(&self, cx: &mut Env) {
        let Some(PlacedCall { started, answered, urgency, .. }) = self.placed.filter(|_| !self.is_local) else {
            return;
        };
        let status = match (answered, self.controller.dialog) {
            (Some(_), _) => Status::OK,
            (None, Some(_)) => self.best_failure.unwrap_or(Status::REQUEST_TERMINATED),
            (None, None) => self.best_failure.map_or(Status::TEMPORARILY_UNAVAILABLE, status_for_caller),
        };
        let identity = cx.mint(Role::STATELESS, self.user.slot());
        let (id, group, caller, ended) = (id_text(cx, identity), self.group.clone(), Some(self.user.clone()), cx.now);
        let call = SessionlessCall { id, group, caller, urgency, started, answered, ended, status, cause: None };
        cx.report(|| Report::Sessionless(Box::new(call)));
    }
}
