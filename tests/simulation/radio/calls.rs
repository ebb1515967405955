//! What a radio does in a call: it asks for the floor, speaks with or without it, renegotiates and hangs up.

use std::convert::identity;
use std::rc::Rc;

use muster::internal::base::Addr;
use muster::internal::client::media::rtp_header;
use muster::internal::client::{ClientDialog, ClientMedia, ClientMessage};
use muster::internal::media::floor::FloorMessageKind;

use super::{Action, Radio};
use crate::message::Message;
use crate::network::{Network, Packet, Payload};

const SSRC: u32 = 1;
/// The element and the header that declare an emergency, and those that cancel one.
pub const EMERGENCY: [(&str, &str); 2] = [
    ("<emergency-ind>true</emergency-ind>", "Resource-Priority: mcpttp.15\r\n"),
    ("<emergency-ind>false</emergency-ind>", "Resource-Priority: mcpttp.0\r\n"),
];

pub struct Call {
    /// The INVITE that we received, until we give it a final response.
    pub invitation: Option<Rc<Message>>,
    pub tag: u32,
    pub hop: Addr,
    pub media: Addr,
    pub is_reinviting: bool,
    /// The server's speech address. A proxied call has none.
    server: Option<Addr>,
    group: Option<usize>,
    dialog: ClientDialog,
}

/// Speech is at `speech`, and floor control at the next port.
pub fn media_at(speech: Addr) -> ClientMedia {
    ClientMedia::minimal(speech.into(), speech.port() + 1, SSRC)
}

/// Adds an SDP offer, and an mcptt-info body if there are parameters for one.
pub fn with_offer(invite: ClientMessage, sdp: &str, params: Option<&str>) -> ClientMessage {
    match params {
        Some(params) => invite.sdp_and_info(sdp, params),
        None => invite.sdp(sdp),
    }
}

impl Call {
    /// `theirs` is the peer's INVITE or 2xx.
    fn new(hop: Addr, dialog: ClientDialog, theirs: &Message, media: Addr, group: Option<usize>) -> Call {
        assert_eq!(theirs.contact(), Some(&*dialog.target), "[{}] the dialog has no target", dialog.call_id);
        let server = theirs.media().filter(|_| dialog.routes.is_empty());
        Call { invitation: None, tag: 0, hop, media, is_reinviting: false, server, group, dialog }
    }

    pub fn received(net: &Network, hop: Addr, invite: &Rc<Message>, tag: u32, media: Addr) -> Call {
        let group = invite.param("<mcptt-calling-group-id").and_then(|id| net.plan.group_named(id));
        let dialog =
            ClientDialog { cseq: invite.cseq, ..ClientDialog::from_request(&invite.parsed(), &tag.to_string()) };
        Call { invitation: Some(invite.clone()), tag, ..Call::new(hop, dialog, invite, media, group) }
    }
}

impl Radio {
    /// No two calls of a run share a port, so that the oracle can tell from a packet's address whose it is.
    pub(super) fn new_media(&self, net: &mut Network) -> Addr {
        net.last_media_port += 2;
        self.addr.with_port(net.last_media_port)
    }

    /// Writes the ACK of a 2xx, and creates the call if the INVITE was its first.
    pub(super) fn ack(&mut self, net: &mut Network, hop: Addr, invite: &Message, ok: &Message) -> Rc<Message> {
        let via = self.via();
        // The call may have ended since a re-INVITE, so this ACK is made as a failure's is, but with a new branch.
        if invite.tag("To").is_some() {
            let ack = ClientMessage::ack_of_failure(&invite.parsed(), &ok.parsed()).to_string();
            return Message::read(ack.replace(invite.header("Via"), &via));
        }
        let group = invite.param("<mcptt-request-uri").and_then(|id| net.plan.group_named(id));
        let mut call = Call::new(hop, ClientDialog::from_response(&ok.parsed()), ok, invite.media().unwrap(), group);
        let ack = Message::of(call.dialog.request("ACK", &via));
        self.calls.insert(ok.call, call);
        self.established(net, ok.call);
        ack
    }

    pub(super) fn established(&mut self, net: &mut Network, key: u64) {
        let call = &self.calls[&key];
        self.identities.extend(call.group.map(|group| (group, call.dialog.target.clone())));
        self.later(net, 0..1500, Action::Use(key));
    }

    pub(super) fn use_call(&mut self, net: &mut Network, key: u64) {
        let Some(call) = self.calls.get(&key) else { return };
        let is_mcptt = call.server.is_some();
        match net.rng.below(100) {
            ..30 => return self.hang_up(net, key),
            // Stay silent long enough for the session timer to expire.
            30..33 => return self.later(net, 40_000..100_000, Action::Use(key)),
            33..65 => {
                let priority = net.rng.below(3) as u8;
                self.send_floor(net, key, FloorMessageKind::Request, priority);
                let packets = net.rng.pick(&[0, 2, 2, 9]);
                self.later(net, 0..100, Action::Speak(key, packets));
            }
            65..70 => self.speak(net, key, 1),
            70..82 => self.send_floor(net, key, FloorMessageKind::Release, 0),
            82..86 => self.send_in_call(net, key, "UPDATE", identity),
            _ if call.is_reinviting => {}
            _ => {
                let (param, header) = net.rng.pick(&[("", ""), EMERGENCY[0], EMERGENCY[1]]);
                let (sdp, params) = (media_at(call.media).sdp(""), is_mcptt.then_some(param));
                self.send_in_call(net, key, "INVITE", |invite| with_offer(invite.lines(header), &sdp, params));
            }
        }
        self.later(net, 0..2500, Action::Use(key));
    }

    /// `complete` adds the headers and the body.
    fn send_in_call(
        &mut self,
        net: &mut Network,
        key: u64,
        method: &str,
        complete: impl FnOnce(ClientMessage) -> ClientMessage,
    ) {
        let via = self.via();
        let Some(call) = self.calls.get_mut(&key) else { return };
        call.is_reinviting |= method == "INVITE";
        let (hop, request) = (call.hop, complete(call.dialog.request(method, &via)));
        self.start(net, hop, self.with_contact(request));
    }

    pub(super) fn hang_up(&mut self, net: &mut Network, key: u64) {
        self.send_in_call(net, key, "BYE", identity);
        self.calls.remove(&key);
    }

    pub(super) fn concluded_in_call(&mut self, net: &mut Network, response: &Message) {
        let Some(call) = self.calls.get_mut(&response.call).filter(|_| response.method() != "CANCEL") else { return };
        call.is_reinviting &= response.method() != "INVITE";
        if matches!(response.status, 408 | 481) {
            self.hang_up(net, response.call);
        }
    }

    /// Sends `packets` speech packets over time. Each differs from every other in the run, so the oracle can trace it.
    pub(super) fn speak(&mut self, net: &mut Network, key: u64, packets: u8) {
        if packets > 0 {
            let payload = [self.unique().to_be_bytes(), [self.user as u8; 4]].concat();
            self.send_media(net, key, 0, [&rtp_header(97, packets.into(), 0, SSRC), &payload[..]].concat());
            self.later(net, 20..900, Action::Speak(key, packets - 1));
        }
    }

    fn send_floor(&self, net: &mut Network, key: u64, kind: FloorMessageKind, priority: u8) {
        self.send_media(net, key, 1, media_at(self.addr).floor_message(kind, priority));
    }

    /// Sends a media packet, now and then from a port that the SDP never named.
    fn send_media(&self, net: &mut Network, key: u64, offset: u16, bytes: Vec<u8>) {
        if let Some(&Call { media, server: Some(server), .. }) = self.calls.get(&key) {
            let from = media.with_port(if net.rng.percent(3) { 1000 } else { media.port() } + offset);
            net.send(Packet {
                from,
                to: server.with_port(server.port() + offset),
                payload: Payload::Media(bytes.into()),
            });
        }
    }
}
