//! A client's end of a dialog (RFC 3261 section 12).

use super::ClientMessage;
use super::message::{cseq_of, tagged_to, value};
use crate::base::text;
use crate::sip::{Address, Message, Name, StartLine};

/// It also stands for a dialog that has yet to be established: see [`super::McpttClient::dialog_to`].
#[derive(Clone, Debug, Default)]
pub struct ClientDialog {
    pub call_id: String,
    /// The values of From and To in the client's requests.
    pub local: String,
    pub remote: String,
    /// The Request-URI of the client's requests.
    pub target: String,
    pub routes: Vec<String>,
    /// The CSeq number of the client's last request.
    pub cseq: u32,
}

fn uri_in(message: &Message<'_>, name: Name) -> Option<String> {
    Some(text::lossy(Address::parse(message.header(name)?)?.uri.text).into_owned())
}

fn record_route(message: &Message<'_>) -> Vec<String> {
    message.list(Name::RecordRoute).map(|route| text::lossy(route).into_owned()).collect()
}

impl ClientDialog {
    /// The callee's end, from the INVITE that it answers with `tag` (12.1.1).
    pub fn from_request(invite: &Message<'_>, tag: &str) -> ClientDialog {
        ClientDialog {
            call_id: value(invite, Name::CallId),
            local: tagged_to(invite, tag),
            remote: value(invite, Name::From),
            target: uri_in(invite, Name::Contact).unwrap_or_default(),
            routes: record_route(invite),
            cseq: 0,
        }
    }

    /// The caller's end, from the response to its first request alone (12.1.2).
    pub fn from_response(response: &Message<'_>) -> ClientDialog {
        let mut dialog = ClientDialog {
            call_id: value(response, Name::CallId),
            local: value(response, Name::From),
            target: uri_in(response, Name::To).unwrap_or_default(),
            cseq: cseq_of(response),
            ..ClientDialog::default()
        };
        dialog.receive_response(response);
        dialog
    }

    /// Takes a final response to an INVITE. A failure changes only To, so that its ACK goes where the INVITE went.
    pub fn receive_response(&mut self, response: &Message<'_>) {
        if matches!(response.start(), StartLine::Response { status, .. } if status.is_success()) {
            // The route set is fixed by the response that brings the peer's tag (12.2.1.2).
            if !self.remote.contains(";tag=") {
                self.routes = record_route(response).into_iter().rev().collect();
            }
            self.refresh_target(response);
        }
        self.remote = value(response, Name::To);
    }

    /// Takes the Contact of the peer's re-INVITE or 2xx, if it has one (12.2.2).
    pub fn refresh_target(&mut self, message: &Message<'_>) {
        if let Some(target) = uri_in(message, Name::Contact) {
            self.target = target;
        }
    }

    /// An ACK has the number of its INVITE (13.2.2.4).
    pub(super) fn next_cseq(&self, method: &str) -> u32 {
        self.cseq + u32::from(method != "ACK")
    }

    /// The next request, with only the headers that every request has (12.2.1.1). `via` is the value of its Via.
    pub fn request(&mut self, method: &str, via: &str) -> ClientMessage {
        self.cseq = self.next_cseq(method);
        let request = ClientMessage::request(method, &self.target).header("Via", via);
        (self.routes.iter().fold(request, |request, route| request.header("Route", route)))
            .header("Max-Forwards", 70)
            .header("From", &self.local)
            .header("To", &self.remote)
            .header("Call-ID", &self.call_id)
            .header("CSeq", format_args!("{} {method}", self.cseq))
    }
}
