//! The keys about sockets, peers and routes.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::section::{TomlSection, Value};
use super::values::{self, boolean, choice, duration, number, period};
use crate::base::Addr;
use crate::directory::{Host, Keying, Locator, NextHop, Route, Routes, Talkgroup, Trust};
use crate::engine::{OverloadSettings, RateLimit};
use crate::runtime::{self, ConnectionLimits, Tls, TlsFiles};
use crate::sip::overload::Advertise;
use crate::sip::{Timing, Transport};

const MAX_LISTENERS: usize = 32;
const TRUST: [(&str, Trust); 3] =
    [("own", Trust::Own), ("partner", Trust::Partner), ("trusted-partner", Trust::TrustedPartner)];

pub fn runtime(root: &mut TomlSection<'_>, sip: &mut TomlSection<'_>, routes: &Routes) -> runtime::RuntimeSettings {
    let loopback = Addr::new(Ipv4Addr::LOCALHOST.into(), 5060);
    let mut listen = sip
        .list("listen", values::listener)
        .unwrap_or_else(|| vec![(Transport::Udp, loopback), (Transport::Tcp, loopback)]);
    if !sip.all_valid("listen", listen.len()) {
        listen.clear();
    } else if listen.is_empty() || listen.len() > MAX_LISTENERS {
        sip.error("listen", format_args!("needs from 1 to {MAX_LISTENERS} addresses"));
    }
    for (index, (transport, addr)) in listen.iter().enumerate().filter(|(_, (_, addr))| addr.port() != 0) {
        if listen[..index]
            .iter()
            .any(|(earlier, same)| same == addr && earlier.is_reliable() == transport.is_reliable())
        {
            sip.error("listen", format_args!("{addr} is listed twice"));
        }
    }
    let hops = || routes.all().iter().flat_map(|route| &route.next_hops).map(|hop| &hop.locator);
    for hop in hops().filter(|hop| !listen.is_empty() && !can_reach(&listen, hop)) {
        sip.error(
            "listen",
            format_args!("no listener has the transport and address family to reach the next hop {hop}"),
        );
    }
    let serves_tls = listen.iter().any(|(transport, _)| *transport == Transport::Tls);
    runtime::RuntimeSettings {
        advertise: sip.list("advertise", values::ip).unwrap_or_default(),
        first_shard_port: sip.get("first_shard_port", number(1..=65_000)),
        pin: sip.get("pin", boolean),
        socket_buffer: sip.get("socket_buffer", number(1 << 16..=1 << 29)).unwrap_or(8 << 20),
        gather: sip.get("gather", duration).unwrap_or_default(),
        media: None,
        connections: connections(root.section("connections")),
        tls: tls(root.section("tls"), serves_tls, hops().any(|hop| hop.transport == Some(Transport::Tls))),
        name_servers: root.section("dns").list("servers", values::socket_address(53)).unwrap_or_default(),
        listen,
    }
}

fn can_reach(listen: &[(Transport, Addr)], hop: &Locator) -> bool {
    let Host::Ip(ip) = hop.host else { return true };
    let needs_udp = !hop.transport.is_some_and(Transport::is_reliable);
    listen
        .iter()
        .any(|(transport, addr)| addr.is_ipv4() == ip.is_ipv4() && (!needs_udp || *transport == Transport::Udp))
}

pub fn trusted(sip: &mut TomlSection<'_>) -> Vec<IpNet> {
    let loopback = || {
        [IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8), IpNet::new_assert(Ipv6Addr::LOCALHOST.into(), 128)].into()
    };
    let trusted: Vec<IpNet> = sip.list("trusted", values::network).unwrap_or_else(loopback);
    if trusted.iter().any(|network| network.prefix_len() == 0) {
        sip.warn("trusted", "every address is trusted, so anyone can relay calls and assert any identity");
    }
    trusted
}

pub fn timing(sip: &mut TomlSection<'_>) -> Timing {
    let mut timing = Timing::default();
    sip.set("t1", period, &mut timing.t1);
    Timing { t2: timing.t2.max(timing.t1), ..timing }
}

fn connections(mut section: TomlSection<'_>) -> ConnectionLimits {
    let mut limits = ConnectionLimits::default();
    section.set("max", number(1..=4_000_000), &mut limits.max);
    section.set("max_per_source", number(1..=4_000_000), &mut limits.max_per_source);
    section.set("write_buffer", number(1 << 16..=1 << 30), &mut limits.write_buffer);
    section.set("idle_timeout", period, &mut limits.idle_timeout);
    section.set("stall_timeout", period, &mut limits.stall_timeout);
    section.set("connect_timeout", period, &mut limits.connect_timeout);
    limits
}

fn tls(mut section: TomlSection<'_>, serves: bool, connects: bool) -> Tls {
    let (certificate, key) = (section.path("certificate"), section.path("key"));
    let missing = [("certificate", &certificate), ("key", &key)].into_iter().filter(|(_, path)| path.is_none());
    for (name, _) in missing.filter(|_| serves || certificate.is_some() || key.is_some()) {
        section.error(name, "is missing; a tls: listener needs a certificate and its key");
    }
    let require_client_certificate = section.get("require_client_certificate", boolean).unwrap_or(false);
    let files = TlsFiles {
        identity: certificate.zip(key),
        ca: section.path("ca"),
        peer_ca: section.path("peer_ca"),
        require_client_certificate,
    };
    if require_client_certificate && files.peer_ca.is_none() {
        section.error("require_client_certificate", "needs tls.peer_ca");
    }
    let loaded = (section.is_present() || connects)
        .then(|| Tls::load(&files).map_err(|(key, cause)| section.error(key, cause)).ok());
    loaded.flatten().unwrap_or_default()
}

pub fn overload(mut section: TomlSection<'_>) -> (OverloadSettings, RateLimit) {
    let (mut overload, mut limit) = (OverloadSettings::default(), RateLimit::default());
    section.set("target_delay", period, &mut overload.target_delay);
    section.set("max_delay", duration, &mut overload.max_delay);
    let next_hops = [("trusted", Advertise::Trusted), ("all", Advertise::All), ("off", Advertise::Off)];
    section.set("advertise", choice(&next_hops), &mut overload.advertise);
    section.set("untrusted_rate", number(1..=1_000_000), &mut limit.per_second);
    section.set("untrusted_burst", number(1..=1_000_000), &mut limit.burst);
    (overload, limit)
}

pub fn routes(sections: Vec<TomlSection<'_>>) -> Routes {
    let mut routes = Routes::default();
    for mut section in sections {
        let next_hops = section.mixed_list("next_hop", plain_hop, weighted_hop);
        // A lone hop is tried whatever its health, so checking it would serve nothing.
        let check_interval = (next_hops.len() > 1).then_some(Duration::from_secs(5));
        let mut route = Route {
            domain: section.require("domain", domain).unwrap_or_default(),
            prefix: section.get("prefix", values::text).unwrap_or_default(),
            psi: section.get("psi", values::id),
            controlling_psi: section.get("controlling_psi", values::id),
            check_interval: section.get("check_interval", values::period_or("off")).unwrap_or(check_interval),
            failover_after: section.get("failover_after", period).unwrap_or(Duration::from_secs(2)),
            tls_name: section.get("tls_name", values::host),
            // A gateway speaks only for its radios, unless it is said to be trusted with more.
            trust: section.get("trust", choice(&TRUST)).unwrap_or(if section.has("talkgroup") {
                Trust::Partner
            } else {
                Trust::Own
            }),
            sources: section.list("sources", values::network).unwrap_or_default(),
            shared_groups: section.list("shared_groups", values::id).unwrap_or_default(),
            talkgroups: Vec::new(),
            next_hops,
        };
        route.talkgroups = section.sections("talkgroup").into_iter().filter_map(|own| talkgroup(own, &route)).collect();
        if !route.shared_groups.is_empty() && (!route.is_partner() || route.controlling_psi.is_none()) {
            section.error("shared_groups", "needs a route with a controlling_psi, whose trust is that of a partner");
        }
        if route.is_partner() || !route.talkgroups.is_empty() {
            settle_sources(&section, &mut route);
        }
        if route.psi.is_some() && !section.has("next_hop") {
            section.error("next_hop", "is missing; a route with a psi needs one");
        }
        if let Some(Err(cause)) = (!route.domain.is_empty()).then(|| routes.add(route)) {
            section.error("domain", cause);
        }
    }
    routes
}

/// A partner or a gateway is known by its address, which is that of its next hops unless `sources` says otherwise.
fn settle_sources(section: &TomlSection<'_>, route: &mut Route) {
    if route.domain.starts_with('*') {
        section.error("domain", "must be one host, since this route leads to a partner or a gateway");
    }
    if !section.has("next_hop") {
        section.error("next_hop", "is missing; a route to a partner or a gateway needs one");
    }
    if route.sources.is_empty() {
        for hop in &route.next_hops {
            match &hop.locator.host {
                Host::Ip(ip) => route.sources.push((*ip).into()),
                Host::Name(name) => {
                    section.error("sources", format_args!("is missing, and the next hop {name} is no address"))
                }
            }
        }
    }
    route.sources.sort_unstable();
    route.sources.dedup();
}

fn talkgroup(mut section: TomlSection<'_>, route: &Route) -> Option<Arc<Talkgroup>> {
    let mut keying = Keying::default();
    let (mut key, mut unkey) = keying.events?;
    section.set("key_event", number(0..=15), &mut key);
    section.set("unkey_event", number(0..=15), &mut unkey);
    if key == unkey {
        section.error("unkey_event", "must differ from key_event");
    }
    let by_events = section.get("keying", choice(&[("events", true), ("voice", false)])).unwrap_or(true);
    keying.events = by_events.then_some((key, unkey));
    keying.threshold = section.get("voice_threshold", number(-90..=-1i8)).map_or(keying.threshold, i8::unsigned_abs);
    section.set("voice_hang", period, &mut keying.hang);
    let (radios, priority) = (section.list("radios", values::id), section.get("priority", number(0..=255)));
    let id = section.require("id", values::id)?;
    if !id.uri().is_some_and(|uri| uri.host == route.domain.as_bytes() && uri.user.starts_with(route.prefix.as_bytes()))
    {
        section.error("id", "is not in this route's domain and prefix");
    }
    Some(Arc::new(Talkgroup { id, radios: radios.unwrap_or_default(), priority, keying }))
}

fn domain(value: &Value<'_>) -> Result<String, String> {
    let is_valid = |text: &str| text == "*" || values::is_host(text.strip_prefix("*.").unwrap_or(text));
    values::parsed(value, "a host, \"*.suffix\" or \"*\"", |text| is_valid(text).then(|| text.to_ascii_lowercase()))
}

fn hop_address(value: &Value<'_>) -> Result<Locator, String> {
    let locator = values::locator(value)?;
    let is_usable = locator.port != Some(0) && !matches!(locator.host, Host::Ip(ip) if !Addr::new(ip, 1).is_unicast());
    if is_usable { Ok(locator) } else { Err(format!("nothing can be sent to {locator}")) }
}

fn plain_hop(value: &Value<'_>) -> Result<NextHop, String> {
    hop_address(value).map(|locator| NextHop { locator, priority: 0, weight: 1 })
}

fn weighted_hop(mut section: TomlSection<'_>) -> Option<NextHop> {
    let (priority, weight) =
        (section.get("priority", number(0..=u16::MAX)), section.get("weight", number(0..=u16::MAX)));
    Some(NextHop {
        locator: section.require("address", hop_address)?,
        priority: priority.unwrap_or(0),
        weight: weight.unwrap_or(1),
    })
}
