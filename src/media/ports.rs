//! The shard's port pairs, and which leg a packet on one of them belongs to.

use std::net::IpAddr;

use hashbrown::{HashMap, HashSet};

use super::{LegKey, Socket};
use crate::base::Addr;

/// How many pairs are tried for a leg whose address is taken on its session's pair.
const PROBES: usize = 32;

/// A source address that a leg expects packets from, on the speech or the control socket of its pair. Port 0 stands for
/// any port of a host, for latching.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PortClaim {
    pub control: bool,
    pub from: Addr,
}

pub struct Ports {
    pairs: Vec<Addr>,
    next: usize,
    /// The leg that each source's packets belong to. The first to claim it keeps it, so no leg can take over another's.
    owners: Owners,
    /// The legs that claimed a source later. One of them takes over when its owner releases it.
    other_claimants: HashMap<(Socket, Addr), HashSet<LegKey>>,
}

/// A map from a socket and a remote address to a leg. Every leg has two entries, so IPv4 gets a key of its own size.
#[derive(Default)]
struct Owners {
    v4: HashMap<u64, LegKey>,
    v6: HashMap<(Socket, Addr), LegKey>,
}

impl Owners {
    #[inline]
    fn v4_key((socket, from): (Socket, Addr)) -> Option<u64> {
        let IpAddr::V4(ip) = from.ip() else { return None };
        Some(u64::from(ip.to_bits()) << 32 | u64::from(from.port()) << 16 | u64::from(socket.0))
    }

    #[inline]
    fn get(&self, source: (Socket, Addr)) -> Option<LegKey> {
        Owners::v4_key(source).map_or_else(|| self.v6.get(&source), |key| self.v4.get(&key)).copied()
    }

    fn get_or_insert(&mut self, source: (Socket, Addr), leg: LegKey) -> &mut LegKey {
        match Owners::v4_key(source) {
            Some(key) => self.v4.entry(key).or_insert(leg),
            None => self.v6.entry(source).or_insert(leg),
        }
    }

    fn remove(&mut self, source: (Socket, Addr)) {
        match Owners::v4_key(source) {
            Some(key) => self.v4.remove(&key),
            None => self.v6.remove(&source),
        };
    }
}

impl PortClaim {
    fn on(self, pair: u16) -> (Socket, Addr) {
        (if self.control { Socket::control(pair) } else { Socket::speech(pair) }, self.from)
    }
}

impl Ports {
    pub fn new(pairs: Vec<Addr>) -> Ports {
        Ports { pairs, next: 0, owners: Owners::default(), other_claimants: HashMap::new() }
    }

    pub fn len(&self) -> usize {
        self.pairs.len()
    }

    pub fn addr(&self, pair: u16) -> Addr {
        self.pairs[usize::from(pair)]
    }

    pub fn can_reach(&self, addr: Addr) -> bool {
        self.pairs.first().is_some_and(|own| own.is_ipv4() == addr.is_ipv4())
    }

    pub fn next_pair(&mut self) -> u16 {
        self.next = (self.next + 1) % self.pairs.len();
        self.next as u16
    }

    /// The first pair from `home` on where none of `claims` is taken; failing that, `home`.
    pub fn distinct_pair(&self, home: u16, claims: impl Iterator<Item = PortClaim> + Clone) -> u16 {
        let mut pairs =
            (0..self.pairs.len().min(PROBES)).map(|step| ((usize::from(home) + step) % self.pairs.len()) as u16);
        pairs.find(|&pair| claims.clone().all(|claim| self.owners.get(claim.on(pair)).is_none())).unwrap_or(home)
    }

    #[inline]
    pub fn owner(&self, socket: Socket, from: Addr) -> Option<LegKey> {
        self.owners.get((socket, from))
    }

    pub fn other_claimants(&self, socket: Socket, from: Addr) -> impl Iterator<Item = LegKey> {
        self.other_claimants.get(&(socket, from)).into_iter().flatten().copied()
    }

    pub fn claim(&mut self, pair: u16, claim: PortClaim, leg: LegKey) {
        if *self.owners.get_or_insert(claim.on(pair), leg) != leg {
            self.other_claimants.entry(claim.on(pair)).or_default().insert(leg);
        }
    }

    pub fn release(&mut self, pair: u16, claim: PortClaim, leg: LegKey) {
        let source = claim.on(pair);
        let is_owner = self.owners.get(source) == Some(leg);
        let mut successor = None;
        if let Some(other_claimants) = self.other_claimants.get_mut(&source) {
            successor = other_claimants.iter().next().copied().filter(|_| is_owner);
            other_claimants.remove(&successor.unwrap_or(leg));
            if other_claimants.is_empty() {
                self.other_claimants.remove(&source);
            }
        }
        match successor {
            Some(successor) => *self.owners.get_or_insert(source, successor) = successor,
            None if is_owner => self.owners.remove(source),
            None => {}
        }
    }
}
