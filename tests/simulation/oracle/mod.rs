//! The invariants, judged by what each system takes in and sends out. Nothing here looks inside an engine.
//!
//! A step is one input to one shard, and all that the shard sends because of it.

mod floor;
mod sessions;
mod setup;
mod transactions;

use std::rc::Rc;

use muster::internal::base::Addr;
use muster::internal::journal::StoreRecord;

use self::floor::Origins;
use self::sessions::Sessions;
use self::transactions::Transactions;
use crate::message::Message;
use crate::network::{Network, Packet};
use crate::plan::{DOMAINS, system_addr};

#[derive(Default)]
pub struct Oracle {
    systems: [(Transactions, Sessions); DOMAINS.len()],
    origins: Origins,
}

/// The roles that the sixth digit of a token names.
const STATELESS: u8 = b'0';
const CONTROLLING: u8 = b'3';

fn has_role(token: Option<&str>, role: u8) -> bool {
    token.is_some_and(|token| token.len() == 25 && token.as_bytes()[5] == role)
}

impl Oracle {
    pub fn received(&mut self, net: &Network, system: usize, message: &Rc<Message>) {
        let (transactions, sessions) = &mut self.systems[system];
        transactions.received(net.now, message);
        sessions.received(net, message);
    }

    pub fn sent(&mut self, net: &mut Network, system: usize, to: Addr, message: &Rc<Message>) {
        let (transactions, sessions) = &mut self.systems[system];
        // Messages that the system forwards as a proxy say nothing of its own sessions.
        let is_own = |contact: &str| contact.contains(&system_addr(system).to_string());
        if transactions.sent(net.now, message) && (message.method() != "INVITE" || message.contact().is_none_or(is_own))
        {
            sessions.sent(net, to, message, transactions.request_of(message));
        }
    }

    pub fn bounced(&mut self, system: usize, message: &Message) {
        self.systems[system].0.bounced(message);
    }

    pub fn received_media(&mut self, net: &Network, system: usize, packet: &Packet, bytes: &[u8]) {
        self.systems[system].1.received_media(net, &mut self.origins, packet, bytes);
    }

    pub fn sent_media(&mut self, net: &mut Network, system: usize, packet: &Packet, bytes: &[u8]) {
        self.systems[system].1.sent_media(net, &self.origins, packet, bytes);
    }

    pub fn applied(&mut self, net: &Network, system: usize, record: &StoreRecord) {
        if let StoreRecord::Affiliation(affiliation) = record
            && let Some(group) = net.plan.group_named(affiliation.group.as_str())
            && let Some(user) = net.plan.user_named(affiliation.user.as_str())
        {
            let (known, entry) = (&mut self.systems[system].1.affiliations, (group, user, affiliation.client.clone()));
            if record.is_live_at(net.now) {
                known.insert(entry)
            } else {
                known.remove(&entry)
            };
        }
    }

    pub fn step_ended(&mut self) {
        for (transactions, sessions) in &mut self.systems {
            transactions.step_ended();
            sessions.step += 1;
        }
    }

    /// After a crash, a system need not answer the requests that it received before.
    pub fn crashed(&mut self, system: usize) {
        let (transactions, sessions) = &mut self.systems[system];
        *transactions = Transactions::default();
        sessions.crashed();
    }

    pub fn finish(&self) {
        self.systems.iter().for_each(|(transactions, _)| transactions.finish());
    }
}
