//! What a radio sends, as it looks from beyond its participating function.

use std::borrow::Cow;
use std::net::SocketAddr;

use muster::internal::base::text;
use muster::internal::mcptt::info::Info;
use muster::internal::media::floor::{self, FloorMessageKind, FloorWriter};
use muster::internal::sdp::{self, Description};
use muster::internal::sip::{Address, Envelope, Message, Method, Name, Parts, StartLine, Status};

use super::documents::{self, DOMAIN, PSI};

const SERVICE: &str = r#"+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt""#;

#[derive(Clone, Copy)]
pub struct Radio {
    pub sip: SocketAddr,
    pub speech: SocketAddr,
    pub floor: Option<SocketAddr>,
}

impl Radio {
    pub fn sdp(&self) -> String {
        let (ip, port) = (self.speech.ip(), self.speech.port());
        let floor = self.floor.map_or(String::new(), |floor| {
            format!("m=application {} udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n", floor.port())
        });
        format!(
            "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=audio {port} RTP/AVP 97\r\ni=speech\r\n\
             a=rtpmap:97 AMR-WB/16000\r\na=fmtp:97 mode-change-capability=2;max-red=0\r\na=ptime:20\r\n{floor}"
        )
    }

    /// The Call-ID starts with `call`.
    pub fn invite(&self, call: usize, uri: &str, headers: &str, body: &str) -> String {
        let (sip, length) = (self.sip, body.len());
        format!(
            "INVITE {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {sip};branch=z9hG4bK-7c1f02-{call};rport\r\nMax-Forwards: 69\r\n\
             From: <sip:originating@{DOMAIN}>;tag=a41d{call}\r\nTo: <{uri}>\r\nCall-ID: {call}-5f0e1c9a@{DOMAIN}\r\n\
             CSeq: 1 INVITE\r\n{headers}Content-Length: {length}\r\n\r\n{body}"
        )
    }

    /// Member 0 calls its group.
    pub fn group_invite(&self, call: usize, group: usize, emergency: bool) -> String {
        let (sip, sdp, id, user) = (self.sip, self.sdp(), documents::group_id(group), documents::user_id(group, 0));
        let (priority, indication) = match emergency {
            true => {
                ("mcpttp.15", "<emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind>\r\n")
            }
            false => ("mcpttp.0", ""),
        };
        let headers = format!(
            "Contact: <sip:originating@{sip}>;+g.3gpp.mcptt;{SERVICE}\r\n\
             Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\nAccept-Contact: *;{SERVICE};require;explicit\r\n\
             P-Asserted-Identity: <{user}>\r\nP-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt\r\n\
             Resource-Priority: {priority}\r\nSupported: timer\r\nSession-Expires: 1800\r\n\
             Content-Type: multipart/mixed;boundary=part\r\n"
        );
        let body = format!(
            "--part\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n\
             --part\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n\
             <?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\">\r\n\
             <mcptt-Params>\r\n<session-type>prearranged</session-type>\r\n\
             <mcptt-request-uri type=\"Normal\"><mcpttURI>{id}</mcpttURI></mcptt-request-uri>\r\n\
             <mcptt-calling-user-id type=\"Normal\"><mcpttURI>{user}</mcpttURI></mcptt-calling-user-id>\r\n\
             {indication}</mcptt-Params>\r\n</mcpttinfo>\r\n--part--\r\n"
        );
        self.invite(call, PSI, &headers, &body)
    }

    /// A 200 to an INVITE has our SDP.
    pub fn respond(&self, request: &Message<'_>, status: Status) -> String {
        let envelope = Envelope::read(request).unwrap();
        let mut out = format!("SIP/2.0 {} {}\r\n", status.code(), status.reason());
        for name in [Name::Via, Name::RecordRoute, Name::From, Name::CallId, Name::CSeq] {
            out.extend(request.headers(name).map(|header| text::lossy(header.line)));
        }
        out += &format!("To: {}{}\r\n", value(request, Name::To), envelope.to.tag.map_or(";tag=b52e", |_| ""));
        if (envelope.method, status) != (Method::Invite, Status::OK) {
            return out + "Content-Length: 0\r\n\r\n";
        }
        let (sip, sdp) = (self.sip, self.sdp());
        out + &format!(
            "Contact: <sip:terminating@{sip}>\r\nContent-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{sdp}",
            sdp.len()
        )
    }
}

fn value<'a>(message: &Message<'a>, name: Name) -> Cow<'a, str> {
    text::lossy(message.header(name).unwrap())
}

/// The ACK or the BYE that follows the final response to our INVITE.
pub fn follow_up(response: &Message<'_>, method: Method) -> String {
    let (name, cseq) = (text::lossy(method.name()), if method == Method::Ack { 1 } else { 2 });
    let [via, from, to, call_id] = [Name::Via, Name::From, Name::To, Name::CallId].map(|name| value(response, name));
    // The ACK of a failure belongs to the INVITE's transaction (RFC 3261 17.1.1.3).
    let (target, via) = match kind_of(response) {
        (_, Some(Status::OK)) => (Name::Contact, via.replace("z9hG4bK", &format!("z9hG4bK{name}"))),
        _ => (Name::To, via.into_owned()),
    };
    let target = text::lossy(Address::parse(response.header(target).unwrap()).unwrap().uri.text);
    let routes = response.list(Name::RecordRoute).map(|route| format!("Route: {}\r\n", text::lossy(route)));
    let routes = routes.fold(String::new(), |later, route| route + &later);
    format!(
        "{name} {target} SIP/2.0\r\nVia: {via}\r\n{routes}Max-Forwards: 69\r\nFrom: {from}\r\nTo: {to}\r\n\
         Call-ID: {call_id}\r\nCSeq: {cseq} {name}\r\nContent-Length: 0\r\n\r\n"
    )
}

/// The method, and the status if it is a response.
pub fn kind_of(message: &Message<'_>) -> (Method, Option<Status>) {
    match message.start() {
        StartLine::Request { method, .. } => (method, None),
        StartLine::Response { status, .. } => (Envelope::read(message).unwrap().method, Some(status)),
    }
}

/// The `call` of [`Radio::invite`], on a caller's leg.
pub fn call_number(message: &Message<'_>) -> Option<usize> {
    value(message, Name::CallId).split_once("-5f0e1c9a@")?.0.parse().ok()
}

/// The group and member that an invitation is for.
pub fn invitee(invitation: &Message<'_>) -> (usize, usize) {
    let user = Info::of(&Parts::of(invitation).unwrap()).ok().and_then(|info| info.request_uri);
    documents::numbers_in(&user.unwrap()).unwrap()
}

/// The server's speech and floor control addresses.
pub fn media_in(message: &Message<'_>) -> (SocketAddr, SocketAddr) {
    let description = Description::parse(Parts::of(message).unwrap().find(sdp::MEDIA_TYPE)).unwrap();
    let (remote, _) = description.choose(["AMR-WB"]).unwrap();
    (remote.speech.addr.unwrap().into(), remote.floor.unwrap().0.addr.unwrap().into())
}

pub fn floor_message(kind: FloorMessageKind) -> Vec<u8> {
    let mut out = Vec::new();
    FloorWriter::new(&mut out, kind, 1);
    out
}

pub fn floor_kind(packet: &[u8]) -> Option<FloorMessageKind> {
    Some(floor::FloorMessage::all_in(packet).next()??.kind)
}

/// An RTP packet the size of 20 ms of AMR-WB at 23.85 kbit/s.
pub fn speech_packet(sequence: u16) -> [u8; 73] {
    let mut packet = [0x55; 73];
    packet[..2].copy_from_slice(&[0x80, 97]);
    packet[2..4].copy_from_slice(&sequence.to_be_bytes());
    packet[4..8].copy_from_slice(&(u32::from(sequence) * 320).to_be_bytes());
    packet[8..12].copy_from_slice(&1u32.to_be_bytes());
    packet
}
