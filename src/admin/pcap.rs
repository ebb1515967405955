//! Capture files that Wireshark opens. Each message is written as one UDP datagram in raw IP.

use std::io::{self, Write};
use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use crate::base::Addr;

/// What fits in a datagram. A longer message is cut.
const MAX_PAYLOAD: usize = 65_000;

pub struct Capture<W: Write>(PcapWriter<W>);

impl<W: Write> Capture<W> {
    pub fn new(out: W) -> io::Result<Capture<W>> {
        let header = PcapHeader { datalink: pcap_file::DataLink::RAW, ..PcapHeader::default() };
        PcapWriter::with_header(out, header).map(Capture).map_err(io::Error::other)
    }

    pub fn add(&mut self, at: SystemTime, from: Addr, to: Addr, payload: &[u8]) -> io::Result<()> {
        let as_v6 = |addr: Addr| std::array::from_fn(|index| addr.encode()[index]);
        let ip = match (from.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
            _ => PacketBuilder::ipv6(as_v6(from), as_v6(to), 64),
        };
        let mut packet = Vec::new();
        ip.udp(from.port(), to.port())
            .write(&mut packet, &payload[..payload.len().min(MAX_PAYLOAD)])
            .map_err(io::Error::other)?;
        let packet = PcapPacket::new(at.duration_since(UNIX_EPOCH).unwrap_or_default(), packet.len() as u32, &packet);
        self.0.write_packet(&packet).map(drop).map_err(io::Error::other)
    }
}
