//! SIP messages in HEP version 3, as Homer and sngrep take them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use super::HepCollector;
use crate::base::Addr;
use crate::report::Packet;
use crate::sip::Transport;

/// What fits in a datagram beside the other chunks. A longer message is cut.
const MAX_PAYLOAD: usize = 65_000;

#[derive(Clone, Copy)]
enum Chunk {
    Family = 1,
    Protocol = 2,
    SourceV4 = 3,
    DestinationV4 = 4,
    SourceV6 = 5,
    DestinationV6 = 6,
    SourcePort = 7,
    DestinationPort = 8,
    Seconds = 9,
    Microseconds = 10,
    PayloadType = 11,
    Agent = 12,
    Payload = 15,
}

pub struct HepSender {
    socket: UdpSocket,
    collector: HepCollector,
}

impl HepSender {
    pub fn open(collector: HepCollector) -> io::Result<HepSender> {
        let any = if collector.address.is_ipv4() {
            IpAddr::from(Ipv4Addr::UNSPECIFIED)
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        Ok(HepSender { socket: UdpSocket::bind((any, 0))?, collector })
    }

    pub fn send(&self, packet: &Packet) -> io::Result<()> {
        self.socket.send_to(&encode(packet, self.collector.agent), self.collector.address).map(drop)
    }
}

/// Older receivers expect the chunks in this order.
fn encode(Packet { at, from, to, transport, bytes, .. }: &Packet, agent: u32) -> Vec<u8> {
    const SIP: u8 = 1;
    let mut out = b"HEP3\0\0".to_vec();
    let mut put = |chunk: Chunk, value: &[u8]| {
        let (vendor, length) = (0, 6 + value.len() as u16);
        out.extend([vendor, chunk as u16, length].into_iter().flat_map(u16::to_be_bytes));
        out.extend(value);
    };
    // `Addr::encode` gives the IPv6 form, whose last four bytes are the IPv4 address.
    let (family, chunks, skipped) = if from.is_ipv4() && to.is_ipv4() {
        (libc::AF_INET, [Chunk::SourceV4, Chunk::DestinationV4], 12)
    } else {
        (libc::AF_INET6, [Chunk::SourceV6, Chunk::DestinationV6], 0)
    };
    let protocol = if *transport == Transport::Udp { libc::IPPROTO_UDP } else { libc::IPPROTO_TCP };
    put(Chunk::Family, &[family as u8]);
    put(Chunk::Protocol, &[protocol as u8]);
    put(Chunk::SourcePort, &from.port().to_be_bytes());
    put(Chunk::DestinationPort, &to.port().to_be_bytes());
    put(Chunk::Seconds, &(at.as_secs() as u32).to_be_bytes());
    put(Chunk::Microseconds, &((at.as_micros() % 1_000_000) as u32).to_be_bytes());
    put(Chunk::PayloadType, &[SIP]);
    put(Chunk::Agent, &agent.to_be_bytes());
    chunks.into_iter().zip([*from, *to].map(Addr::encode)).for_each(|(chunk, addr)| put(chunk, &addr[skipped..16]));
    put(Chunk::Payload, &bytes[..bytes.len().min(MAX_PAYLOAD)]);
    let length = out.len() as u16;
    out[4..6].copy_from_slice(&length.to_be_bytes());
    out
}
