//! SIP by RFC 3261: syntax, transactions and the user agent core.

pub mod agent;
mod congestion;
mod context;
pub mod overload;
mod request;
mod response;
mod syntax;
mod token;
pub mod transaction;
mod transport;
mod writer;

pub use congestion::{Congestion, ConnectionKey, HeldRequest, WriteState};
pub use context::{Context, Timing};
pub use request::{Request, Source, refuse_malformed};
pub use response::Response;
pub use syntax::*;
pub use token::{IssuedToken, Issuer, Role, Token};
pub use transport::{ConnectionId, Flow, Listener, Listeners, Outbox, Target, Transport};
pub use writer::{Quoted, Writer, no_more};
