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

/// The hash that gives a proxied call its slot on a single node. It is weaker than [`Slot::of`], but simple enough for
/// the kernel to work out too (`runtime/steering.rs`). Nothing that is stored depends on it.
pub struct CallIdHash;

impl CallIdHash {
    /// Later bytes are ignored.
    pub const MAX_LENGTH: usize = 64;
    pub const BASE: u32 = 33;
    /// 2³² divided by the golden ratio. The product's top bits then depend on all of the sum's.
    pub const MIX: u32 = 0x9e37_79b1;

    /// Reads `value` up to the end of its line.
    #[inline]
    pub fn slot(value: &[u8]) -> Slot {
        let bytes = value.iter().take(CallIdHash::MAX_LENGTH).take_while(|&&byte| byte != b'\r');
        let sum = bytes.fold(0u32, |sum, &byte| sum.wrapping_mul(CallIdHash::BASE).wrapping_add(byte.into()));
        Slot((sum.wrapping_mul(CallIdHash::MIX) >> (u32::BITS - Slot::COUNT.ilog2())) as u16)
    }
}
