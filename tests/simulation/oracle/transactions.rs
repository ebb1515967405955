//! Every INVITE gets exactly one final response, and every 2xx gets its ACK.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

use muster::internal::base::Time;

use super::{STATELESS, has_role};
use crate::message::{Message, hash};

/// 64 times T1: how long either end remembers a transaction.
const TRANSACTION_LIFETIME: Duration = Duration::from_secs(32);

/// An INVITE that the system has received.
struct Served {
    request: Rc<Message>,
    /// The INVITE's final response, and when that was first sent.
    outcome: Option<(Rc<Message>, Time)>,
}

/// An INVITE that the system has sent as a user agent.
struct Placed {
    /// When the system may forget the transaction. `None` while it rings.
    lapses: Option<Time>,
    state: State,
}

#[derive(PartialEq, PartialOrd)]
enum State {
    Calling,
    Cancelled,
    Answered,
}

#[derive(Default)]
pub struct Transactions {
    /// Both maps are keyed by the hash of the branch.
    served: BTreeMap<u64, Served>,
    placed: HashMap<u64, Placed>,
    already_sent: HashSet<u64>,
    /// The 2xx that was this step's input, until the system sends its ACK.
    unacknowledged: Option<Rc<Message>>,
}

impl Transactions {
    pub fn received(&mut self, now: Time, message: &Rc<Message>) {
        if message.method() != "INVITE" {
            return;
        }
        if message.is_request() {
            self.served.entry(message.branch).or_insert(Served { request: message.clone(), outcome: None });
            return;
        }
        let placed = self.placed.get_mut(&message.branch);
        let Some(placed) = placed.filter(|placed| placed.lapses.is_none_or(|lapses| now < lapses)) else { return };
        match message.status {
            ..200 if placed.state == State::Calling => placed.lapses = None,
            200.. if placed.state < State::Answered => {
                (placed.state, placed.lapses) = (State::Answered, Some(now + TRANSACTION_LIFETIME))
            }
            _ => {}
        }
        self.unacknowledged = message.is_success().then(|| message.clone());
    }

    /// Notes a message that the system sent. Returns false for a retransmission.
    pub fn sent(&mut self, now: Time, message: &Rc<Message>) -> bool {
        let is_new = self.already_sent.insert(hash((message.transaction(), message.status, message.tag("To"))));
        match (message.method(), message.status) {
            ("INVITE", 0) if is_new && message.headers("Via").count() == 1 => {
                self.placed
                    .insert(message.branch, Placed { lapses: Some(now + TRANSACTION_LIFETIME), state: State::Calling });
            }
            ("INVITE", 200..) => self.answered(now, message),
            ("CANCEL", 0) => {
                if let Some(placed) =
                    self.placed.get_mut(&message.branch).filter(|placed| placed.state == State::Calling)
                {
                    (placed.state, placed.lapses) = (State::Cancelled, Some(now + TRANSACTION_LIFETIME));
                }
            }
            ("ACK", 0) => {
                let names = |message: &Message| (message.call, message.cseq, hash(message.tag("To")));
                self.unacknowledged.take_if(|success| names(success) == names(message));
            }
            _ => {}
        }
        is_new
    }

    fn answered(&mut self, now: Time, response: &Rc<Message>) {
        let call = response.header("Call-ID");
        let Some(served) = self.served.get_mut(&response.branch) else { panic!("[{call}] a response to no INVITE") };
        match &served.outcome {
            Some((first, at)) if now - *at < TRANSACTION_LIFETIME && !is_stateless(first) => assert!(
                (first.status, first.tag("To")) == (response.status, response.tag("To")),
                "[{call}] an INVITE got two final responses, {} and {}",
                first.status,
                response.status
            ),
            _ => served.outcome = Some((response.clone(), now)),
        }
    }

    pub fn bounced(&mut self, message: &Message) {
        if message.method() == "INVITE" {
            self.placed.remove(&message.branch);
        }
    }

    /// The INVITE that a response answers.
    pub fn request_of(&self, response: &Message) -> Option<&Message> {
        self.served.get(&response.branch).filter(|_| response.method() == "INVITE").map(|served| &*served.request)
    }

    pub fn step_ended(&mut self) {
        if let Some(success) = &self.unacknowledged {
            panic!("[{}] a 2xx got no ACK", success.header("Call-ID"));
        }
    }

    pub fn finish(&self) {
        if let Some(Served { request, .. }) = self.served.values().find(|served| served.outcome.is_none()) {
            panic!("[{}] an INVITE got no final response", request.header("Call-ID"));
        }
    }
}

/// After a stateless refusal, a retransmission of the request may get another response (RFC 3261 8.2.7).
fn is_stateless(response: &Message) -> bool {
    response.status == 481 || has_role(response.tag("To"), STATELESS)
}
