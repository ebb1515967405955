//! The demo's radios, and a record of all that passes between them and the servers.

use std::collections::HashSet;
use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant, SystemTime};

use super::label;
use super::ladder::Ladder;
use super::systems::{PARTNER, PRIMARY, System, Systems};
use crate::admin::pcap::Capture;
use crate::cli::Outcome;
use crate::client::media::server_addresses;
use crate::client::{ClientDialog, ClientMedia, McpttClient, SpeechCodec};
use crate::mcptt::info::Indications;
use crate::media::floor::FloorMessageKind;
use crate::sip::{Message, Status};

const PATIENCE: Duration = Duration::from_secs(10);

/// A radio, and the server that it belongs to.
#[derive(Clone, Copy, PartialEq)]
pub struct Who {
    pub name: &'static str,
    pub system: System,
    lifeline: usize,
}

pub const ENGINE: Who = Who { name: "engine-1", system: PRIMARY, lifeline: 0 };
pub const DISPATCH: Who = Who { name: "dispatch", system: PRIMARY, lifeline: 2 };
pub const MEDIC: Who = Who { name: "medic-3", system: PRIMARY, lifeline: 3 };
pub const OFFICER: Who = Who { name: "officer-7", system: PARTNER, lifeline: 3 };

impl Who {
    pub fn id(self) -> String {
        format!("sip:{}@{}", self.name, self.system.domain)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Port {
    Sip,
    Speech,
    Floor,
}

struct Player {
    radio: McpttClient,
    /// In the order of [`Port`].
    sockets: [UdpSocket; 3],
    dialog: ClientDialog,
    /// The server's speech and floor control addresses.
    server_media: Option<(SocketAddr, SocketAddr)>,
    /// The last INVITE that it received, and the last BYE or CANCEL.
    invite: Vec<u8>,
    request: Vec<u8>,
    sequence: u16,
}

pub struct Stage {
    systems: Systems,
    players: Vec<(Who, Player)>,
    ladder: Ladder,
    scene_start: Instant,
    capture: Option<Capture<File>>,
    calls: usize,
    seen: HashSet<Vec<u8>>,
}

pub fn socket(ip: Ipv4Addr, port: u16) -> std::io::Result<UdpSocket> {
    let socket = UdpSocket::bind((ip, port))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

fn missed(name: &str, expected: &str, error: &std::io::Error) -> String {
    format!("{name} did not get \"{expected}\": {error}")
}

fn check(name: &str, label: &str, expected: &str) -> Outcome {
    if label.starts_with(expected) {
        Ok(())
    } else {
        Err(format!("{name} got \"{label}\" in place of \"{expected}\"").into())
    }
}

impl Player {
    fn new(who: Who, ssrc: u32) -> Outcome<Player> {
        let socket = |port| socket(Ipv4Addr::LOCALHOST, port);
        // With floor control on the port after speech, Wireshark knows it for RTCP.
        let pair = |_| {
            let speech = socket(0).ok()?;
            let port = Some(speech.local_addr().ok()?.port()).filter(|port| port % 2 == 0)?;
            Some((speech, socket(port + 1).ok()?))
        };
        let (speech, floor) = (0..1000).find_map(pair).ok_or("no pair of ports is free on loopback")?;
        let sip = socket(0)?;
        let media = ClientMedia::new(speech.local_addr()?, Some(floor.local_addr()?.port()), SpeechCodec::Pcmu, ssrc);
        let radio = McpttClient::new(&who.id(), sip.local_addr()?, ssrc, media);
        Ok(Player {
            radio,
            sockets: [sip, speech, floor],
            dialog: ClientDialog::default(),
            server_media: None,
            invite: Vec::new(),
            request: Vec::new(),
            sequence: 0,
        })
    }
}

impl Stage {
    pub fn new(capture: Option<Capture<File>>) -> Outcome<Stage> {
        let players = [ENGINE, DISPATCH, MEDIC, OFFICER].into_iter().zip(1000..);
        let players = players.map(|(who, ssrc)| Ok((who, Player::new(who, ssrc)?))).collect::<Outcome<Vec<_>>>()?;
        let radios: Vec<_> = players.iter().map(|(who, player)| (*who, player.radio.sip)).collect();
        Ok(Stage {
            systems: Systems::start(&radios)?,
            players,
            ladder: Ladder::new(Vec::new()),
            scene_start: Instant::now(),
            capture,
            calls: 0,
            seen: HashSet::new(),
        })
    }

    pub fn server_addr(&self) -> SocketAddr {
        self.systems.addr_of(PRIMARY)
    }

    /// `lifelines` are from left to right.
    pub fn begin_scene(&mut self, lifelines: &[&'static str]) {
        (self.scene_start, self.ladder) = (Instant::now(), Ladder::new(lifelines.into()));
    }

    pub fn ladder(&self) -> &Ladder {
        &self.ladder
    }

    fn player(&mut self, who: Who) -> &mut Player {
        let index = self.players.iter().position(|(known, _)| *known == who).unwrap_or(0);
        &mut self.players[index].1
    }

    /// Draws and captures one packet, and returns its label.
    fn record(
        &mut self,
        port: Port,
        (from, to): (usize, usize),
        ends: (SocketAddr, SocketAddr),
        bytes: &[u8],
    ) -> Outcome<String> {
        if let Some(capture) = &mut self.capture {
            capture.add(SystemTime::now(), ends.0.into(), ends.1.into(), bytes)?;
        }
        let at = self.scene_start.elapsed();
        let (label, warnings) = match port {
            Port::Sip => Message::parse(bytes).map(|message| (label::of_sip(&message), label::warnings(&message)))?,
            Port::Floor => (label::of_floor(bytes), Vec::new()),
            Port::Speech => ("speech".into(), Vec::new()),
        };
        if port == Port::Speech {
            self.ladder.stream(at, from, to, label.clone())
        } else {
            self.ladder.arrow(at, from, to, label.clone())
        }
        warnings.iter().for_each(|warning| self.ladder.note(at, to, &format!("Warning: {warning}")));
        Ok([vec![label], warnings].concat().join(" "))
    }

    fn send(&mut self, who: Who, port: Port, bytes: &[u8]) -> Outcome {
        let server = self.systems.addr_of(who.system);
        let player = self.player(who);
        let (speech, floor) = player.server_media.unwrap_or((server, server));
        let (socket, to) = (&player.sockets[port as usize], [server, speech, floor][port as usize]);
        socket.send_to(bytes, to)?;
        let from = socket.local_addr()?;
        self.record(port, (who.lifeline, who.system.lifeline), (from, to), bytes).map(drop)
    }

    /// Waits for a packet to `who`, or with `None` for one between the servers. Returns it with its source.
    fn next_packet(&mut self, who: Option<Who>, port: Port) -> std::io::Result<(Vec<u8>, SocketAddr)> {
        loop {
            let mut bytes = vec![0; 65_536];
            let (length, from) = match who {
                Some(who) => self.player(who).sockets[port as usize].recv_from(&mut bytes)?,
                None => self.systems.wire.recv_from(&mut bytes)?,
            };
            bytes.truncate(length);
            // Skip retransmissions: on a busy machine a server may send one before the script reads the original.
            if port != Port::Sip || self.seen.insert(bytes.clone()) {
                return Ok((bytes, from));
            }
        }
    }

    /// Fails unless the next packet's label, with any warnings, begins as expected.
    fn receive(&mut self, who: Who, port: Port, expected: &str) -> Outcome<Vec<u8>> {
        let (bytes, from) = self.next_packet(Some(who), port).map_err(|error| missed(who.name, expected, &error))?;
        let to = self.player(who).sockets[port as usize].local_addr()?;
        let label = self.record(port, (who.system.lifeline, who.lifeline), (from, to), &bytes)?;
        check(who.name, &label, expected).map(|()| bytes)
    }

    /// Waits for a SIP message from one server to the other, and lets it through.
    pub fn crosses(&mut self, expected: &str) -> Outcome {
        let (bytes, from) = self.next_packet(None, Port::Sip).map_err(|error| missed("a server", expected, &error))?;
        let (sender, receiver) = if from == self.server_addr() { (PRIMARY, PARTNER) } else { (PARTNER, PRIMARY) };
        let to = self.systems.addr_of(receiver);
        let label = self.record(Port::Sip, (sender.lifeline, receiver.lifeline), (from, to), &bytes)?;
        check("a server", &label, expected)?;
        self.systems.forward(&bytes, from, to)
    }

    pub fn calls(&mut self, who: Who, group: &str) -> Outcome {
        self.calls += 1;
        let (call_id, player) = (format!("demo-{}", self.calls), self.player(who));
        player.dialog = player.radio.dialog_to(&format!("sip:controlling@{}", who.system.domain), &call_id);
        self.invites(who, group, Indications::default())
    }

    pub fn invites(&mut self, who: Who, group: &str, indications: Indications) -> Outcome {
        let Player { radio, dialog, .. } = self.player(who);
        let invite = radio.group_invite(dialog, &format!("sip:{group}@{}", who.system.domain), indications);
        self.send(who, Port::Sip, &invite.to_bytes())
    }

    /// Waits for a SIP message.
    pub fn gets(&mut self, who: Who, expected: &str) -> Outcome {
        let bytes = self.receive(who, Port::Sip, expected)?;
        let (message, player) = (Message::parse(&bytes)?, self.player(who));
        player.server_media = server_addresses(&message).or(player.server_media);
        if expected == "INVITE" {
            player.dialog = ClientDialog::from_request(&message, &player.radio.tag);
        }
        match expected.split(' ').next() {
            Some("INVITE") => player.invite = bytes,
            Some("BYE" | "CANCEL") => player.request = bytes,
            Some("200" | "480") => player.dialog.receive_response(&message),
            _ => {}
        }
        Ok(())
    }

    /// Responds to the last INVITE that the radio received.
    pub fn answers(&mut self, who: Who, status: Status) -> Outcome {
        let player = self.player(who);
        let response = player.radio.response(&Message::parse(&player.invite)?, status);
        self.send(who, Port::Sip, &response.to_bytes())
    }

    /// Waits for a BYE or CANCEL, and gives it 200.
    pub fn obeys(&mut self, who: Who, method: &str) -> Outcome {
        self.gets(who, method)?;
        let player = self.player(who);
        let response = player.radio.response(&Message::parse(&player.request)?, Status::OK);
        self.send(who, Port::Sip, &response.to_bytes())
    }

    pub fn sends(&mut self, who: Who, method: &str) -> Outcome {
        let Player { radio, dialog, .. } = self.player(who);
        let request = radio.request(dialog, method);
        self.send(who, Port::Sip, &request.to_bytes())
    }

    pub fn presses(&mut self, who: Who, kind: FloorMessageKind, priority: u8) -> Outcome {
        let message = self.player(who).radio.media.floor_message(kind, priority);
        self.send(who, Port::Floor, &message)
    }

    /// Waits for a floor control message.
    pub fn hears(&mut self, who: Who, expected: &str) -> Outcome {
        self.receive(who, Port::Floor, expected).map(drop)
    }

    /// A fifth of a second of speech, which each listener must get unchanged.
    pub fn talks(&mut self, who: Who, listeners: &[Who]) -> Outcome {
        for _ in 0..10 {
            let player = self.player(who);
            player.sequence += 1;
            let packet = player.radio.media.speech_packet(player.sequence);
            self.send(who, Port::Speech, &packet)?;
            for &listener in listeners {
                (self.receive(listener, Port::Speech, "speech")? == packet)
                    .then_some(())
                    .ok_or("the speech was changed on its way")?;
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// Waits until a radio has something to read, and notes what the server did to cause it.
    pub fn waits_for(&mut self, who: Who, cause: &str) -> Outcome {
        self.player(who).sockets[Port::Sip as usize].peek_from(&mut [0; 1])?;
        self.notes(who.system, cause);
        Ok(())
    }

    pub fn notes(&mut self, system: System, text: &str) {
        self.ladder.note(self.scene_start.elapsed(), system.lifeline, text);
    }
}
