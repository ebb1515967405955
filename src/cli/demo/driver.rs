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

const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// A radio, and the server that it belongs to.
#[derive(Clone, Copy, PartialEq)]
pub struct RadioId {
    pub name: &'static str,
    pub system: System,
    lifeline: usize,
}

pub const ENGINE: RadioId = RadioId { name: "engine-1", system: PRIMARY, lifeline: 0 };
pub const DISPATCH: RadioId = RadioId { name: "dispatch", system: PRIMARY, lifeline: 2 };
pub const MEDIC: RadioId = RadioId { name: "medic-3", system: PRIMARY, lifeline: 3 };
pub const OFFICER: RadioId = RadioId { name: "officer-7", system: PARTNER, lifeline: 3 };

impl RadioId {
    pub fn id(self) -> String {
        format!("sip:{}@{}", self.name, self.system.domain)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Channel {
    Sip,
    Speech,
    Floor,
}

struct Radio {
    client: McpttClient,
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

pub struct Demo {
    systems: Systems,
    radios: Vec<(RadioId, Radio)>,
    ladder: Ladder,
    scene_start: Instant,
    capture: Option<Capture<File>>,
    calls: usize,
    seen: HashSet<Vec<u8>>,
}

pub fn socket(ip: Ipv4Addr, port: u16) -> std::io::Result<UdpSocket> {
    let socket = UdpSocket::bind((ip, port))?;
    socket.set_read_timeout(Some(READ_TIMEOUT))?;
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

impl Radio {
    fn new(who: RadioId, ssrc: u32) -> Outcome<Radio> {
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
        let client = McpttClient::new(&who.id(), sip.local_addr()?, ssrc, media);
        Ok(Radio {
            client,
            sockets: [sip, speech, floor],
            dialog: ClientDialog::default(),
            server_media: None,
            invite: Vec::new(),
            request: Vec::new(),
            sequence: 0,
        })
    }
}

impl Demo {
    pub fn new(capture: Option<Capture<File>>) -> Outcome<Demo> {
        let radios = [ENGINE, DISPATCH, MEDIC, OFFICER].into_iter().zip(1000..);
        let radios = radios.map(|(who, ssrc)| Ok((who, Radio::new(who, ssrc)?))).collect::<Outcome<Vec<_>>>()?;
        let addresses: Vec<_> = radios.iter().map(|(who, radio)| (*who, radio.client.sip)).collect();
        Ok(Demo {
            systems: Systems::start(&addresses)?,
            radios,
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

    fn radio(&mut self, who: RadioId) -> &mut Radio {
        let index = self.radios.iter().position(|(known, _)| *known == who).unwrap_or(0);
        &mut self.radios[index].1
    }

    /// Draws and captures one packet, and returns its label.
    fn record(
        &mut self,
        port: Channel,
        (from, to): (usize, usize),
        ends: (SocketAddr, SocketAddr),
        bytes: &[u8],
    ) -> Outcome<String> {
        if let Some(capture) = &mut self.capture {
            capture.add(SystemTime::now(), ends.0.into(), ends.1.into(), bytes)?;
        }
        let at = self.scene_start.elapsed();
        let (label, warnings) = match port {
            Channel::Sip => {
                Message::parse(bytes).map(|message| (label::of_sip(&message), label::warnings(&message)))?
            }
            Channel::Floor => (label::of_floor(bytes), Vec::new()),
            Channel::Speech => ("speech".into(), Vec::new()),
        };
        if port == Channel::Speech {
            self.ladder.stream(at, from, to, label.clone())
        } else {
            self.ladder.arrow(at, from, to, label.clone())
        }
        warnings.iter().for_each(|warning| self.ladder.note(at, to, &format!("Warning: {warning}")));
        Ok([vec![label], warnings].concat().join(" "))
    }

    fn send(&mut self, who: RadioId, port: Channel, bytes: &[u8]) -> Outcome {
        let server = self.systems.addr_of(who.system);
        let radio = self.radio(who);
        let (speech, floor) = radio.server_media.unwrap_or((server, server));
        let (socket, to) = (&radio.sockets[port as usize], [server, speech, floor][port as usize]);
        socket.send_to(bytes, to)?;
        let from = socket.local_addr()?;
        self.record(port, (who.lifeline, who.system.lifeline), (from, to), bytes).map(drop)
    }

    /// Waits for a packet to `who`, or with `None` for one between the servers. Returns it with its source.
    fn next_packet(&mut self, who: Option<RadioId>, port: Channel) -> std::io::Result<(Vec<u8>, SocketAddr)> {
        loop {
            let mut bytes = vec![0; 65_536];
            let (length, from) = match who {
                Some(who) => self.radio(who).sockets[port as usize].recv_from(&mut bytes)?,
                None => self.systems.relay.recv_from(&mut bytes)?,
            };
            bytes.truncate(length);
            // Skip retransmissions: on a busy machine a server may send one before the script reads the original.
            if port != Channel::Sip || self.seen.insert(bytes.clone()) {
                return Ok((bytes, from));
            }
        }
    }

    /// Fails unless the next packet's label, with any warnings, begins as expected.
    fn receive(&mut self, who: RadioId, port: Channel, expected: &str) -> Outcome<Vec<u8>> {
        let (bytes, from) = self.next_packet(Some(who), port).map_err(|error| missed(who.name, expected, &error))?;
        let to = self.radio(who).sockets[port as usize].local_addr()?;
        let label = self.record(port, (who.system.lifeline, who.lifeline), (from, to), &bytes)?;
        check(who.name, &label, expected).map(|()| bytes)
    }

    /// Waits for a SIP message from one server to the other, and lets it through.
    pub fn crosses(&mut self, expected: &str) -> Outcome {
        let (bytes, from) =
            self.next_packet(None, Channel::Sip).map_err(|error| missed("a server", expected, &error))?;
        let (sender, receiver) = if from == self.server_addr() { (PRIMARY, PARTNER) } else { (PARTNER, PRIMARY) };
        let to = self.systems.addr_of(receiver);
        let label = self.record(Channel::Sip, (sender.lifeline, receiver.lifeline), (from, to), &bytes)?;
        check("a server", &label, expected)?;
        self.systems.forward(&bytes, from, to)
    }

    pub fn calls(&mut self, who: RadioId, group: &str) -> Outcome {
        self.calls += 1;
        let (call_id, radio) = (format!("demo-{}", self.calls), self.radio(who));
        radio.dialog = radio.client.dialog_to(&format!("sip:controlling@{}", who.system.domain), &call_id);
        self.invites(who, group, Indications::default())
    }

    pub fn invites(&mut self, who: RadioId, group: &str, indications: Indications) -> Outcome {
        let Radio { client, dialog, .. } = self.radio(who);
        let invite = client.group_invite(dialog, &format!("sip:{group}@{}", who.system.domain), indications);
        self.send(who, Channel::Sip, &invite.to_bytes())
    }

    /// Waits for a SIP message.
    pub fn gets(&mut self, who: RadioId, expected: &str) -> Outcome {
        let bytes = self.receive(who, Channel::Sip, expected)?;
        let (message, radio) = (Message::parse(&bytes)?, self.radio(who));
        radio.server_media = server_addresses(&message).or(radio.server_media);
        if expected == "INVITE" {
            radio.dialog = ClientDialog::from_request(&message, &radio.client.tag);
        }
        match expected.split(' ').next() {
            Some("INVITE") => radio.invite = bytes,
            Some("BYE" | "CANCEL") => radio.request = bytes,
            Some("200" | "480") => radio.dialog.receive_response(&message),
            _ => {}
        }
        Ok(())
    }

    /// Responds to the last INVITE that the radio received.
    pub fn answers(&mut self, who: RadioId, status: Status) -> Outcome {
        let radio = self.radio(who);
        let response = radio.client.response(&Message::parse(&radio.invite)?, status);
        self.send(who, Channel::Sip, &response.to_bytes())
    }

    /// Waits for a BYE or CANCEL, and gives it 200.
    pub fn replies_ok(&mut self, who: RadioId, method: &str) -> Outcome {
        self.gets(who, method)?;
        let radio = self.radio(who);
        let response = radio.client.response(&Message::parse(&radio.request)?, Status::OK);
        self.send(who, Channel::Sip, &response.to_bytes())
    }

    pub fn sends(&mut self, who: RadioId, method: &str) -> Outcome {
        let Radio { client, dialog, .. } = self.radio(who);
        let request = client.request(dialog, method);
        self.send(who, Channel::Sip, &request.to_bytes())
    }

    pub fn presses(&mut self, who: RadioId, kind: FloorMessageKind, priority: u8) -> Outcome {
        let message = self.radio(who).client.media.floor_message(kind, priority);
        self.send(who, Channel::Floor, &message)
    }

    /// Waits for a floor control message.
    pub fn hears(&mut self, who: RadioId, expected: &str) -> Outcome {
        self.receive(who, Channel::Floor, expected).map(drop)
    }

    /// A fifth of a second of speech, which each listener must get unchanged.
    pub fn talks(&mut self, who: RadioId, listeners: &[RadioId]) -> Outcome {
        for _ in 0..10 {
            let radio = self.radio(who);
            radio.sequence += 1;
            let packet = radio.client.media.speech_packet(radio.sequence);
            self.send(who, Channel::Speech, &packet)?;
            for &listener in listeners {
                (self.receive(listener, Channel::Speech, "speech")? == packet)
                    .then_some(())
                    .ok_or("the speech was changed on its way")?;
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// Waits until a radio has something to read, and notes what the server did to cause it.
    pub fn waits_for(&mut self, who: RadioId, cause: &str) -> Outcome {
        self.radio(who).sockets[Channel::Sip as usize].peek_from(&mut [0; 1])?;
        self.notes(who.system, cause);
        Ok(())
    }

    pub fn notes(&mut self, system: System, text: &str) {
        self.ladder.note(self.scene_start.elapsed(), system.lifeline, text);
    }
}
