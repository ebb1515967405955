//! The MCPTT client that the demo, the load generator, the tests and the benchmarks share.
//!
//! It writes messages and keeps dialog state. It does no I/O, reads no clock and draws no random number, so its user
//! chooses the Call-IDs and tags, sends the bytes and retransmits them.
//!
//! It reads with the server's parsers, but has its own writers and its own digest. Were it to use the server's, a
//! mistake there would be made on both sides, and no test would see it.

pub mod body;
mod dialog;
mod digest;
pub mod media;
mod message;

use std::net::SocketAddr;

pub use self::dialog::ClientDialog;
pub use self::digest::DigestChallenge;
pub use self::media::{ClientMedia, SpeechCodec};
pub use self::message::{ClientMessage, MCPTT_ACCEPT_CONTACT, MCPTT_ICSI_TAG, method_of};
use crate::mcptt::info::Indications;
use crate::sip::{Message, Method, Status};

/// The methods whose requests create a dialog, refresh its target or make a binding, and so need a Contact.
const METHODS_WITH_CONTACT: [&str; 6] = ["INVITE", "UPDATE", "SUBSCRIBE", "NOTIFY", "REFER", "REGISTER"];

/// One client's identity and addresses.
#[derive(Clone, Debug)]
pub struct McpttClient {
    /// The URI in From, which is also its MCPTT ID.
    pub user: String,
    /// Where it sends and receives SIP, by UDP.
    pub sip: SocketAddr,
    /// The value of its Contact header.
    pub contact: String,
    /// Its tag in the dialogs that it starts or accepts.
    pub tag: String,
    /// Whether its Via asks for responses at the request's source port (RFC 3581).
    pub rport: bool,
    /// More parameters for its Via, each after a semicolon.
    pub via_params: &'static str,
    pub media: ClientMedia,
}

impl McpttClient {
    /// With its bare address as its Contact, and `rport` on.
    pub fn new(user: &str, sip: SocketAddr, tag: impl ToString, media: ClientMedia) -> McpttClient {
        let contact = format!("<sip:{sip}>");
        McpttClient { user: user.into(), sip, contact, tag: tag.to_string(), rport: true, via_params: "", media }
    }

    /// The state from which to send a first request to `uri`.
    pub fn dialog_to(&self, uri: &str, call_id: &str) -> ClientDialog {
        ClientDialog {
            call_id: call_id.into(),
            local: format!("<{}>;tag={}", self.user, self.tag),
            remote: format!("<{uri}>"),
            target: uri.into(),
            ..ClientDialog::default()
        }
    }

    /// The state from which to send REGISTER requests. Their To is the user, not the registrar (RFC 3261 10.2).
    pub fn registration(&self, registrar: &str, call_id: &str) -> ClientDialog {
        ClientDialog { remote: format!("<{}>", self.user), ..self.dialog_to(registrar, call_id) }
    }

    /// The value of a Via header. `branch` is what follows the magic cookie.
    pub fn via(&self, branch: &str) -> String {
        let rport = if self.rport { ";rport" } else { "" };
        format!("SIP/2.0/UDP {};branch=z9hG4bK{branch}{rport}{}", self.sip, self.via_params)
    }

    /// The dialog's next request, with a branch made of the tag, CSeq and Call-ID. An ACK thus has its INVITE's
    /// branch, as the ACK of a failure must (RFC 3261 17.1.1.3).
    pub fn request(&self, dialog: &mut ClientDialog, method: &str) -> ClientMessage {
        let branch = format!("{}-{}-{}", self.tag, dialog.next_cseq(method), dialog.call_id);
        self.request_with_branch(dialog, method, &branch)
    }

    pub fn request_with_branch(&self, dialog: &mut ClientDialog, method: &str, branch: &str) -> ClientMessage {
        let request = dialog.request(method, &self.via(branch));
        if METHODS_WITH_CONTACT.contains(&method) { request.header("Contact", &self.contact) } else { request }
    }

    /// An INVITE that starts, joins or upgrades a prearranged group call and asks for the floor, as the
    /// participating function would pass it to the controlling function.
    pub fn group_invite(&self, dialog: &mut ClientDialog, group: &str, indications: Indications) -> ClientMessage {
        let params = body::call_params("prearranged", group, &self.user) + &body::indication_params(indications);
        self.request(dialog, "INVITE")
            .lines(MCPTT_ACCEPT_CONTACT)
            .header("P-Asserted-Service", "urn:urn-7:3gpp-service.ims.icsi.mcptt")
            .sdp_and_info(&self.media.sdp(";mc_implicit_request"), &params)
    }

    /// A response to `request`. A 2xx to an INVITE has the client's Contact and SDP.
    pub fn response(&self, request: &Message<'_>, status: Status) -> ClientMessage {
        let response = ClientMessage::response(request, status, &self.tag);
        if status.is_success() && method_of(request) == Method::Invite {
            response.header("Contact", &self.contact).sdp(&self.media.sdp(""))
        } else {
            response
        }
    }
}
