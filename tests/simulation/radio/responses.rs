//! How a radio treats requests: it accepts, rings, refuses or says nothing.

use std::rc::Rc;

use muster::internal::base::Addr;
use muster::internal::client::ClientMessage;
use muster::internal::sip::Status;

use super::calls::{Call, media_at};
use super::{Action, Radio};
use crate::message::Message;
use crate::network::Network;
use crate::plan::Access;

impl Radio {
    pub(super) fn serve(&mut self, net: &mut Network, from: Addr, request: &Rc<Message>) {
        let status = match (request.method(), self.calls.get_mut(&request.call)) {
            ("INVITE", None) if request.tag("To").is_none() => return self.invited(net, from, request),
            ("NOTIFY", _) if net.rng.percent(3) => 481,
            ("NOTIFY" | "MESSAGE", _) => 200,
            (_, None) => 481,
            ("CANCEL", Some(call)) => {
                if let Some(invite) = call.invitation.take() {
                    self.reply(net, from, &invite, 487, "");
                    self.calls.remove(&request.call);
                }
                200
            }
            ("BYE", _) => self.calls.remove(&request.call).map_or(481, |_| 200),
            // A system that has restarted takes a retransmission for a new request, and forwards it again.
            ("INVITE", _) if request.tag("To").is_none() => 482,
            ("INVITE", Some(call)) if call.is_reinviting => 491,
            ("INVITE", _) if net.rng.percent(5) => 488,
            _ => 200,
        };
        self.reply(net, from, request, status, "");
    }

    fn reply(&mut self, net: &mut Network, to: Addr, request: &Message, status: u16, headers: &str) {
        let call = self.calls.get(&request.call);
        let tag = call.map_or(0, |call| call.tag).to_string();
        let mut response =
            ClientMessage::response(&request.parsed(), Status::new(status).unwrap(), &tag).lines(headers);
        if let Some(call) = call.filter(|_| status == 200 && request.method() == "INVITE") {
            response = response.sdp(&media_at(call.media).sdp(""));
        }
        self.respond(net, to, self.with_contact(response));
    }

    fn invited(&mut self, net: &mut Network, from: Addr, invite: &Rc<Message>) {
        let media = self.new_media(net);
        let call = Call::received(net, from, invite, self.unique(), media);
        self.calls.insert(invite.call, call);
        let (status, headers, longest) = match net.rng.below(100) {
            ..45 => return self.decide(net, invite.call),
            45..50 => return drop(self.calls.remove(&invite.call)),
            50..55 => (180, "", 60_000),
            55..65 => (180, "Require: 100rel\r\nRSeq: 1\r\n", 1000),
            65..80 if self.access == Access::Foreign => (183, "P-Answer-State: Unconfirmed\r\n", 2000),
            _ => (180, "", 3000),
        };
        self.reply(net, from, invite, status, headers);
        self.later(net, 0..longest, Action::Decide(invite.call));
    }

    pub(super) fn decide(&mut self, net: &mut Network, key: u64) {
        let Some(call) = self.calls.get_mut(&key) else { return };
        let (Some(invite), hop) = (call.invitation.take(), call.hop) else { return };
        if net.rng.percent(15) {
            let status = net.rng.pick(&[480, 486, 503, 603]);
            self.reply(net, hop, &invite, status, "");
            self.calls.remove(&key);
        } else {
            // With Session-Expires, the radio promises refreshes that it never sends.
            let headers = net.rng.pick(&["", "Allow: UPDATE\r\n", "Session-Expires: 90;refresher=uas\r\n"]);
            self.reply(net, hop, &invite, 200, headers);
            self.established(net, key);
        }
    }
}
