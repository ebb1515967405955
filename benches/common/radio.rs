//! The radios of the benchmarks, as the controlling function sees them through a participating function.
//!
//! Instruction counts are compared between versions, so the bytes of these messages should not change.

use std::net::SocketAddr;

use muster::internal::base::text;
use muster::internal::client::media::{floor_packet, rtp_header};
use muster::internal::client::{
    ClientDialog, ClientMedia, ClientMessage, MCPTT_ACCEPT_CONTACT, MCPTT_ICSI_TAG, McpttClient, SpeechCodec, body,
    method_of,
};
use muster::internal::mcptt::info::{Indications, Info};
use muster::internal::media::floor::FloorMessageKind;
use muster::internal::sip::{Message, Method, Name, Parts, StartLine, Status};

use super::documents::{self, DOMAIN, PSI};

const SSRC: u32 = 1;

#[derive(Clone, Copy)]
pub struct Radio {
    pub sip: SocketAddr,
    pub speech: SocketAddr,
    pub floor: Option<SocketAddr>,
}

impl Radio {
    fn media(&self) -> ClientMedia {
        ClientMedia {
            audio_attributes: "a=fmtp:97 mode-change-capability=2;max-red=0\r\na=ptime:20\r\n",
            max_priority: Some(5),
            ..ClientMedia::new(self.speech, self.floor.map(|floor| floor.port()), SpeechCodec::AmrWb, SSRC)
        }
    }

    /// `function` is the side of the participating function: `originating` or `terminating`.
    fn client(&self, function: &str, tag: &str) -> McpttClient {
        let client = McpttClient::new(&format!("sip:{function}@{DOMAIN}"), self.sip, tag, self.media());
        McpttClient { contact: format!("<sip:{function}@{}>", self.sip), ..client }
    }

    /// An INVITE with no body yet. Its Call-ID starts with `call`.
    fn bare_invite(&self, call: usize, uri: &str, contact_params: &str) -> ClientMessage {
        let mut client = self.client("originating", &format!("a41d{call}"));
        client.contact += contact_params;
        let mut dialog = client.dialog_to(uri, &format!("{call}-5f0e1c9a@{DOMAIN}"));
        client.request_with_branch(&mut dialog, "INVITE", &format!("-7c1f02-{call}"))
    }

    /// The INVITE of an ordinary call, which the server proxies.
    pub fn invite(&self, call: usize, uri: &str) -> String {
        after_one_hop(self.bare_invite(call, uri, "").sdp(&self.media().sdp("")))
    }

    /// Member 0 calls its group.
    pub fn group_invite(&self, call: usize, group: usize, emergency: bool) -> String {
        let user = documents::user_id(group, 0);
        let indications = Indications { emergency: emergency.then_some(true), ..Indications::default() };
        let params = body::call_params("prearranged", &documents::group_id(group), &user);
        let invite = (self.bare_invite(call, PSI, &format!(";+g.3gpp.mcptt;{MCPTT_ICSI_TAG}")))
            .lines(MCPTT_ACCEPT_CONTACT)
            .header("P-Asserted-Identity", format_args!("<{user}>"))
            .header("P-Asserted-Service", "urn:urn-7:3gpp-service.ims.icsi.mcptt")
            .header("Resource-Priority", if emergency { "mcpttp.15" } else { "mcpttp.0" })
            .lines("Supported: timer\r\nSession-Expires: 1800\r\n")
            .sdp_and_info(&self.media().sdp(""), &(params + &body::indication_params(indications)));
        after_one_hop(invite)
    }

    /// A 200 to an INVITE has our SDP.
    pub fn respond(&self, request: &Message<'_>, status: Status) -> String {
        self.client("terminating", "b52e").response(request, status).to_string()
    }
}

fn after_one_hop(request: ClientMessage) -> String {
    request.to_string().replace("Max-Forwards: 70", "Max-Forwards: 69")
}

/// The ACK or the BYE that follows the final response to our INVITE.
pub fn follow_up(response: &Message<'_>, method: Method) -> String {
    let (method, mut via) = (text::lossy(method.name()), text::lossy(response.header(Name::Via).unwrap()));
    // Only the ACK of a failure keeps the INVITE's branch (RFC 3261 17.1.1.3).
    if kind_of(response).1 == Some(Status::OK) {
        via = via.replace("z9hG4bK", &format!("z9hG4bK{method}")).into();
    }
    after_one_hop(ClientDialog::from_response(response).request(&method, &via))
}

/// The method, and the status if it is a response.
pub fn kind_of(message: &Message<'_>) -> (Method, Option<Status>) {
    match message.start() {
        StartLine::Request { method, .. } => (method, None),
        StartLine::Response { status, .. } => (method_of(message), Some(status)),
    }
}

/// The `call` of [`Radio::group_invite`], on a caller's leg.
pub fn call_number(message: &Message<'_>) -> Option<usize> {
    text::lossy(message.header(Name::CallId)?).split_once("-5f0e1c9a@")?.0.parse().ok()
}

/// The group and member that an invitation is for.
pub fn invitee(invitation: &Message<'_>) -> (usize, usize) {
    let user = Info::of(&Parts::of(invitation).unwrap()).ok().and_then(|info| info.request_uri);
    documents::numbers_in(&user.unwrap()).unwrap()
}

/// A floor control message with no fields.
pub fn floor_message(kind: FloorMessageKind) -> Vec<u8> {
    floor_packet(kind as u8, SSRC, &[])
}

/// An RTP packet the size of 20 ms of AMR-WB at 23.85 kbit/s. It is an array because tests count allocations.
pub fn speech_packet(sequence: u16) -> [u8; 73] {
    let mut packet = [0x55; 73];
    packet[..12].copy_from_slice(&rtp_header(97, sequence, u32::from(sequence) * 320, SSRC));
    packet
}
