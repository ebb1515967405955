//! Opening every listening socket ahead, so that a fault shows at start and no call waits for one.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use mio::net::{TcpListener, UdpSocket};
use mio::unix::SourceFd;
use mio::{Interest, Registry};
use socket2::{Domain, Socket, Type};

use super::poll_source::PollSource;
use super::{MediaPorts, RuntimeSettings, StartError, sys};
use crate::base::Addr;
use crate::sip::{Listener, Listeners, Transport};

/// More pairs than this are of no use to a shard.
const MAX_PAIRS: usize = 2048;
/// How many pairs a shard takes when the kernel chooses them.
const CHOSEN_PAIRS: usize = 16;
const MEDIA_BUFFER: usize = 1 << 20;
/// Expedited forwarding (RFC 3246), in the traffic class byte.
const MEDIA_TRAFFIC_CLASS: u32 = 46 << 2;

pub enum SipSocket {
    Udp(UdpSocket),
    Stream(TcpListener),
}

/// One shard's sockets. `sip` is in the order of `listeners`, and `media` holds each pair in turn.
pub struct Sockets {
    pub sip: Vec<SipSocket>,
    pub listeners: Listeners,
    /// Other shards send by them too, to help with a very large call.
    pub media: Arc<[UdpSocket]>,
    pub media_pairs: Vec<Addr>,
}

pub struct Bound {
    pub sockets: Vec<Sockets>,
    pub listening: Vec<(Transport, Addr)>,
    pub own_media_ports: Vec<Addr>,
}

impl Sockets {
    pub fn register(&mut self, registry: &Registry) -> io::Result<()> {
        for (index, socket) in self.sip.iter_mut().enumerate() {
            let token = PollSource::Sip(index as u8).token();
            match socket {
                SipSocket::Udp(socket) => registry.register(socket, token, Interest::READABLE)?,
                SipSocket::Stream(listener) => registry.register(listener, token, Interest::READABLE)?,
            }
        }
        self.media.iter().enumerate().try_for_each(|(index, socket)| {
            registry.register(
                &mut SourceFd(&socket.as_raw_fd()),
                PollSource::Media(index as u16).token(),
                Interest::READABLE,
            )
        })
    }
}

pub fn bind(settings: &RuntimeSettings, shards: usize) -> Result<Bound, StartError> {
    let mut sip: Vec<(Vec<SipSocket>, Vec<Listener>)> = (0..shards).map(|_| Default::default()).collect();
    let (mut listening, mut aliases) = (Vec::new(), Vec::new());
    let cannot_listen =
        |transport: Transport, addr| StartError::of(format!("cannot listen on {}:{addr}", transport.name()));
    for &(transport, asked) in &settings.listen {
        // SO_REUSEPORT would let us share the port with another server, so a plain socket tries it first.
        let bound = open(transport, asked, false)
            .and_then(|probe| local_addr(&probe))
            .map_err(cannot_listen(transport, asked))?;
        listening.push((transport, bound));
        aliases.extend(addresses_of(bound));
        for (sockets, listeners) in &mut sip {
            sockets.push(sip_socket(transport, bound, true, settings).map_err(cannot_listen(transport, bound))?);
            listeners.push(Listener::new(transport, advertised(bound, &settings.advertise)));
        }
    }
    if let Some(first) = settings.first_shard_port {
        for (index, &(transport, shared)) in
            listening.iter().enumerate().filter(|(_, (transport, _))| *transport == Transport::Udp)
        {
            for ((sockets, listeners), port) in sip.iter_mut().zip(first..) {
                let own = shared.with_port(port);
                aliases.extend(addresses_of(own).chain([advertised(own, &settings.advertise)]));
                sockets.push(sip_socket(transport, own, false, settings).map_err(cannot_listen(transport, own))?);
                listeners[index].shard_port = Some(listeners.len() as u8);
                listeners.push(Listener::new(transport, advertised(own, &settings.advertise)));
            }
        }
    }
    let mut sockets: Vec<_> = sip
        .into_iter()
        .map(|(sip, listeners)| Sockets {
            sip,
            listeners: Listeners::new(listeners, &aliases),
            media: Arc::default(),
            media_pairs: Vec::new(),
        })
        .collect();
    let mut own_media_ports = aliases;
    if let Some(media) = &settings.media {
        own_media_ports.extend(
            bind_media(media, &mut sockets)
                .map_err(StartError::of(format!("cannot open media ports on {}", media.address)))?,
        );
    }
    Ok(Bound { sockets, listening, own_media_ports })
}

pub fn open(transport: Transport, addr: Addr, shared: bool) -> io::Result<Socket> {
    let addr = SocketAddr::from(addr);
    let socket = Socket::new(
        Domain::for_address(addr),
        if transport.is_reliable() { Type::STREAM } else { Type::DGRAM }.nonblocking(),
        None,
    )?;
    if addr.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(transport.is_reliable())?;
    socket.set_reuse_port(shared)?;
    socket.bind(&addr.into())?;
    Ok(socket)
}

pub fn local_addr(socket: &Socket) -> io::Result<Addr> {
    socket.local_addr()?.as_socket().map(Addr::from).ok_or_else(|| io::Error::other("not an IP socket"))
}

/// A privileged process may pass the system's ceiling. Any other gets as much as that allows.
fn set_buffers(socket: &Socket, bytes: usize) -> io::Result<()> {
    for (forced, plain) in [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)] {
        let set = |name| sys::set_socket_option(socket, libc::SOL_SOCKET, name, bytes as libc::c_int);
        set(forced).or_else(|_| set(plain))?;
    }
    Ok(())
}

fn sip_socket(transport: Transport, addr: Addr, shared: bool, settings: &RuntimeSettings) -> io::Result<SipSocket> {
    let socket = open(transport, addr, shared)?;
    if transport.is_reliable() {
        socket.listen(4096)?;
        return Ok(SipSocket::Stream(TcpListener::from_std(socket.into())));
    }
    set_buffers(&socket, settings.socket_buffer)?;
    // Overload control needs to know how long each datagram waited, and whether any were lost.
    sys::set_socket_option(&socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1)?;
    sys::set_socket_option(&socket, libc::SOL_SOCKET, libc::SO_RXQ_OVFL, 1)?;
    Ok(SipSocket::Udp(UdpSocket::from_std(socket.into())))
}

fn interfaces(like: Addr) -> impl Iterator<Item = Addr> {
    let all = if_addrs::get_if_addrs().unwrap_or_default().into_iter().filter(|interface| !interface.is_link_local());
    all.map(move |interface| Addr::new(interface.ip(), like.port()))
        .filter(move |addr| addr.is_ipv4() == like.is_ipv4())
}

/// Every address at which a socket is reached.
fn addresses_of(bound: Addr) -> impl Iterator<Item = Addr> {
    std::iter::once(bound).chain(bound.ip().is_unspecified().then(|| interfaces(bound)).into_iter().flatten())
}

/// The address to give peers for a socket: the configured one of its family, or else the one that it is bound to. For a
/// wildcard, that is the first interface address that other hosts can reach.
pub fn advertised(bound: Addr, configured: &[IpAddr]) -> Addr {
    let configured =
        configured.iter().map(|&ip| Addr::new(ip, bound.port())).find(|addr| addr.is_ipv4() == bound.is_ipv4());
    let discovered =
        || bound.ip().is_unspecified().then(|| interfaces(bound).min_by_key(|addr| addr.ip().is_loopback()))?;
    configured.or_else(discovered).unwrap_or(bound)
}

fn media_socket(addr: Addr) -> io::Result<Socket> {
    let socket = open(Transport::Udp, addr, false)?;
    set_buffers(&socket, MEDIA_BUFFER)?;
    if addr.is_ipv4() { socket.set_tos_v4(MEDIA_TRAFFIC_CLASS) } else { socket.set_tclass_v6(MEDIA_TRAFFIC_CLASS) }?;
    Ok(socket)
}

/// `None` if either port is taken, or the kernel chose an odd one.
fn media_pair(addr: Addr) -> io::Result<Option<(Addr, [Socket; 2])>> {
    let pair = media_socket(addr).and_then(|speech| {
        let bound = local_addr(&speech)?;
        (bound.port() % 2 == 0)
            .then(|| Ok((bound, [speech, media_socket(bound.with_port(bound.port() + 1))?])))
            .transpose()
    });
    pair.or_else(|error| if error.kind() == io::ErrorKind::AddrInUse { Ok(None) } else { Err(error) })
}

/// Gives the free pairs to the shards in turn. Returns every address of every port.
fn bind_media(media: &MediaPorts, shards: &mut [Sockets]) -> io::Result<Vec<Addr>> {
    let (ports, wanted): (Vec<u16>, _) = match &media.ports {
        Some(range) => {
            (range.clone().filter(|port| port % 2 == 0 && port < range.end()).collect(), MAX_PAIRS * shards.len())
        }
        None => (vec![0; 64 * CHOSEN_PAIRS * shards.len()], CHOSEN_PAIRS * shards.len()),
    };
    let any_port = Addr::new(media.address, 0);
    let public = advertised(any_port, media.advertise.as_slice());
    let hosts: Vec<Addr> = addresses_of(any_port).chain([public]).collect();
    let (mut own, mut count) = (Vec::new(), 0);
    let mut sockets_by_shard: Vec<Vec<UdpSocket>> = shards.iter().map(|_| Vec::new()).collect();
    for pair in ports.into_iter().filter_map(|port| media_pair(any_port.with_port(port)).transpose()).take(wanted) {
        let (bound, sockets) = pair?;
        let shard = count % shards.len();
        sockets_by_shard[shard].extend(sockets.map(|socket| UdpSocket::from_std(socket.into())));
        shards[shard].media_pairs.push(public.with_port(bound.port()));
        own.extend(hosts.iter().flat_map(|host| [host.with_port(bound.port()), host.with_port(bound.port() + 1)]));
        count += 1;
    }
    if count < shards.len() {
        return Err(io::Error::other(format!(
            "each of {} shards needs a free pair of ports, and media.ports has {count}",
            shards.len()
        )));
    }
    shards.iter_mut().zip(sockets_by_shard).for_each(|(shard, sockets)| shard.media = sockets.into());
    Ok(own)
}
