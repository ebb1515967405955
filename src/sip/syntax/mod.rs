//! The grammar of RFC 3261 section 25, read in place.
//!
//! Values are byte slices of the received message. A folded value keeps its
//! line breaks, which every reader here takes for white space.

mod address;
mod body;
mod chars;
mod envelope;
mod fault;
mod list;
mod message;
mod method;
mod name;
mod scan;
mod status;
mod stream;
mod uri;
mod via;

pub use address::Address;
pub use body::{MediaType, Part, Parts};
pub use chars::is_token;
pub use envelope::Envelope;
pub use fault::Fault;
pub use list::{Params, split_list, unquote};
pub use message::{Header, MAX_HEADERS, Message, StartLine};
pub use method::Method;
pub use name::Name;
pub use status::Status;
pub use stream::{Frame, Framer};
pub use uri::{Canonical, Scheme, Uri, unescape};
pub use via::{MAGIC_COOKIE, Via, is_overload_parameter};
