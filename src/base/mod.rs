//! Small values that every layer shares: time, addresses, slots, counters,
//! secrets, and the reading and writing of text.

mod addr;
mod counters;
mod emit;
pub mod encoding;
mod fair_queue;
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
pub use fair_queue::FairQueue;
pub use gauges::Gauges;
pub use secret::{Prehashed, PrehashedMap, Random, Secret};
pub use slot::{CallIdHash, Slot};
pub use time::Time;
