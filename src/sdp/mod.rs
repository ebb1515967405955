//! Session descriptions (RFC 4566) and the offer/answer model (RFC 3264), for
//! one speech stream and one floor control stream (TS 24.380 clause 14).

mod checkpoint;
mod codec;
mod crypto;
mod description;
mod local;
mod remote;

pub use checkpoint::SavedLocal;
pub use codec::Codec;
pub use crypto::{Crypto, Suite};
pub use description::{Description, Direction};
pub use local::Local;
pub use remote::{FloorParams, Remote, Stream};

pub const MEDIA_TYPE: &str = "application/sdp";

/// Why a description cannot be used. The text goes to its sender in a Warning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unacceptable {
    #[error("there is no SDP")]
    Missing,
    #[error("the SDP is malformed")]
    Malformed,
    #[error("the SDP has too many media lines")]
    TooManyStreams,
    #[error("the SDP has no usable speech stream")]
    NoSpeech,
    #[error("the SDP lacks the group's speech codec")]
    Codec,
    #[error("the media address cannot be used")]
    Address,
    #[error("the SDP has no usable SRTP key")]
    Key,
}
