//! A running server, the one SIP peer that stands for all its radios, and calls with real media sockets.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use muster::internal::client::media::{floor_kind, server_addresses};
use muster::internal::media::floor::FloorMessageKind;
use muster::internal::sip::{Message, Method, Name, Status};
use muster::{Config, Server};
use socket2::SockRef;

use crate::common::documents;
use crate::common::radio::{self, Radio};

/// A run fails when a datagram takes longer.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

pub fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(READ_TIMEOUT)).unwrap();
    socket
}

pub fn addr(socket: &UdpSocket) -> SocketAddr {
    socket.local_addr().unwrap()
}

pub struct Testbed {
    _server: Server,
    _folder: tempfile::TempDir,
    /// Connected to the server.
    pub sip: UdpSocket,
}

pub struct Member {
    pub speech: UdpSocket,
    pub floor: UdpSocket,
}

pub struct Call {
    pub caller: Member,
    /// In the order in which they answered, which is that in which the server sends to them.
    pub listeners: Vec<Member>,
    /// The server's addresses for the caller.
    pub speech: SocketAddr,
    pub floor: SocketAddr,
}

impl Testbed {
    /// `timers` is the duration of both TNG1 and TNG2.
    pub fn start(shards: usize, groups: usize, members: usize, timers: Duration) -> Testbed {
        let (sip, folder) = (socket(), tempfile::tempdir().unwrap());
        SockRef::from(&sip).set_recv_buffer_size(4 << 20).unwrap();
        std::fs::create_dir(folder.path().join("groups")).unwrap();
        let groups = (0..groups).map(|group| documents::group(group, members, timers));
        for (name, text) in groups.chain([documents::configuration(shards, addr(&sip), timers)]) {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let server = Server::start(Config::load(folder.path().join("muster.toml")).unwrap()).unwrap();
        sip.connect(server.listeners()[0].strip_prefix("udp:").unwrap()).unwrap();
        Testbed { _server: server, _folder: folder, sip }
    }

    pub fn send(&self, message: &str) {
        self.sip.send(message.as_bytes()).unwrap();
    }

    /// Returns once every member is in the call.
    pub fn call(&self, group: usize, size: usize) -> Call {
        let mut members: Vec<_> = (0..size).map(|_| Member { speech: socket(), floor: socket() }).collect();
        let radio = |number: usize| {
            let Member { speech, floor } = &members[number];
            Radio { sip: addr(&self.sip), speech: addr(speech), floor: Some(addr(floor)) }
        };
        self.send(&radio(0).group_invite(group, group, false));
        // Members get their sockets in the order of their invitations. A retransmitted invitation gets the same ones.
        let (mut invited, mut acknowledged, mut media) = (Vec::new(), hashbrown::HashSet::new(), None);
        let mut buffer = [0; 4096];
        while media.is_none() || acknowledged.len() < size - 1 {
            let length = self.sip.recv(&mut buffer).expect("the set-up has stalled");
            let message = Message::parse(&buffer[..length]).unwrap();
            match radio::kind_of(&message) {
                (Method::Invite, None) => {
                    let invitee = radio::invitee(&message);
                    let place = invited.iter().position(|&known| known == invitee).unwrap_or(invited.len());
                    invited.extend((place == invited.len()).then_some(invitee));
                    self.send(&radio(place + 1).respond(&message, Status::OK));
                }
                (Method::Ack, None) => _ = acknowledged.insert(message.header(Name::CallId).map(<[u8]>::to_vec)),
                (Method::Invite, Some(Status::TRYING)) => {}
                (Method::Invite, Some(Status::OK)) => {
                    self.send(&radio::follow_up(&message, Method::Ack));
                    media = server_addresses(&message);
                }
                _ => panic!("unexpected: {}", message.as_bytes().escape_ascii()),
            }
        }
        let (speech, floor) = media.unwrap();
        Call { caller: members.remove(0), listeners: members, speech, floor }
    }
}

impl Member {
    /// Waits for a floor message of this kind, and skips others.
    pub fn wait_for(&self, kind: FloorMessageKind) {
        let mut buffer = [0; 256];
        loop {
            let length = self.floor.recv(&mut buffer).expect("no floor message");
            if floor_kind(&buffer[..length]) == Some(kind) {
                return;
            }
        }
    }

    /// The next speech packet must be this one.
    pub fn hear(&self, packet: &[u8]) {
        let mut buffer = [0; 256];
        let length = self.speech.recv(&mut buffer).expect("a speech packet was lost");
        assert_eq!(&buffer[..length], packet);
    }
}

impl Call {
    pub fn take_floor(&self) {
        self.caller.floor.send_to(&radio::floor_message(FloorMessageKind::Request), self.floor).unwrap();
        self.caller.wait_for(FloorMessageKind::Granted);
    }
}
