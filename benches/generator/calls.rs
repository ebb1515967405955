//! Both ends of a call: INVITE, 100, 180, 200, ACK, BYE and 200.

use std::fs::File;
use std::io::{self, Write};

use crate::drive::Scenario;
use crate::ledger::{self, Ledger, Outcome};
use crate::message::{self, Message};
use crate::network::{Network, Outbox, Path, Side, address_in_turn, source_address};
use crate::options::CallOptions;
use crate::throttle::{self, Throttle};
use crate::variety::{self, Body, Purpose, Text, Variety};

// The messages that the two ends get from the proxy.
const INVITE: u8 = 1;
const TRYING: u8 = 1 << 1;
const RINGING: u8 = 1 << 2;
const ANSWER: u8 = 1 << 3;
const ACK: u8 = 1 << 4;
const BYE: u8 = 1 << 5;
const BYE_ANSWER: u8 = 1 << 6;
/// A proxy need not send the 100, and one with several workers drops a 180 that the 200 has overtaken.
const NEEDED: u8 = INVITE | ANSWER | ACK | BYE | BYE_ANSWER;

const NO_BODY: &[u8] = b"Content-Length: 0\r\n\r\n";

/// What a caller writes about itself.
struct Caller {
    via: String,
    from: String,
    contact: String,
    /// The end of its Call-IDs.
    host: String,
}

pub struct Calls<'a> {
    options: &'a CallOptions,
    variety: Variety,
    bodies: Vec<Body>,
    callers: Vec<Caller>,
    callee_uris: Vec<String>,
    callee_contact: String,
    throttle: Throttle,
    recording: Option<File>,
}

impl<'a> Calls<'a> {
    pub fn new(options: &'a CallOptions, network: &dyn Network) -> io::Result<Calls<'a>> {
        let (transport, parameter) = if network.is_stream() { ("TCP", ";transport=tcp") } else { ("UDP", "") };
        let (port, callee_port, users) = (network.port(Side::Caller), network.port(Side::Callee), &options.users);
        let caller = |index| {
            let address = if options.sources == 0 { std::net::Ipv4Addr::LOCALHOST } else { source_address(index) };
            Caller {
                via: format!(" SIP/2.0\r\nVia: SIP/2.0/{transport} {address}:{port};branch=z9hG4bK"),
                from: format!("From: <sip:caller{index}@caller.example>;tag="),
                contact: format!("Contact: <sip:caller{index}@{address}:{port}{parameter}>\r\n"),
                host: format!("@{address}"),
            }
        };
        let callee_uri = |index| format!("sip:user{}@{}", users.first_user + index, users.domain);
        Ok(Calls {
            options,
            variety: Variety::new(),
            bodies: variety::bodies(),
            callers: (0..options.sources.max(1)).map(caller).collect(),
            callee_uris: (0..if users.users == 0 { 1000 } else { users.users }).map(callee_uri).collect(),
            callee_contact: format!("Contact: <sip:callee@127.0.0.1:{callee_port}{parameter}>\r\n"),
            throttle: Throttle::default(),
            recording: options.record.as_ref().map(File::create).transpose()?,
        })
    }

    fn caller(&self, number: u32) -> &Caller {
        &self.callers[number as usize % self.callers.len()]
    }

    fn callee_uri(&self, number: u32) -> &[u8] {
        self.callee_uris[number as usize % self.callee_uris.len()].as_bytes()
    }

    fn body(&self, number: u32, purpose: Purpose) -> &Body {
        &self.bodies[self.variety.choose(number, purpose, self.bodies.len())]
    }

    fn caller_path(&self, number: u32, peer: Option<u16>) -> Path {
        Path { side: Side::Caller, own_address: address_in_turn(number, self.options.sources), peer }
    }

    /// Writes what all the requests of a call share. `branch` tells its transactions apart.
    fn begin_request(&self, number: u32, method: &[u8], uri: &[u8], branch: Purpose, outbox: &mut Outbox) {
        let (caller, variety) = (self.caller(number), self.variety);
        let offer = if self.options.overload_control { throttle::OFFER } else { b"" };
        outbox.put(&[method, b" ", uri, caller.via.as_bytes(), &variety.token(number, branch), offer]);
        outbox.put(&[b"\r\nMax-Forwards: 70\r\n", caller.from.as_bytes(), &variety.token(number, Purpose::FromTag)]);
        outbox.put(&[b"\r\nCall-ID: ", &variety.call_id(number), caller.host.as_bytes(), b"\r\n"]);
    }

    /// Sends an ACK or a BYE in the dialog that `answer` made (RFC 3261 section 12.2.1.1).
    fn send_in_dialog(&self, number: u32, answer: &Message, branch: Purpose, outbox: &mut Outbox) {
        let (method, cseq): (&[u8], &[u8]) = match branch {
            Purpose::Bye => (b"BYE", b"\r\nCSeq: 2 BYE\r\n"),
            _ => (b"ACK", b"\r\nCSeq: 1 ACK\r\n"),
        };
        let target = message::between(answer.contact, b"<", b'>').unwrap_or_default();
        self.begin_request(number, method, target, branch, outbox);
        let routes = answer.record_routes.all();
        routes.iter().rev().for_each(|route| outbox.put(&[b"Route: ", route, b"\r\n"]));
        outbox.put(&[b"To: ", answer.to, cseq, NO_BODY]);
        let port = routes.last().filter(|_| !self.options.tcp).and_then(|route| message::after(route, b":"));
        outbox.send(self.caller_path(number, port.and_then(message::port)));
    }

    /// Checks a response. The error names what is wrong with it.
    fn check_response(&self, number: u32, kind: u8, response: &Message) -> Result<(), &'static str> {
        let branch = self.variety.token(number, if kind == BYE_ANSWER { Purpose::Bye } else { Purpose::Invite });
        let is_own = |via| message::after(via, b"z9hG4bK").is_some_and(|rest| rest.starts_with(&branch));
        let is_exact = !self.options.replayed;
        if response.vias.all().len() != 1 || is_exact && !is_own(response.vias.first()) {
            Err("a response with the wrong Via")
        } else if kind == ANSWER && (response.record_routes.all().is_empty() || response.contact.is_empty()) {
            Err("a 200 without Record-Route or Contact")
        } else if kind == ANSWER && is_exact && response.body != self.body(number, Purpose::Answer).sdp {
            Err("a changed answer")
        } else {
            Ok(())
        }
    }

    fn check_request(&self, number: u32, kind: u8, request: &Message) -> Result<(), &'static str> {
        if request.vias.all().len() != 2 || request.max_forwards != b"69" {
            Err("a request without the proxy's Via or Max-Forwards")
        } else if kind == INVITE && request.record_routes.all().is_empty() {
            Err("an INVITE without Record-Route")
        } else if kind == INVITE && !self.options.replayed && request.body != self.body(number, Purpose::Offer).sdp {
            Err("a changed offer")
        } else {
            Ok(())
        }
    }

    fn on_response(&mut self, number: u32, status: u16, response: &Message, ledger: &mut Ledger, outbox: &mut Outbox) {
        if self.options.overload_control {
            self.throttle.read(response.vias.first(), ledger.now);
        }
        let kind = match (status, response.method()) {
            (100, b"INVITE") => TRYING,
            (180, b"INVITE") => RINGING,
            (200, b"INVITE") => ANSWER,
            (200, b"BYE") => BYE_ANSWER,
            (..300, _) => return ledger.note("unexpected messages"),
            (_, method) => {
                if method == b"INVITE" {
                    // This ACK belongs to the INVITE's transaction (RFC 3261 section 17.1.1.3).
                    self.begin_request(number, b"ACK", self.callee_uri(number), Purpose::Invite, outbox);
                    outbox.put(&[b"To: ", response.to, b"\r\nCSeq: 1 ACK\r\n", NO_BODY]);
                    outbox.send(self.caller_path(number, None));
                }
                return ledger.end(number, ledger::rejection(status));
            }
        };
        if advance(number, kind, self.check_response(number, kind, response), ledger) && kind == ANSWER {
            ledger.answer(number);
            self.send_in_dialog(number, response, Purpose::Ack, outbox);
            self.send_in_dialog(number, response, Purpose::Bye, outbox);
        }
    }

    /// The callee keeps no state, so it also answers retransmissions and the requests that an earlier run left behind.
    fn on_request(&self, number: Option<u32>, path: Path, request: &Message, ledger: &mut Ledger, outbox: &mut Outbox) {
        let kind = match request.method() {
            b"INVITE" => INVITE,
            b"ACK" => ACK,
            b"BYE" => BYE,
            _ => 0,
        };
        if let Some(number) = number {
            advance(number, kind, self.check_request(number, kind, request), ledger);
        }
        let via = request.vias.first();
        let uses_via = !self.options.tcp && message::after(via, b";rport").is_none();
        let path = Path { peer: uses_via.then(|| message::port(via)).flatten().or(path.peer), ..path };
        if kind == INVITE {
            let number = number.unwrap_or(0);
            let (tag, body) = (self.variety.token(number, Purpose::ToTag), self.body(number, Purpose::Answer));
            begin_response(b"180 Ringing", request, Some(&tag), outbox);
            outbox.put(&[self.callee_contact.as_bytes(), NO_BODY]);
            outbox.send(path);
            begin_response(b"200 OK", request, Some(&tag), outbox);
            outbox.put(&[self.callee_contact.as_bytes(), &body.headers, &body.sdp]);
            outbox.send(path);
        } else if kind != ACK {
            begin_response(b"200 OK", request, None, outbox);
            outbox.put(&[NO_BODY]);
            outbox.send(path);
        }
    }
}

/// Notes one message of a call, which may end it. Returns whether the message was sound and new.
fn advance(number: u32, kind: u8, check: Result<(), &'static str>, ledger: &mut Ledger) -> bool {
    if let Err(fault) = check {
        ledger.end(number, Outcome::Failed(fault));
    }
    let Some(seen) = ledger.see(number, kind) else { return false };
    if seen & NEEDED == NEEDED {
        if seen & (TRYING | RINGING) != TRYING | RINGING {
            ledger.note("calls without a 100 or a 180");
        }
        ledger.end(number, Outcome::Completed);
    }
    true
}

fn begin_response(status: &[u8], request: &Message, tag: Option<&Text>, outbox: &mut Outbox) {
    outbox.put(&[b"SIP/2.0 ", status]);
    request.vias.all().iter().for_each(|via| outbox.put(&[b"\r\nVia: ", via]));
    request.record_routes.all().iter().for_each(|route| outbox.put(&[b"\r\nRecord-Route: ", route]));
    outbox.put(&[b"\r\nFrom: ", request.from, b"\r\nTo: ", request.to]);
    if let Some(tag) = tag {
        outbox.put(&[b";tag=", tag]);
    }
    outbox.put(&[b"\r\nCall-ID: ", request.call_id, b"\r\nCSeq: ", request.cseq, b"\r\n"]);
}

impl Scenario for Calls<'_> {
    fn start(&mut self, number: u32, ledger: &mut Ledger, outbox: &mut Outbox) {
        if self.throttle.withholds(self.variety.draw(number, Purpose::Throttle), ledger.now) {
            return ledger.end(number, Outcome::Withheld);
        }
        let (uri, body) = (self.callee_uri(number), self.body(number, Purpose::Offer));
        self.begin_request(number, b"INVITE", uri, Purpose::Invite, outbox);
        outbox.put(&[b"To: <", uri, b">\r\nCSeq: 1 INVITE\r\n", self.caller(number).contact.as_bytes()]);
        outbox.put(&[&body.headers, &body.sdp]);
        outbox.send(self.caller_path(number, None));
    }

    fn receive(&mut self, path: Path, message: &Message, ledger: &mut Ledger, outbox: &mut Outbox) {
        match (path.side, message.status, self.variety.number_of(message.call_id)) {
            (Side::Caller, Some(status), Some(number)) => self.on_response(number, status, message, ledger, outbox),
            (Side::Callee, None, number) => self.on_request(number, path, message, ledger, outbox),
            _ => ledger.note("unexpected messages"),
        }
    }

    fn record(&mut self, path: Path, message: &Message, bytes: &[u8]) {
        if let Some(file) = &mut self.recording
            && self.variety.number_of(message.call_id) == Some(0)
            && let Err(error) = writeln!(file, "{:?} {}", path.side, hex::encode(bytes))
        {
            eprintln!("the recording is incomplete: {error}");
        }
    }
}
