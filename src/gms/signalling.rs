//! The thread that joins the subscriber to its sockets and the clock.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::Sender;
use tracing::{info, warn};

use super::GmsSettings;
use super::bodies::DocumentStatus;
use super::subscriber::{SubscriberEvent, XcapDiffSubscriber};
use crate::base::Addr;
use crate::runtime::{Clock, ConnectionLimits, PortInput, PortLimits, PortSockets, PortStopper, SipPort};

/// Binds `gms.listen`. Also returns the address for Via and Contact.
pub fn bind(settings: &GmsSettings) -> io::Result<(PortSockets, PortStopper, Addr)> {
    let (sockets, stopper) = PortSockets::bind(settings.listen)?;
    let ip = match (settings.advertise, sockets.local.ip()) {
        (Some(advertised), _) => advertised,
        (None, wildcard) if wildcard.is_unspecified() => address_towards(wildcard, settings.next_hop)?,
        (None, local) => local,
    };
    let contact = Addr::new(ip, sockets.local.port());
    Ok((sockets, stopper, contact))
}

/// Our source address towards `remote`. Connecting a UDP socket consults the routing table, and sends nothing.
fn address_towards(wildcard: IpAddr, remote: Addr) -> io::Result<IpAddr> {
    let probe = UdpSocket::bind((wildcard, 0))?;
    probe.connect(SocketAddr::from(remote))?;
    Ok(probe.local_addr()?.ip())
}

fn limits() -> PortLimits {
    // A notifier's connection is quiet between refreshes, however far apart they are, and must stay open.
    let idle_timeout = Duration::from_secs(u32::MAX.into());
    let connections = ConnectionLimits { idle_timeout, ..ConnectionLimits::default() };
    PortLimits { connections, evict_beyond: 16, max_message_size: 1 << 20 }
}

pub fn run(
    settings: Arc<GmsSettings>,
    sockets: PortSockets,
    contact: Addr,
    seed: [u8; 32],
    clock: Clock,
    fetcher: &Sender<BTreeMap<usize, DocumentStatus>>,
) {
    let mut port = SipPort::new(sockets, limits(), clock);
    let mut subscriber = XcapDiffSubscriber::new(settings.clone(), contact, seed, clock.now());
    while !port.is_stopped() {
        for input in port.wait(subscriber.next_deadline()) {
            match input {
                PortInput::Message(bytes, flow) => subscriber.receive(clock.now(), &bytes, flow),
                PortInput::Undeliverable(bytes, cause) => subscriber.undeliverable(clock.now(), &bytes, &cause),
            }
        }
        subscriber.handle_timeout(clock.now());
        port.send(subscriber.take_messages().iter());
        for event in subscriber.take_events() {
            match event {
                SubscriberEvent::Subscribed(groups) => info!(groups, "gms: subscribed at {}", settings.uri),
                SubscriberEvent::Lost { cause, retry_in } => {
                    warn!("gms: no subscription at {}: {cause}; the next try is in {retry_in:.1?}", settings.uri);
                }
                SubscriberEvent::Unreadable(cause) => {
                    warn!("gms: cannot read a NOTIFY's body: {}; checking its groups by XCAP", cause.escape_debug());
                }
                SubscriberEvent::Notified(statuses) => _ = fetcher.send(statuses),
            }
        }
    }
    subscriber.unsubscribe(clock.now());
    port.send(subscriber.take_messages().iter());
}
