//! The per-shard state that all SIP code shares: the time, the outbox, listeners, counters and secrets.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::overload::OverloadControl;
use super::{Congestion, Issuer, Listeners, Outbox, Role, Token};
use crate::base::{Counters, Random, Secret, Slot, Time};

/// The base values of RFC 3261's timers (table 4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// The round-trip estimate.
    pub t1: Duration,
    /// The longest interval between retransmissions.
    pub t2: Duration,
}

impl Timing {
    /// 64 × T1: the length of timers B, F, H, J, L and M.
    pub fn timeout(self) -> Duration {
        self.t1 * 64
    }
}

impl Default for Timing {
    fn default() -> Timing {
        Timing { t1: Duration::from_millis(500), t2: Duration::from_secs(4) }
    }
}

pub struct Context {
    /// The time of the input being handled.
    pub now: Time,
    pub out: Outbox,
    pub congestion: Congestion,
    pub counters: Counters,
    pub listeners: Listeners,
    pub timing: Timing,
    /// The networks of trusted peers, whose asserted identities are accepted.
    pub trusted: Vec<IpNet>,
    pub issuer: Issuer,
    pub secret: Secret,
    pub random: Random,
    pub overload: OverloadControl,
}

impl Context {
    /// All shards of a server get the same `seed`, so that they agree on the issuer and the secret.
    pub fn new(seed: [u8; 32], shard: usize, listeners: Listeners, timing: Timing, trusted: Vec<IpNet>) -> Context {
        let mut shared = Random::new(seed, 0);
        let mut secret = [0; 32];
        shared.fill(&mut secret);
        let mut own_seed = [0; 32];
        shared.fill(&mut own_seed);
        Context {
            now: Time::ZERO,
            out: Outbox::default(),
            congestion: Congestion::default(),
            counters: Counters::default(),
            listeners,
            timing,
            trusted,
            issuer: Issuer::new(shared.u64()),
            secret: Secret::new(secret),
            random: Random::new(own_seed, shard as u64),
            overload: OverloadControl::default(),
        }
    }

    #[inline]
    pub fn trusts(&self, ip: IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(&ip))
    }

    pub fn mint(&mut self, role: Role, slot: Slot) -> Token {
        Token { role, slot, secret: self.random.u64() }
    }
}
