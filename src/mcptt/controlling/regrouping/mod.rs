//! Admitting calls to temporary groups, whose constituent groups may belong to other shards and other servers.
//!
//! Once such a call exists, its legs to other servers are in `call/constituents.rs` and `call/non_controlling.rs`.

mod caller;
mod inquiry;
mod member_list;
mod owner;

use std::time::Duration;

use hashbrown::HashMap;
use slotmap::SlotMap;

pub use self::caller::{Caller, find_caller};
use self::inquiry::Inquiry;
pub use self::inquiry::InquiryKey;
pub use self::member_list::{PAGE, answer_with_member_list};
pub use self::owner::answer_inquiry;
use super::ControllingAgent;
use super::policy::Policy;
use crate::base::Time;
use crate::directory::{Group, Id};
use crate::role::Env;
use crate::timer::{TimerId, Wheel};

const REFERRAL_LIFETIME: Duration = Duration::from_secs(5);

/// We have authorised a user for another server's temporary group, and that server will redirect them to our
/// constituent `group`. Their next call to it is therefore meant for the temporary group.
pub struct Referral {
    group: Id,
    user: Id,
    temporary: Id,
}

enum RegroupingTimer {
    /// The owners of the constituents have had long enough to answer.
    Inquiry(InquiryKey),
    /// The user has not followed the redirect to the group.
    Referral { group: Id, user: Id },
}

#[derive(Default)]
pub struct Regrouping {
    inquiries: SlotMap<InquiryKey, Inquiry>,
    /// The temporary group, by constituent and user.
    referrals: HashMap<(Id, Id), (Id, TimerId)>,
    timers: Wheel<RegroupingTimer>,
}

impl Regrouping {
    pub fn expect(&mut self, now: Time, Referral { group, user, temporary }: Referral) {
        let timer = RegroupingTimer::Referral { group: group.clone(), user: user.clone() };
        let timer = self.timers.start(now + REFERRAL_LIFETIME, timer);
        if let Some((_, earlier)) = self.referrals.insert((group, user), (temporary, timer)) {
            self.timers.stop(earlier);
        }
    }

    /// The temporary group of another server that a user's call to `group` is meant for: by a referral, which this
    /// uses up, or by the group's document.
    pub fn take_temporary_group(&mut self, policy: &Policy, group: &Group, user: &Id) -> Option<Id> {
        let caller = (!self.referrals.is_empty()).then(|| (group.id.clone(), user.clone()));
        let referred = caller.and_then(|caller| self.referrals.remove(&caller)).map(|(temporary, timer)| {
            self.timers.stop(timer);
            temporary
        });
        let is_elsewhere = |temporary: &Id| policy.directory.group(temporary.as_bytes()).is_none();
        referred.or_else(|| group.regrouped.clone()).filter(|id| is_elsewhere(id) && !group.is_temporary())
    }

    pub fn timers(&self) -> usize {
        self.timers.len()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    pub fn handle_timeout(&mut self, cx: &mut Env, policy: &Policy, agent: &mut ControllingAgent) {
        while let Some(timer) = self.timers.pop(cx.now) {
            match timer {
                RegroupingTimer::Inquiry(inquiry) => self.give_up_inquiry(cx, policy, agent, inquiry),
                RegroupingTimer::Referral { group, user } => _ = self.referrals.remove(&(group, user)),
            }
        }
    }
}
