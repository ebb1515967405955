//! Small values that every layer shares: time, addresses, slots, counters,
//! secrets, and the reading and writing of text.

mod addr;
mod counters;
mod emit;
pub mod encoding;
mod gauges;
mod secret;
mod slot;
pub mod text;
mod time;
pub mod xml;

pub use addr::Addr;
pub use counters::{Counter, Counters};
pub(crate) use emit::put;
pub use emit::{Emit, Hex, Sink};
pub use gauges::Gauges;
pub use secret::{Prehashed, PrehashedMap, Random, Secret};
pub use slot::Slot;
pub use time::Time;
