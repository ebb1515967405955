//! A radio's retransmissions (RFC 3261 section 17).

use std::rc::Rc;
use std::time::Duration;

use muster::internal::base::{Addr, Time};
use muster::internal::client::ClientMessage;
use muster::internal::sip::Transport;

use super::{Action, Radio};
use crate::message::{Message, hash};
use crate::network::{Event, Network, Packet, Payload};
use crate::plan::Faults;

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// How long a ringing INVITE is waited for, which is longer than any system lets a call ring.
const RINGING: Duration = Duration::from_secs(240);

pub struct Retransmission {
    message: Rc<Message>,
    to: Addr,
    /// `None` for an INVITE that has had a provisional response.
    interval: Option<Duration>,
    gives_up: Time,
}

/// What the final response to an INVITE and its ACK have in common.
fn ack_key(message: &Message) -> u64 {
    hash((message.call, message.cseq))
}

impl Radio {
    pub(super) fn send(&self, net: &mut Network, to: Addr, message: Rc<Message>) {
        net.send(Packet { from: self.addr, to, payload: Payload::Sip(message, Transport::Udp) });
    }

    pub(super) fn start(&mut self, net: &mut Network, to: Addr, request: Rc<Message>) {
        self.keep_sending(net, request.transaction(), to, request);
    }

    pub(super) fn respond(&mut self, net: &mut Network, to: Addr, response: Rc<Message>) {
        self.replies.insert(response.transaction(), Some(response.clone()));
        if response.method() == "INVITE" && response.status >= 200 {
            self.keep_sending(net, ack_key(&response), to, response);
        } else {
            self.send(net, to, response);
        }
    }

    fn keep_sending(&mut self, net: &mut Network, key: u64, to: Addr, message: Rc<Message>) {
        self.send(net, to, message.clone());
        self.retransmissions
            .insert(key, Retransmission { message, to, interval: Some(T1), gives_up: net.now + 64 * T1 });
        self.wait(net, T1, key);
    }

    fn wait(&self, net: &mut Network, wait: Duration, key: u64) {
        net.schedule(
            net.now + wait,
            Event::Radio { user: self.user, generation: self.generation, action: Action::Retransmit(key) },
        );
    }

    pub(super) fn retransmit(&mut self, net: &mut Network, key: u64) {
        let Some(Retransmission { message, to, interval, gives_up }) = self.retransmissions.get_mut(&key) else {
            return;
        };
        let (message, to) = (message.clone(), *to);
        if net.now >= *gives_up {
            let call = message.header("Call-ID");
            assert!(
                net.plan.faults != Faults::default(),
                "[{call}] with no fault, nobody answered {}",
                message.label()
            );
            self.retransmissions.remove(&key);
            return self.hang_up(net, message.call);
        }
        let Some(interval) = interval else {
            let wait = *gives_up - net.now;
            return self.wait(net, wait, key);
        };
        *interval =
            if message.is_request() && message.method() == "INVITE" { *interval * 2 } else { T2.min(*interval * 2) };
        let wait = (*interval).min(*gives_up - net.now);
        self.send(net, to, message);
        self.wait(net, wait, key);
    }

    /// Sends CANCEL even before a provisional response, so that it can overtake its INVITE.
    pub(super) fn cancel(&mut self, net: &mut Network, key: u64) {
        if let Some(Retransmission { message, to, .. }) = self.retransmissions.get(&key) {
            self.start(net, *to, Message::of(ClientMessage::cancel(&message.parsed())));
        }
    }

    pub(super) fn receive_request(&mut self, net: &mut Network, from: Addr, request: &Rc<Message>) {
        if request.method() == "ACK" {
            self.retransmissions.remove(&ack_key(request));
        } else if let Some(reply) = self.replies.get(&request.transaction()) {
            reply.iter().for_each(|reply| self.send(net, from, reply.clone()));
        } else {
            self.replies.insert(request.transaction(), None);
            self.serve(net, from, request);
        }
    }

    pub(super) fn receive_response(&mut self, net: &mut Network, from: Addr, response: &Message) {
        let (key, is_invite) = (response.transaction(), response.method() == "INVITE");
        if response.status < 200 {
            if let Some(pending) = self.retransmissions.get_mut(&key).filter(|_| is_invite) {
                (pending.interval, pending.gives_up) = (None, net.now + RINGING);
            }
            return;
        }
        let Some(Retransmission { message: request, .. }) = self.retransmissions.remove(&key) else {
            if let Some(Some(ack)) = self.replies.get(&key) {
                self.send(net, from, ack.clone());
            }
            return;
        };
        if is_invite {
            let ack = if response.is_success() {
                self.ack(net, from, &request, response)
            } else {
                Message::of(ClientMessage::ack_of_failure(&request.parsed(), &response.parsed()))
            };
            self.replies.insert(key, Some(ack.clone()));
            self.send(net, from, ack);
        }
        self.concluded(net, response);
    }
}
