//! Warning texts (4.4), and the failure responses that carry them.

use std::borrow::Cow;

use super::headers::{warnings, write_accepted_priorities};
use super::info::{self, Indications, Info};
use crate::base::{Sink, put};
use crate::directory::NestingError;
use crate::sdp::Unacceptable;
use crate::sip::{Context, Message, Quoted, Request, Status, Writer};

macro_rules! warnings {
    ($($variant:ident $text:literal,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Warning {
            $($variant,)+
        }

        impl Warning {
            /// The warning's text, starting with its three-digit number.
            pub fn text(self) -> &'static str {
                match self {
                    $(Warning::$variant => $text,)+
                }
            }

            /// Whether a message has this warning. Only the number is compared, since 3GPP releases word it
            /// differently.
            pub fn is_in(self, message: &Message<'_>) -> bool {
                warnings(message).any(|text| text.starts_with(&self.text().as_bytes()[..4]))
            }
        }
    };
}

warnings! {
    ServiceAuthorisationFailed "101 service authorisation failed",
    TooManyAffiliations "102 too many simultaneous affiliations",
    TooManyGroupCalls "103 maximum simultaneous MCPTT group calls reached",
    NoPrivateCalls "107 user not authorised to make private calls",
    NoGroupCalls "109 user not authorised to make prearranged group calls",
    ProceededWithout "111 group call proceeded without all required group members",
    AbandonedOnExpiry "112 group call abandoned due to required group members not part of the group session",
    AbandonedOnRefusal "112 group call abandoned due to required group member not part of the group session",
    NoSuchGroup "113 group document does not exist",
    GroupDisabled "115 group is disabled",
    NotAMember "116 user is not part of the MCPTT group",
    IsPrearranged "117 the group identity indicated in the request is a prearranged group",
    IsChat "118 the group identity indicated in the request is a chat group",
    MayNotInitiate "119 user is not authorised to initiate the group call",
    NotAffiliated "120 user is not affiliated to this group",
    MayNotJoin "121 user is not allowed to join the group call",
    MayNotRejoin "121 user is not authorised to join the group call",
    TooManyParticipants "122 too many participants",
    SessionExists "123 MCPTT session already exists",
    MayNotBeCalled "127 user not authorised to be called in private call",
    FocusAssigned "128 isfocus already assigned",
    NoConferenceEvents "138 subscription of conference events not allowed",
    CannotDecrypt "140 unable to decrypt XML content",
    UnknownUser "141 user unknown to the participating function",
    NoCalledParty "145 unable to determine called party",
    MayCallTemporaryGroup "147 user is authorized to initiate a temporary group call",
    InfoPending "149 SIP INFO request pending",
    InvalidCombination "150 invalid combinations of data received in MIME body",
}

pub fn write_warning(w: &mut impl Sink, host: &str, text: &str) {
    put!(w, "Warning: 399 ", host, " \"", Quoted(text), "\"\r\n");
}

const SERVED_EVENTS: &str = "the event packages served here are ";

/// Why a request is refused, and what its failure response says.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: Status,
    /// The text of the Warning header: a numbered [`Warning`], or our own explanation.
    pub text: Cow<'static, str>,
    /// For an mcptt-info body that tells the client which emergency states are really in force (6.3.3.1.14).
    pub indications: Option<Indications>,
    /// The seconds in the Retry-After of a 500.
    pub retry_after: u8,
}

impl Refusal {
    pub fn new(status: Status, warning: Warning) -> Refusal {
        Refusal::because(status, warning.text())
    }

    pub fn forbidden(warning: Warning) -> Refusal {
        Refusal::new(Status::FORBIDDEN, warning)
    }

    pub fn because(status: Status, cause: impl Into<Cow<'static, str>>) -> Refusal {
        Refusal { status, text: cause.into(), indications: None, retry_after: 1 }
    }

    pub fn lack_of_resources(cx: &Context, request: &Request<'_>) -> Refusal {
        let refusal = Refusal::because(Status::SERVER_INTERNAL_ERROR, "the server lacks resources for more calls");
        Refusal { retry_after: request.retry_after(cx), ..refusal }
    }

    pub fn unknown_user() -> Refusal {
        Refusal::new(Status::NOT_FOUND, Warning::UnknownUser)
    }

    pub fn no_such_session() -> Refusal {
        Refusal::because(Status::NOT_FOUND, "the session has ended")
    }

    pub fn no_request_uri() -> Refusal {
        Refusal::because(Status::BAD_REQUEST, "no mcptt-info body gives a valid <mcptt-request-uri>")
    }

    pub fn change_under_way() -> Refusal {
        Refusal::because(Status::SERVER_INTERNAL_ERROR, "an earlier change is still being stored")
    }

    pub fn bad_event(served: &str) -> Refusal {
        Refusal::because(Status::BAD_EVENT, format!("{SERVED_EVENTS}{served}"))
    }

    pub fn unauthorised(cause: &'static str, indications: Indications) -> Refusal {
        Refusal { indications: Some(indications), ..Refusal::because(Status::FORBIDDEN, cause) }
    }

    pub fn write(&self, w: &mut Writer<'_>, host: &str) {
        write_warning(w, host, &self.text);
        match self.status {
            Status::SERVER_INTERNAL_ERROR => w.header("Retry-After", self.retry_after),
            Status::UNKNOWN_RESOURCE_PRIORITY => write_accepted_priorities(w),
            Status::BAD_EVENT => w.header("Allow-Events", self.text.trim_start_matches(SERVED_EVENTS)),
            _ => {}
        }
        if let Some(indications) = self.indications {
            w.body(info::MEDIA_TYPE, |out| put!(out, Info { indications, ..Info::default() }));
        }
    }
}

impl From<NestingError> for Refusal {
    fn from(cause: NestingError) -> Refusal {
        Refusal::because(Status::LOOP_DETECTED, cause.to_string())
    }
}

impl From<Unacceptable> for Refusal {
    fn from(cause: Unacceptable) -> Refusal {
        Refusal::because(Status::NOT_ACCEPTABLE_HERE, cause.to_string())
    }
}

/// Maps a failure from the next hop to a status for the caller. Some codes apply to one hop only, or need headers that
/// are not relayed.
pub fn status_for_caller(status: Status) -> Status {
    match status.code() {
        503 => Status::SERVER_INTERNAL_ERROR,
        ..=399 | 401 | 405 | 407 | 415 | 420..=423 | 481 | 487 | 491 => Status::TEMPORARILY_UNAVAILABLE,
        _ => status,
    }
}
