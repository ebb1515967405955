//! Which slots a node holds, and where a message for another goes.

use serde::{Deserialize, Serialize};

use super::Engine;
use crate::base::{Addr, Slot};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct SlotSet(Box<[u8; Slot::COUNT / 8]>);

impl SlotSet {
    pub fn all() -> SlotSet {
        SlotSet(Box::new([u8::MAX; _]))
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 8] & 1 << (slot.index() % 8) != 0
    }

    pub fn insert(&mut self, slot: Slot) {
        self.0[slot.index() / 8] |= 1 << (slot.index() % 8);
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        Slot::all().filter(|&slot| self.contains(slot))
    }

    pub fn add(&mut self, other: &SlotSet) {
        self.0.iter_mut().zip(*other.0).for_each(|(own, other)| *own |= other);
    }

    pub fn common(&self, other: &SlotSet) -> SlotSet {
        SlotSet(Box::new(std::array::from_fn(|index| self.0[index] & other.0[index])))
    }

    pub fn without(&self, other: &SlotSet) -> SlotSet {
        SlotSet(Box::new(std::array::from_fn(|index| self.0[index] & !other.0[index])))
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|bits| bits.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl Default for SlotSet {
    fn default() -> SlotSet {
        SlotSet(Box::new([0; _]))
    }
}

impl Extend<Slot> for SlotSet {
    fn extend<I: IntoIterator<Item = Slot>>(&mut self, slots: I) {
        slots.into_iter().for_each(|slot| self.insert(slot));
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> SlotSet {
        let mut set = SlotSet::default();
        set.extend(slots);
        set
    }
}

impl From<SlotSet> for String {
    fn from(set: SlotSet) -> String {
        hex::encode(*set.0)
    }
}

impl TryFrom<String> for SlotSet {
    type Error = hex::FromHexError;

    fn try_from(text: String) -> Result<SlotSet, Self::Error> {
        let mut set = SlotSet::default();
        hex::decode_to_slice(text, &mut *set.0).map(|()| set)
    }
}

/// Why a message leaves a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HandOverTo {
    /// Another shard of this node has its slot.
    Shard(Slot),
    /// This node does not hold its slot.
    Node(Slot),
    /// It is a CANCEL, and the next shard may know its INVITE.
    SearchShards,
    /// It is a CANCEL, and no shard of this node knows its INVITE.
    SearchNodes,
}

impl Engine {
    /// Tells the engine that its node is in a cluster, and serves these slots and no others.
    pub fn hold(&mut self, slots: SlotSet) {
        self.held = Some(slots);
    }

    #[inline]
    pub fn node_holds(&self, slot: Slot) -> bool {
        self.held.as_ref().is_none_or(|held| held.contains(slot))
    }

    /// Whether this very shard serves the slot.
    #[inline]
    pub fn serves(&self, slot: Slot) -> bool {
        self.hand_over_to(slot).is_none()
    }

    #[inline]
    pub(super) fn hand_over_to(&self, slot: Slot) -> Option<HandOverTo> {
        if !self.node_holds(slot) {
            return Some(HandOverTo::Node(slot));
        }
        (slot.shard(self.settings.shards) != self.shard).then_some(HandOverTo::Shard(slot))
    }

    /// Some slot that this shard serves, if it has any.
    pub(super) fn any_own_slot(&self) -> Slot {
        Slot::all().find(|&slot| self.serves(slot)).unwrap_or_default()
    }

    /// The other nodes' addresses, which in a URI mean this server too.
    pub fn learn_aliases(&mut self, aliases: &[Addr]) {
        self.cx.listeners.add_aliases(aliases);
    }

    /// Makes readiness checks fail from now on, so that peers turn to other nodes. Other requests are still served.
    pub fn begin_leaving(&mut self) {
        self.is_leaving = true;
    }
}
