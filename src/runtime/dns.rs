//! Locating SIP servers (RFC 3263 section 4), on a thread of its own.

use std::io;
use std::net::SocketAddr;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use hickory_resolver::config::{ConnectionConfig, LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use hickory_resolver::{Resolver, TokioResolver};
use tokio::sync::mpsc;

use super::Shards;
use crate::base::Addr;
use crate::directory::{Host, Locator};
use crate::routing::{Resolution, ResolvedAddress};
use crate::sip::Transport;

/// For all the queries of one name together.
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_SRV_TARGETS: usize = 16;
/// In our order of preference where there is no NAPTR record.
const SERVICES: [(Transport, &str, &str); 3] = [
    (Transport::Udp, "SIP+D2U", "_sip._udp"),
    (Transport::Tcp, "SIP+D2T", "_sip._tcp"),
    (Transport::Tls, "SIPS+D2T", "_sips._tcp"),
];

/// The shards' queue to the DNS thread. Their caches bound how many names are in it. `None` stops the thread.
#[derive(Clone)]
pub struct Lookups(mpsc::UnboundedSender<Option<(usize, Locator)>>);

impl Lookups {
    pub fn request(&self, shard: usize, locator: Locator) {
        // It fails only while the server is stopping.
        let _ = self.0.send(Some((shard, locator)));
    }
}

pub struct Dns {
    lookups: Lookups,
    thread: Option<JoinHandle<()>>,
}

impl Dns {
    pub fn start(name_servers: Vec<SocketAddr>, shards: Shards) -> io::Result<Dns> {
        let (sender, mut requests) = mpsc::unbounded_channel::<Option<(usize, Locator)>>();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let serve = async move {
            // Built on first use: many servers never look up a name.
            let mut resolver = None;
            while let Some(Some((shard, locator))) = requests.recv().await {
                let (resolver, shards) =
                    (resolver.get_or_insert_with(|| build_resolver(&name_servers)).clone(), shards.clone());
                tokio::spawn(async move {
                    let resolution = resolve(resolver, locator).await;
                    shards.post(shard, move |shard| shard.resolved(resolution));
                });
            }
        };
        let thread = std::thread::Builder::new().name("dns".into()).spawn(move || runtime.block_on(serve))?;
        Ok(Dns { lookups: Lookups(sender), thread: Some(thread) })
    }

    pub fn lookups(&self) -> Lookups {
        self.lookups.clone()
    }
}

impl Drop for Dns {
    fn drop(&mut self) {
        let _ = self.lookups.0.send(None);
        self.thread.take().map(JoinHandle::join);
    }
}

fn build_resolver(name_servers: &[SocketAddr]) -> Option<TokioResolver> {
    let name_server = |addr: &SocketAddr| {
        let mut connections = vec![ConnectionConfig::udp(), ConnectionConfig::tcp()];
        connections.iter_mut().for_each(|connection| connection.port = addr.port());
        NameServerConfig::new(addr.ip(), true, connections)
    };
    // With no usable system configuration, the hosts file still serves.
    let mut builder = name_servers.is_empty().then(Resolver::builder_tokio).and_then(Result::ok).unwrap_or_else(|| {
        Resolver::builder_with_config(
            ResolverConfig::from_parts(None, Vec::new(), name_servers.iter().map(name_server).collect()),
            TokioRuntimeProvider::default(),
        )
    });
    let options = builder.options_mut();
    (options.ip_strategy, options.timeout) = (LookupIpStrategy::Ipv4AndIpv6, Duration::from_secs(1));
    builder.build().inspect_err(|error| tracing::error!(%error, "DNS cannot be used")).ok()
}

async fn resolve(resolver: Option<TokioResolver>, locator: Locator) -> Resolution {
    let (mut endpoints, mut ttl) = (Vec::new(), Duration::ZERO);
    if let (Some(resolver), Host::Name(name)) = (resolver, &locator.host) {
        let mut search = Search { resolver, valid_until: Instant::now() + Duration::from_secs(86_400) };
        endpoints = tokio::time::timeout(TIMEOUT, search.locate(name, &locator)).await.unwrap_or_default();
        ttl = search.valid_until.saturating_duration_since(Instant::now());
    }
    Resolution { locator, endpoints, ttl }
}

struct Search {
    resolver: TokioResolver,
    /// The earliest expiry of the records used.
    valid_until: Instant,
}

impl Search {
    async fn locate(&mut self, name: &str, locator: &Locator) -> Vec<ResolvedAddress> {
        let mut transport = locator.transport.unwrap_or(Transport::Udp);
        // A port rules out NAPTR and SRV, and a transport rules out NAPTR.
        if locator.port.is_none() {
            let mut services = if locator.transport.is_none() { self.naptr(name).await } else { Vec::new() };
            if let Some(&(preferred, _)) = services.first() {
                transport = preferred;
            } else {
                let wanted =
                    SERVICES.iter().filter(|(offered, ..)| locator.transport.is_none_or(|named| named == *offered));
                services.extend(wanted.map(|(transport, _, prefix)| (*transport, format!("{prefix}.{name}"))));
            }
            let mut has_srv = false;
            for (transport, service) in services {
                match self.srv(transport, &service).await {
                    Some(endpoints) if !endpoints.is_empty() => return endpoints,
                    found => has_srv |= found.is_some(),
                }
            }
            if has_srv {
                return Vec::new();
            }
        }
        self.addresses(name, transport, locator.port.unwrap_or(transport.default_port()), (0, 1)).await
    }

    async fn records(&mut self, name: &str, kind: RecordType) -> Vec<RData> {
        let Ok(lookup) = self.resolver.lookup(name, kind).await else { return Vec::new() };
        self.valid_until = self.valid_until.min(lookup.valid_until());
        lookup.answers().iter().map(|record| record.data.clone()).collect()
    }

    /// The SRV names of the services that we support, the best first.
    async fn naptr(&mut self, name: &str) -> Vec<(Transport, String)> {
        let service = |record| {
            let RData::NAPTR(naptr) = record else { return None };
            let (transport, ..) =
                SERVICES.iter().find(|(_, service, _)| naptr.services.eq_ignore_ascii_case(service.as_bytes()))?;
            naptr
                .flags
                .eq_ignore_ascii_case(b"s")
                .then(|| ((naptr.order, naptr.preference), *transport, naptr.replacement.to_ascii()))
        };
        let mut services: Vec<_> =
            self.records(name, RecordType::NAPTR).await.into_iter().filter_map(service).collect();
        services.sort();
        services.into_iter().map(|(_, transport, name)| (transport, name)).collect()
    }

    /// `None` if there is no SRV record. A target of "." says that there is no such service.
    async fn srv(&mut self, transport: Transport, service: &str) -> Option<Vec<ResolvedAddress>> {
        let records = self.records(service, RecordType::SRV).await.into_iter();
        let mut targets: Vec<_> =
            records.filter_map(|record| if let RData::SRV(srv) = record { Some(srv) } else { None }).collect();
        targets.sort_by_key(|srv| srv.priority);
        let mut endpoints = Vec::new();
        for srv in targets.iter().filter(|srv| !srv.target.is_root()).take(MAX_SRV_TARGETS) {
            endpoints
                .extend(self.addresses(&srv.target.to_ascii(), transport, srv.port, (srv.priority, srv.weight)).await);
        }
        (!targets.is_empty()).then_some(endpoints)
    }

    async fn addresses(
        &mut self,
        host: &str,
        transport: Transport,
        port: u16,
        (priority, weight): (u16, u16),
    ) -> Vec<ResolvedAddress> {
        let Ok(lookup) = self.resolver.lookup_ip(host).await else { return Vec::new() };
        self.valid_until = self.valid_until.min(lookup.valid_until());
        lookup.iter().map(|ip| ResolvedAddress { transport, addr: Addr::new(ip, port), priority, weight }).collect()
    }
}
