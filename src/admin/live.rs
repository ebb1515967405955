//! Queries about the live state of this node's shards, and the operator's commands to them.

use std::collections::VecDeque;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Admin;
use super::query::NodeQuery;
use super::search::SearchText;
use crate::directory::Id;
use crate::mcptt::controlling::Operator;
use crate::report::{AffiliationView, EmergencyView, Page, Rank, SessionDetail, SessionQuery, SessionView};

impl Admin {
    /// Runs `act` on every shard, and returns the first result that is not `None`.
    fn find<T: Send + 'static>(
        &self,
        act: impl Fn(&mut Operator<'_>) -> Option<T> + Send + Sync + 'static,
    ) -> Option<T> {
        self.node.shards.ask(move |shard| shard.engine.operate(shard.now(), &act)?).into_iter().flatten().next()
    }

    /// Collects all that `look` finds on the given shards, and how many matched. Each shard is asked a page at a time,
    /// so that it serves its calls in between.
    fn gather<T: Send + 'static>(
        &self,
        shards: Range<usize>,
        look: impl FnOnce(&mut Operator<'_>, usize) -> Option<Page<T>> + Clone + Send + 'static,
    ) -> (Vec<T>, usize) {
        let slice = |index, from| {
            let look = look.clone();
            let act = move |operator: &mut Operator<'_>| look(operator, from);
            (index, self.node.shards.send_to(index, move |shard| shard.engine.operate(shard.now(), act)?))
        };
        let (mut items, mut matched) = (Vec::new(), 0);
        let mut asked: VecDeque<_> = shards.map(|index| slice(index, 0)).collect();
        while let Some((index, answer)) = asked.pop_front() {
            let Ok(Some(page)) = answer.recv() else { continue };
            asked.extend(page.next.map(|from| slice(index, from)));
            items.extend(page.items);
            matched += page.matched;
        }
        (items, matched)
    }

    fn all_shards(&self) -> Range<usize> {
        0..self.node.shards.count()
    }
}

/// Asks for the first `limit` sessions after the cursor `after`, and for how many match in all.
#[derive(Serialize, Deserialize)]
pub struct ListSessions {
    pub search: SearchText,
    pub after: Option<Rank>,
    pub limit: usize,
}

impl NodeQuery for ListSessions {
    const NAME: &str = "sessions";
    type Answer = (Vec<SessionView>, usize);

    fn answer(&self, admin: &Admin) -> Self::Answer {
        let query = SessionQuery { search: self.search.as_str().into(), after: self.after, limit: self.limit };
        let (mut sessions, matched) =
            admin.gather(admin.all_shards(), move |operator, from| Some(operator.sessions(&query, from)));
        sessions.sort_unstable_by_key(|session| session.rank);
        sessions.truncate(self.limit);
        (sessions, matched)
    }
}

#[derive(Serialize, Deserialize)]
pub struct SessionById {
    pub id: String,
    pub from: usize,
}

impl NodeQuery for SessionById {
    const NAME: &str = "session";
    type Answer = Option<SessionDetail>;

    fn answer(&self, admin: &Admin) -> Option<SessionDetail> {
        let (id, from) = (self.id.clone(), self.from);
        admin.find(move |operator| operator.session(&id, from))
    }
}

#[derive(Serialize, Deserialize)]
pub struct ListEmergencies;

impl NodeQuery for ListEmergencies {
    const NAME: &str = "emergencies";
    type Answer = Vec<EmergencyView>;

    fn answer(&self, admin: &Admin) -> Self::Answer {
        admin.gather(admin.all_shards(), |operator, from| Some(operator.emergencies(from))).0
    }
}

#[derive(Serialize, Deserialize)]
pub struct ListAffiliations {
    pub group: Id,
}

impl NodeQuery for ListAffiliations {
    const NAME: &str = "affiliations";
    type Answer = Vec<AffiliationView>;

    fn answer(&self, admin: &Admin) -> Self::Answer {
        let (group, shard) = (self.group.clone(), self.group.slot().shard(admin.node.shards.count()));
        admin.gather(shard..shard + 1, move |operator, from| operator.affiliations(&group, from)).0
    }
}

/// A command from the operator. A node answers whether it had the session or emergency named.
#[derive(Clone, Serialize, Deserialize)]
pub enum OperatorCommand {
    End { session: String },
    Expel { session: String, user: Id },
    ClearEmergency { group: Id },
}

impl NodeQuery for OperatorCommand {
    const NAME: &str = "order";
    type Answer = bool;

    fn answer(&self, admin: &Admin) -> bool {
        let command = self.clone();
        let execute = move |operator: &mut Operator<'_>| match &command {
            OperatorCommand::End { session } => operator.end_call(session),
            OperatorCommand::Expel { session, user } => operator.expel(session, user),
            OperatorCommand::ClearEmergency { group } => operator.clear_emergency(group),
        };
        admin.find(move |operator| execute(operator).then_some(())).is_some()
    }
}
