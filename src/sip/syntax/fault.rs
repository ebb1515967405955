//! Why a message is malformed.

use super::{Name, Status};

/// A fault's text goes to the sender as the reason phrase (RFC 3261 21.4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("Not a SIP Message")]
    NotSip,
    #[error("Malformed Request-Line")]
    RequestLine,
    #[error("Malformed Request-URI")]
    RequestUri,
    #[error("Version Not Supported")]
    Version,
    #[error("Line Does Not End With CRLF")]
    LineEnd,
    #[error("Malformed Header Line")]
    HeaderLine,
    #[error("No Empty Line After the Headers")]
    Unterminated,
    #[error("Body Shorter Than Content-Length")]
    Truncated,
    #[error("Missing {} Header", .0.as_str())]
    Missing(Name),
    #[error("Malformed {} Header", .0.as_str())]
    Malformed(Name),
    #[error("More Than One {} Header", .0.as_str())]
    Repeated(Name),
    #[error("CSeq Method Differs From the Request's")]
    MethodMismatch,
    #[error("Malformed Multipart Body")]
    Multipart,
    #[error("Message Too Large")]
    TooLarge,
    #[error("Too Many Headers")]
    TooManyHeaders,
}

impl Fault {
    pub fn status(self) -> Status {
        match self {
            Fault::Version => Status::VERSION_NOT_SUPPORTED,
            Fault::TooLarge | Fault::TooManyHeaders => Status::MESSAGE_TOO_LARGE,
            _ => Status::BAD_REQUEST,
        }
    }
}
