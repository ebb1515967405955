//! Running one query on every node, so that any node's API shows the whole cluster.
//!
//! Queries and answers cross between nodes as JSON, so their field and variant names must not change.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Admin, live, records, stats, trace};
use crate::report::CallRecord;

/// How long another node has to answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

pub trait NodeQuery: Serialize + DeserializeOwned {
    /// The query's name on the wire. Other releases know it by this.
    const NAME: &str;
    type Answer: Serialize + DeserializeOwned;

    /// Runs the query on this node alone.
    fn answer(&self, admin: &Admin) -> Self::Answer;
}

pub struct Answers<T> {
    /// Each node's name and answer, this node's first.
    pub given: Vec<(String, T)>,
    pub unreachable: Vec<String>,
}

impl<T> Answers<T> {
    pub fn values(&mut self) -> impl Iterator<Item = T> {
        self.given.drain(..).map(|(_, answer)| answer)
    }
}

#[derive(Serialize, Deserialize)]
struct QueryEnvelope<Q> {
    name: String,
    #[serde(rename = "question")]
    query: Q,
}

impl Admin {
    pub(super) fn ask<Q: NodeQuery>(&self, query: &Q) -> Answers<Q::Answer> {
        let given = vec![(self.name.clone().unwrap_or_default(), query.answer(self))];
        let mut answers = Answers { given, unreachable: Vec::new() };
        let Some(cluster) = self.node.cluster.as_ref() else { return answers };
        let request = serde_json::to_vec(&QueryEnvelope { name: Q::NAME.into(), query }).unwrap_or_default();
        for (node, reply) in cluster.ask_others(&request, ANSWER_TIMEOUT) {
            match reply.ok().and_then(|reply| serde_json::from_slice(&reply).ok()) {
                Some(answer) => answers.given.push((node, answer)),
                None => answers.unreachable.push(node),
            }
        }
        answers
    }

    /// Answers another node's query. `None` if this release does not know it.
    pub(super) fn answer(&self, request: &[u8]) -> Option<Vec<u8>> {
        let QueryEnvelope::<Value> { name, query } = serde_json::from_slice(request).ok()?;
        macro_rules! among {
            ($($kind:ty),+) => {
                match name.as_str() {
                    $(<$kind>::NAME => serde_json::to_vec(&<$kind>::deserialize(query).ok()?.answer(self)).ok(),)+
                    _ => None,
                }
            };
        }
        among!(
            stats::Totals,
            stats::History,
            live::ListSessions,
            live::SessionById,
            live::ListEmergencies,
            live::ListAffiliations,
            live::OperatorCommand,
            records::ReadRecords<CallRecord>,
            records::ReadRecords<records::AuditEntry>,
            trace::TraceCommand,
            trace::TracedPackets
        )
    }
}
