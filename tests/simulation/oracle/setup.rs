//! No caller is told 200, without warning 111, while a required member is missing.

use super::sessions::{Session, Sessions, Who};
use crate::message::{Message, between};
use crate::network::Network;
use crate::plan::Plan;

#[derive(Default)]
pub struct Setup {
    required: Vec<Who>,
    /// Invitees who need not join: they gave 482 as they are in the call already, or handed over their member list.
    excused: Vec<Who>,
    /// Invitees who have given a final response, after which a provisional one is ignored.
    finished: Vec<Who>,
    /// A constituent has gone ahead without one of its own required members.
    has_proceeded_elsewhere: bool,
}

impl Setup {
    pub fn new(plan: &Plan, sessions: &Sessions, group: Option<usize>) -> Setup {
        let Some(index) = group.filter(|&group| !plan.groups[group].is_chat) else { return Setup::default() };
        let is_affiliated = |user| {
            !plan.explicit_affiliation || sessions.affiliations.iter().any(|known| (known.0, known.1) == (index, user))
        };
        let group = &plan.groups[index];
        let users = group.members.iter().filter(|member| member.required && is_affiliated(member.user));
        // A constituent on another system counts as required only once its response says that it has required members.
        let parts = group.parts.iter().filter(|&&part| {
            plan.groups[part].home == group.home && plan.groups[part].members.iter().any(|member| member.required)
        });
        let required = users.map(|member| Who::User(member.user)).chain(parts.map(|&part| Who::Group(part)));
        Setup { required: required.collect(), ..Setup::default() }
    }

    /// Notes a response to an invitation.
    pub fn received(&mut self, plan: &Plan, who: Who, response: &Message) {
        if self.finished.contains(&who) && response.status < 200 {
            return;
        }
        self.finished.extend((response.status >= 200).then_some(who));
        match (who, response.status) {
            (Who::Group(_), 400..) if response.warns("112") => self.required.push(who),
            (_, 482) => self.excused.push(who),
            (Who::Group(_), 183) if response.body().contains("<required") => self.required.push(who),
            (Who::Group(_), 200) => self.has_proceeded_elsewhere |= response.warns("111"),
            (Who::Group(_), 403) if response.warns("128") => {
                let entries = response.body().split("<entry ").filter(|entry| entry.contains("on-network-required"));
                self.required.extend(entries.filter_map(|entry| Who::named(plan, between(entry, "\"", b'"')?)));
                self.excused.push(who);
            }
            _ => {}
        }
    }

    pub fn check_answer(&self, net: &mut Network, all: &Sessions, session: &Session, caller: Who, ok: &Message) {
        let legs = || session.legs.iter().map(|leg| &all.legs[leg]);
        let is_there =
            |who| who == caller || self.excused.contains(&who) || legs().any(|leg| leg.who == who && leg.is_present());
        let missing: Vec<_> = self.required.iter().filter(|&&who| !is_there(who)).collect();
        let subject = &session.subject;
        if ok.warns("111") {
            let may_proceed = session.group.is_some_and(|group| net.plan.groups[group].proceeds);
            assert!(may_proceed || self.has_proceeded_elsewhere, "[{subject}] the call had to be abandoned");
            net.tally.count("callers answered with warning 111");
        } else {
            assert!(missing.is_empty(), "[{subject}] 200 without warning 111, though {missing:?} are required");
            net.tally.add("callers answered with all required members", (self.required.len() > 1).into());
        }
    }
}
