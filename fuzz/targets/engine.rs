//! A script of what peers do to a server of two shards.
//!
//! Each step is a line of `@@`, a letter for the action and a digit, followed by its text:
//!
//! | Step | Does |
//! |---|---|
//! | `U`, `T` | The peer of that number sends the text by UDP or TCP. [`Peer::expand`] has its abbreviations. |
//! | `F`, `R` | The peer sends the text, in hexadecimal, to its floor control or RTP port |
//! | `B` | The last request to the peer turns out to be undeliverable |
//! | `N` | The names that the server has asked for turn out to be that peer's |
//! | `W` | 4 to the power of the digit milliseconds pass |
//! | `D` | The disk becomes healthy (0), stalled (1) or full (2) |
//! | `L`, `X` | The server reloads or restarts, with one of two configurations |

use muster::internal::base::Gauges;
use muster::internal::client::{ClientDialog, DigestChallenge, MCPTT_ACCEPT_CONTACT};
use muster::internal::sip::{Flow, Transport};

use super::written;
use crate::support::*;

const MAX_STEPS: usize = 64;
/// A client at an address that is not trusted.
const ROAMER: Radio = Radio { host: "198.51.100.4", ..MEDIC };
const GATEWAY: Radio = Radio { name: "gateway", host: "127.0.0.2", port: 5060 };
const PEERS: [Radio; 8] = [ENGINE, DISPATCH, LADDER, ROAMER, CHIEF, CORE, UNTRUSTED, GATEWAY];
const TALKGROUP: &str = "sip:channel@radio.example";

fn setup(changed: bool) -> Setup {
    let group = Group::of(if changed { &RADIOS[..2] } else { &RADIOS });
    let route = |domain: &str, prefix: &str, to: Radio| {
        format!(
            "[[route]]\ndomain = '{domain}'\nprefix = '{prefix}'\nnext_hop = 'udp:{}'\n\
             psi = 'sip:terminating@{domain}'\ncontrolling_psi = 'sip:controlling@{domain}'",
            to.addr()
        )
    };
    let part = |id| format!("<gi:constituent-MCPTT-group-ID>{id}</gi:constituent-MCPTT-group-ID>");
    let parts = part(GROUP) + &part("sip:far@partner.example");
    let parts = format!("<gi:constituent-MCPTT-group-IDs>{parts}</gi:constituent-MCPTT-group-IDs>");
    let gateway = format!("domain = 'radio.example'\nnext_hop = 'udp:{}'", GATEWAY.addr());
    let setup = Setup::without_routes(group.clone().requiring(DISPATCH))
        .group(group.clone().named("small").set("max-participant-count", 2).priority(ENGINE, 9))
        .group(group.clone().named("chat").set("invite-members", false))
        .group(Group::of(&[]).named("joint").set("temporary", parts))
        .group(group.clone().named("patched").listing(TALKGROUP))
        .group(group.named("phones").element("m:plain-phones", ""))
        .set("mcptt.affiliation", if changed { "'explicit'" } else { "'all-members'" })
        .set("floor.t4", "'5m'")
        .set("store.checkpoint", "'200ms'")
        .table(&format!("[[route]]\n{gateway}\n[[route.talkgroup]]\nid = '{TALKGROUP}'"))
        .accounts(&[MEDIC, CHIEF])
        .table(&route("partner.example", "", CORE));
    PEERS[..3].iter().fold(setup, |setup, &peer| setup.table(&route(DOMAIN, peer.name, peer)))
}

/// All that the server sends is well-formed, an untrusted peer alone makes it keep no state, and silence ends every
/// call.
pub fn check(input: &[u8]) -> bool {
    let script = String::from_utf8_lossy(input);
    let (mut world, mut peers) = (setup(false).start(), PEERS.map(Peer::new));
    let (mut was_of_use, mut only_untrusted_spoke) = (false, true);
    for (number, step) in script.split("@@").take(MAX_STEPS).enumerate() {
        let Some((&[action, digit, ..], text)) = step.split_once('\n').map(|(head, text)| (head.as_bytes(), text))
        else {
            continue;
        };
        let digit = usize::from(digit & 15);
        let peer = &mut peers[digit % PEERS.len()];
        only_untrusted_spoke &= peer.radio == UNTRUSTED || !matches!(action, b'U' | b'T');
        match action {
            b'U' | b'T' => {
                let transport = if action == b'U' { Transport::Udp } else { Transport::Tcp };
                let flow = Flow::new(peer.radio.addr(), transport, (action == b'T').into());
                world.send_bytes(flow, peer.expand(text, number).as_bytes());
            }
            b'F' => peer.send_packet(&mut world, peer.radio.floor().port(), 1, text),
            b'R' => peer.send_packet(&mut world, peer.radio.speech().port(), 0, text),
            b'B' => peer.request.iter().for_each(|request| world.bounce(request)),
            b'N' => _ = world.resolve(&[peer.radio], 60),
            b'W' => world.pass(4u64.pow(digit.min(11) as u32)),
            b'D' => world.disk = [Disk::Healthy, Disk::Stalled, Disk::Full][digit % 3],
            b'L' => world.reconfigure(&setup(digit % 2 == 1)),
            b'X' => world.restart(&setup(digit % 2 == 1)),
            _ => {}
        }
        if only_untrusted_spoke {
            assert_eq!(world.gauges(), Gauges::default());
        }
        for peer in &mut peers {
            for message in world.take(peer.radio) {
                was_of_use |= message.kind() == "200";
                peer.receive(message);
            }
        }
        world.take_all().iter().for_each(check_sent);
    }
    world.disk = Disk::Healthy;
    // The runtime answers every look-up, if only with nothing, and the engine relies on that.
    world.resolve(&[], 60);
    world.pass(2 * 24 * 3600 * 1000);
    world.take_all().iter().for_each(check_sent);
    // A sign-on or an affiliation may have years to run.
    assert_eq!(Gauges { timers: 0, ..world.gauges() }, Gauges::default());
    was_of_use
}

fn check_sent(message: &Sip) {
    assert_eq!(written(message.text.as_bytes()).body().len(), message.body().len(), "{message:?}");
}

/// What a peer remembers, so that a script can refer to the server's random tokens.
struct Peer {
    radio: Radio,
    request: Option<Sip>,
    invite: Option<Sip>,
    /// The last message that could make a dialog.
    dialog: Option<Sip>,
    nonce: String,
    speech_port: u16,
}

impl Peer {
    fn new(radio: Radio) -> Peer {
        Peer { radio, request: None, invite: None, dialog: None, nonce: String::new(), speech_port: FIRST_MEDIA_PORT }
    }

    fn receive(&mut self, message: Sip) {
        check_sent(&message);
        if let Some(nonce) = between(&message.text, "nonce=\"", "\"") {
            self.nonce = nonce.into();
        }
        let is_ours = |port: &u16| (FIRST_MEDIA_PORT..FIRST_MEDIA_PORT + 4 * PAIRS - 1).contains(port);
        self.speech_port = message.media_port("audio").filter(is_ours).unwrap_or(self.speech_port);
        let is_response = message.text.starts_with("SIP/2.0");
        let cseq = message.headers("CSeq").concat();
        if cseq.ends_with("INVITE") || cseq.ends_with("SUBSCRIBE") {
            self.dialog = Some(message.clone());
        }
        if message.kind() == "INVITE" {
            self.invite = Some(message.clone());
        }
        if !is_response && message.kind() != "ACK" {
            self.request = Some(message);
        }
    }

    fn send_packet(&self, world: &mut World, from: u16, offset: u16, text: &str) {
        let digits: Vec<u8> = text.chars().filter_map(|digit| digit.to_digit(16)).map(|digit| digit as u8).collect();
        let packet: Vec<u8> = digits.chunks_exact(2).map(|pair| pair[0] << 4 | pair[1]).collect();
        world.send_packet(self.radio.addr().with_port(from), self.speech_port + offset, &packet);
    }

    fn expand(&self, text: &str, step: usize) -> String {
        let mut pieces = text.split('$');
        let mut message = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let mut rest = piece.chars();
            let radio = self.radio;
            message += &match rest.next() {
                Some('N') => step.to_string(),
                Some('U') => radio.id(),
                Some('V') => format!("Via: SIP/2.0/UDP {};branch=z9hG4bK", radio.addr()),
                Some('C') => format!("Contact: <{}>", radio.contact()),
                Some('M') => lf(MCPTT_ACCEPT_CONTACT.trim_end()),
                Some('S') => radio.sdp(),
                Some('A') => self.credentials(&message, step),
                // The headers that answer the last request, or the last INVITE.
                Some('R') => echo(self.request.as_ref()),
                Some('I') => echo(self.invite.as_ref()),
                // The target, and the headers, of a request in the last dialog.
                Some('T') => self.target().unwrap_or(PSI).into(),
                Some('D') => self.dialog.as_ref().map(dialog_headers).unwrap_or_default(),
                _ => String::new(),
            };
            message += rest.as_str();
        }
        message.replace('\n', "\r\n")
    }

    fn target(&self) -> Option<&str> {
        between(self.dialog.as_ref()?.headers("Contact").first()?, "<", ">")
    }

    fn credentials(&self, message: &str, count: usize) -> String {
        let mut words = message.split(' ');
        let (method, uri) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let challenge =
            DigestChallenge { realm: DOMAIN.into(), nonce: self.nonce.clone(), ..DigestChallenge::default() };
        challenge.credentials((self.radio.name, "secret"), method, uri, count as u32)
    }
}

/// The headers that a response to the request copies from it.
fn echo(request: Option<&Sip>) -> String {
    let response = request.map(|request| request.response(200, "peer").text).unwrap_or_default();
    let headers = response.lines().skip(1).take_while(|line| !line.starts_with("Content-Length"));
    headers.collect::<Vec<_>>().join("\n")
}

/// The headers that put a request in the dialog that a message of the server's made.
fn dialog_headers(message: &Sip) -> String {
    let ClientDialog { routes, call_id, local, remote, .. } = match message.kind() {
        "INVITE" => ClientDialog::from_request(&message.parsed(), "peer"),
        _ => ClientDialog::from_response(&message.parsed()),
    };
    let routes: String = routes.iter().map(|route| format!("Route: {route}\n")).collect();
    format!("{routes}Call-ID: {call_id}\nFrom: {local}\nTo: {remote}")
}
