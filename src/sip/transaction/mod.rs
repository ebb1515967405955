//! Transactions by RFC 3261 section 17, as corrected by RFC 6026.
//!
//! A transaction with nothing more to send leaves its table at once. It leaves a tombstone in an [`ExpiringMap`]: the
//! little that is needed to absorb retransmissions for another 32 s.

mod client;
mod expiring;
mod server;

pub use client::{ClientFailure, ClientKey, ClientTransactions, Fork, Outgoing, ResponseMatch, TransactionUser};
pub use expiring::ExpiringMap;
pub use server::{RequestMatch, ServerKey, ServerTransactions, StoredRequest};
