//! Slots: the fixed units in which state is shared out among shards.

/// One of the [`Slot::COUNT`] hash buckets that all groups, users and calls fall into. Each belongs to one shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 4096;

    pub fn from_index(index: usize) -> Slot {
        Slot((index % Slot::COUNT) as u16)
    }

    pub fn all() -> impl Iterator<Item = Slot> {
        (0..Slot::COUNT as u16).map(Slot)
    }

    /// The slot of a group ID, user or Call-ID. Slots are stored, and carried in session identities, so this hash must
    /// never change.
    #[inline]
    pub fn of(key: &[u8]) -> Slot {
        let hash = siphasher::sip::SipHasher13::new_with_keys(0, 0).hash(key);
        Slot((hash % Slot::COUNT as u64) as u16)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    /// The index of the shard that owns this slot, when there are `shards` of them.
    pub fn shard(self, shards: usize) -> usize {
        self.index() % shards
    }
}
