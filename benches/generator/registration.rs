//! Registration with digest authentication (RFC 3261 sections 10 and 22).

use md5::{Digest, Md5};

use crate::drive::Scenario;
use crate::ledger::{self, Ledger, Outcome};
use crate::message::{self, Message};
use crate::network::{Network, Outbox, Path, Side, address_in_turn};
use crate::options::Users;
use crate::variety::{Purpose, Text, Variety};

const CHALLENGE: u8 = 1;

/// The MD5 of `parts` with colons between them, in hexadecimal.
fn digest(parts: &[&[u8]]) -> [u8; 32] {
    let mut hash = Md5::new();
    for (index, part) in parts.iter().enumerate() {
        hash.update(&b":"[..index.min(1)]);
        hash.update(part);
    }
    let mut text = [0; 32];
    hex::encode_to_slice(hash.finalize(), &mut text).expect("an MD5 has 16 bytes");
    text
}

/// One REGISTER. A user keeps its Call-ID and counts its CSeq up, as a phone does.
pub struct Register<'a> {
    pub users: &'a Users,
    pub variety: Variety,
    /// The users take turns, so this gives both the user and how often it has registered.
    pub number: u32,
    pub transport: &'static str,
    pub path: Path,
    pub port: u16,
}

impl Register<'_> {
    /// `challenge` is the value of WWW-Authenticate, if one has come.
    pub fn write(&self, challenge: Option<&[u8]>, outbox: &mut Outbox) {
        let Register { users, variety, number, .. } = *self;
        let (user, turn, domain) = (number % users.users, number / users.users, users.domain.as_bytes());
        let name = Text::of(format_args!("user{}", users.first_user + user));
        let address = Text::of(format_args!("{}:{}", self.path.own_address, self.port));
        let cseq = Text::of(format_args!("{}", 2 * turn + 1 + u32::from(challenge.is_some())));
        let branch = variety.token(number, if challenge.is_some() { Purpose::Credentials } else { Purpose::Register });
        let transport = self.transport.as_bytes();
        outbox.put(&[b"REGISTER sip:", domain, b" SIP/2.0\r\nVia: SIP/2.0/", transport, b" ", &address]);
        outbox.put(&[b";branch=z9hG4bK", &branch, b"\r\nMax-Forwards: 70\r\nFrom: <sip:", &name, b"@", domain]);
        outbox.put(&[b">;tag=", &variety.token(user, Purpose::FromTag), b"\r\nTo: <sip:", &name, b"@", domain]);
        outbox.put(&[b">\r\nCall-ID: ", &variety.call_id(user), b"@127.0.0.1\r\nCSeq: ", &cseq, b" REGISTER\r\n"]);
        outbox.put(&[b"Contact: <sip:", &name, b"@", &address, b";transport=", transport, b">\r\nExpires: 3600\r\n"]);
        if let Some(challenge) = challenge {
            let nonce = message::between(challenge, b"nonce=\"", b'"').unwrap_or_default();
            let secret = digest(&[&name, domain, users.password.as_bytes()]);
            let request = digest(&[b"REGISTER", b"sip", domain]);
            let response = digest(&[&secret, nonce, b"00000001", &branch, b"auth", &request]);
            outbox.put(&[b"Authorization: Digest username=\"", &name, b"\", realm=\"", domain, b"\", nonce=\"", nonce]);
            outbox.put(&[b"\", uri=\"sip:", domain, b"\", response=\"", &response, b"\", algorithm=MD5, cnonce=\""]);
            outbox.put(&[&branch, b"\", qop=auth, nc=00000001\r\n"]);
        }
        outbox.put(&[b"Content-Length: 0\r\n\r\n"]);
        outbox.send(self.path);
    }
}

pub struct Registrations<'a> {
    users: &'a Users,
    variety: Variety,
    side: Side,
    sources: u32,
    port: u16,
}

impl<'a> Registrations<'a> {
    pub fn new(users: &'a Users, side: Side, sources: u32, network: &dyn Network) -> Registrations<'a> {
        Registrations { users, variety: Variety::new(), side, sources, port: network.port(side) }
    }

    fn register(&self, number: u32) -> Register<'a> {
        let own_address = address_in_turn(number % self.users.users, self.sources);
        let path = Path { side: self.side, own_address, peer: None };
        Register { users: self.users, variety: self.variety, number, transport: "UDP", path, port: self.port }
    }

    /// The attempt that a response belongs to, and whether its request had credentials.
    fn attempt_of(&self, response: &Message) -> Option<(u32, bool)> {
        let sent_before = u32::try_from(message::number(response.cseq)?).ok()?.checked_sub(1)?;
        let user = self.variety.number_of(response.call_id)?;
        Some(((sent_before / 2).checked_mul(self.users.users)?.checked_add(user)?, sent_before % 2 == 1))
    }
}

impl Scenario for Registrations<'_> {
    fn start(&mut self, number: u32, _: &mut Ledger, outbox: &mut Outbox) {
        self.register(number).write(None, outbox);
    }

    fn receive(&mut self, _: Path, message: &Message, ledger: &mut Ledger, outbox: &mut Outbox) {
        let (Some(status), Some((number, had_credentials))) = (message.status, self.attempt_of(message)) else {
            return ledger.note("unexpected messages");
        };
        match status {
            ..200 => {}
            401 if !had_credentials => {
                if ledger.see(number, CHALLENGE).is_some() {
                    self.register(number).write(Some(message.challenge), outbox);
                }
            }
            200 if !had_credentials => ledger.end(number, Outcome::Failed("no challenge")),
            200 if message.contact.is_empty() => ledger.end(number, Outcome::Failed("a 200 without Contact")),
            200 => {
                ledger.answer(number);
                ledger.end(number, Outcome::Completed);
            }
            _ => ledger.end(number, ledger::rejection(status)),
        }
    }
}
