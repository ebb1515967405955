//! Each group's in-progress emergency or imminent peril state with its timer TNG2, and its emergency alerts.
//!
//! What a change of state does to the group's call is in `call/priority.rs`.

mod checks;
mod notice;

use std::time::Duration;

use hashbrown::{HashMap, HashSet};

pub use self::notice::{Audience, Notice};
use super::policy::Policy;
use crate::base::{Counter, Time};
use crate::directory::{Id, Urgency};
use crate::journal::{Emergency, RaisedState, StoreRecord};
use crate::mcptt::info::Indications;
use crate::role::Env;
use crate::timer::{TimerId, Wheel};

/// A user who presses the alert button again within this time is not announced again.
const ALERT_INTERVAL: Duration = Duration::from_secs(2);

/// An in-progress emergency or imminent peril state.
pub struct Raised {
    pub urgency: Urgency,
    /// The user who raised it, or their alias if they asked for privacy.
    pub by: Id,
    pub with_alert: bool,
    /// Each user who has made an emergency or imminent peril call since, and which.
    pub users: HashMap<Id, Urgency>,
    tng2: Option<TimerId>,
}

#[derive(Default)]
struct GroupEmergency {
    raised: Option<Raised>,
    /// Users with an outstanding emergency alert.
    alerts: HashSet<Id>,
    /// Who last sent an alert, and when.
    last_alert: Option<(Id, Time)>,
}

/// Holds no entry for a group that is in its normal state and has no alert.
#[derive(Default)]
pub struct Emergencies {
    groups: HashMap<Id, GroupEmergency>,
    /// TNG2, the in-progress emergency group call timer.
    timers: Wheel<Id>,
}

impl Emergencies {
    #[inline]
    pub fn raised(&self, group: &Id) -> Option<&Raised> {
        self.groups.get(group)?.raised.as_ref()
    }

    #[inline]
    pub fn urgency(&self, group: &Id) -> Urgency {
        self.raised(group).map_or(Urgency::Normal, |raised| raised.urgency)
    }

    /// The urgency of the calls that one user has made during the group's present state.
    pub fn urgency_of(&self, group: &Id, user: &Id) -> Urgency {
        self.raised(group).and_then(|raised| raised.users.get(user)).copied().unwrap_or_default()
    }

    pub fn tng2_deadline(&self, group: &Id) -> Option<Time> {
        self.timers.deadline(self.raised(group)?.tng2?)
    }

    /// The groups that have a raised state or an alert.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = &Id> {
        self.groups.keys()
    }

    pub fn alerts(&self, group: &Id) -> impl Iterator<Item = &Id> {
        self.groups.get(group).into_iter().flat_map(|state| &state.alerts)
    }

    pub fn has_alert(&self, group: &Id, user: &Id) -> bool {
        self.groups.get(group).is_some_and(|state| state.alerts.contains(user))
    }

    /// The indications that tell the group's present state to someone who last knew it as `from`.
    pub fn indications_of_change(&self, group: &Id, from: Urgency) -> Indications {
        let alert =
            self.raised(group).filter(|raised| raised.urgency == Urgency::Emergency).map(|raised| raised.with_alert);
        Indications { alert, ..Indications::of_change(from, self.urgency(group)) }
    }

    /// Notes that `user`, known to others as `name`, has made a call of this urgency, and raises the group's state if
    /// that is higher. Returns whether the urgency is new for the user.
    pub fn raise(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        group: &Id,
        (user, name): (&Id, &Id),
        urgency: Urgency,
        with_alert: bool,
    ) -> bool {
        let raised = self.groups.entry(group.clone()).or_default().raised.get_or_insert_with(|| Raised {
            urgency: Urgency::Normal,
            by: name.clone(),
            with_alert,
            users: HashMap::new(),
            tng2: None,
        });
        let is_new = raised.users.insert(user.clone(), urgency) != Some(urgency);
        if urgency > raised.urgency {
            (raised.urgency, raised.by, raised.with_alert) = (urgency, name.clone(), with_alert);
            if urgency == Urgency::Emergency {
                cx.counters.count(Counter::Emergencies);
                self.start_tng2(cx.now, policy, group);
            }
        }
        is_new
    }

    pub fn start_tng2(&mut self, now: Time, policy: &Policy, group: &Id) {
        if let Some(raised) = self.groups.get_mut(group).and_then(|state| state.raised.as_mut()) {
            raised.tng2 = policy.settings.tng2.map(|tng2| self.timers.start(now + tng2, group.clone()));
        }
    }

    /// Returns the group to normal, and gives the state that it was in.
    pub fn lower(&mut self, group: &Id) -> Option<Raised> {
        let mut raised = self.edit(group, |state| state.raised.take())??;
        self.timers.clear(&mut raised.tng2);
        Some(raised)
    }

    /// Forgets the calls of some users. Returns whether they alone had brought the group to its state.
    pub fn forget_users(&mut self, group: &Id, is_gone: impl Fn(&Id) -> bool) -> bool {
        let Some(raised) = self.groups.get_mut(group).and_then(|state| state.raised.as_mut()) else { return false };
        let before = raised.users.len();
        raised.users.retain(|user, _| !is_gone(user));
        raised.users.len() < before && raised.users.values().all(|&urgency| urgency < raised.urgency)
    }

    pub fn add_alert(&mut self, group: &Id, user: &Id) {
        self.groups.entry(group.clone()).or_default().alerts.insert(user.clone());
    }

    /// As [`Emergencies::add_alert`], for an alert by MESSAGE. Returns false if the user has only just sent one.
    pub fn add_alert_message(&mut self, now: Time, group: &Id, user: &Id) -> bool {
        let state = self.groups.entry(group.clone()).or_default();
        state.alerts.insert(user.clone());
        let is_recent = state.last_alert.as_ref().is_some_and(|(last, at)| last == user && now - *at < ALERT_INTERVAL);
        if !is_recent {
            state.last_alert = Some((user.clone(), now));
        }
        !is_recent
    }

    pub fn cancel_alert(&mut self, group: &Id, user: &Id) {
        self.edit(group, |state| {
            state.alerts.remove(user);
            state.last_alert = None;
        });
    }

    /// Returns whether there were any.
    pub fn cancel_all_alerts(&mut self, group: &Id) -> bool {
        self.edit(group, |state| !std::mem::take(&mut state.alerts).is_empty()) == Some(true)
    }

    /// Changes a group's entry, and removes it if nothing is left.
    fn edit<T>(&mut self, group: &Id, change: impl FnOnce(&mut GroupEmergency) -> T) -> Option<T> {
        let state = self.groups.get_mut(group)?;
        let result = change(state);
        if state.raised.is_none() && state.alerts.is_empty() {
            self.groups.remove(group);
        }
        Some(result)
    }

    /// Drops all that is known of a group, and stores nothing.
    pub fn forget(&mut self, group: &Id) {
        self.lower(group);
        self.groups.remove(group);
    }

    pub fn retain(&mut self, is_kept: impl Fn(&Id) -> bool) {
        self.groups.retain(|group, _| is_kept(group));
        self.timers.retain(|group| self.groups.contains_key(group));
    }

    /// Writes the group's present state to the store. No call waits for that.
    pub fn store(&self, cx: &mut Env, group: &Id) {
        let raised = self.raised(group).map(|raised| RaisedState {
            is_emergency: raised.urgency == Urgency::Emergency,
            by: raised.by.clone(),
            with_alert: raised.with_alert,
            users: raised.users.iter().map(|(user, &urgency)| (user.clone(), urgency == Urgency::Emergency)).collect(),
            tng2: self.tng2_deadline(group),
        });
        let alerts = self.alerts(group).cloned().collect();
        cx.store(vec![StoreRecord::Emergency(Emergency { group: group.clone(), raised, alerts })]);
    }

    /// Takes a stored state. TNG2 keeps its deadline, and fires at once if that passed while the server was down.
    pub fn restore(&mut self, emergency: &Emergency) {
        let urgency = |is_emergency| if is_emergency { Urgency::Emergency } else { Urgency::ImminentPeril };
        let raised = emergency.raised.as_ref().map(|raised| Raised {
            urgency: urgency(raised.is_emergency),
            by: raised.by.clone(),
            with_alert: raised.with_alert,
            users: raised.users.iter().map(|(user, is_emergency)| (user.clone(), urgency(*is_emergency))).collect(),
            tng2: raised.tng2.map(|deadline| self.timers.start(deadline, emergency.group.clone())),
        });
        let alerts = emergency.alerts.iter().cloned().collect();
        self.groups.insert(emergency.group.clone(), GroupEmergency { raised, alerts, last_alert: None });
    }

    pub fn timers(&self) -> usize {
        self.timers.len()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    /// A group whose TNG2 has expired. Call again until `None`.
    pub fn poll_tng2(&mut self, now: Time) -> Option<Id> {
        self.timers.pop(now)
    }
}
