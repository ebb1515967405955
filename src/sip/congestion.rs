//! Back-pressure from connections whose peers read more slowly than we write.
//!
//! While a connection is congested, new requests for it stay in their client transactions, and do not fill its write
//! buffer. When it clears they are sent round robin between sessions, so a small call does not wait for a large one.

use hashbrown::HashMap;

use super::{ConnectionId, Flow, Method, Token, Transport};
use crate::base::{Addr, FairQueue, Slot};

/// How a flow names its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ConnectionKey {
    Id(ConnectionId),
    /// Whichever connection this shard has to that address.
    Remote(Transport, Addr),
}

impl ConnectionKey {
    fn of(flow: Flow) -> ConnectionKey {
        flow.connection.map_or(ConnectionKey::Remote(flow.transport, flow.remote), ConnectionKey::Id)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteState {
    Congested,
    Clear,
    /// The connection is gone, and the requests that waited for it fail.
    Closed,
}

/// A client transaction whose request has not been sent yet.
#[derive(Clone, Copy)]
pub struct HeldRequest {
    pub branch: Token,
    pub method: Method,
}

/// Has an entry only for a connection that is congested, or that requests still wait for.
#[derive(Default)]
pub struct Congestion(HashMap<ConnectionKey, (WriteState, FairQueue<HeldRequest>)>);

impl Congestion {
    pub fn set(&mut self, connection: ConnectionKey, state: WriteState) {
        let (known, held) = self.0.entry(connection).or_insert_with(|| (state, FairQueue::default()));
        *known = state;
        if state != WriteState::Congested && held.is_empty() {
            self.0.remove(&connection);
        }
    }

    /// Queues a request if its connection is congested, or others are waiting for it. Returns whether it did.
    #[inline]
    pub(super) fn holds(&mut self, flow: Flow, session: Slot, request: HeldRequest) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let entry = self.0.get_mut(&ConnectionKey::of(flow)).filter(|(state, _)| *state != WriteState::Closed);
        entry.map(|(_, held)| held.push(session, request)).is_some()
    }

    #[inline]
    pub fn can_release(&self) -> bool {
        !self.0.is_empty() && self.0.values().any(|(state, _)| *state != WriteState::Congested)
    }

    /// Takes up to `most` requests for each connection that is no longer congested, with that connection's state.
    pub fn release(&mut self, most: usize) -> Vec<(HeldRequest, WriteState)> {
        let mut released = Vec::new();
        self.0.retain(|_, (state, held)| {
            if *state != WriteState::Congested {
                released.extend(std::iter::from_fn(|| held.pop()).take(most).map(|request| (request, *state)));
            }
            *state == WriteState::Congested || !held.is_empty()
        });
        released
    }
}
