//! The keys about the group management server.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::time::Duration;

use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use ureq::http::Uri;

use super::section::{TomlSection, Value};
use super::values::{self, period, seconds};
use crate::base::{Addr, text};
use crate::directory::{Host, Locator};
use crate::gms::{Bearer, GmsSettings};
use crate::sip::Transport;
use crate::{engine, runtime};

/// Where TS 24.481 puts the documents that are addressed by group ID.
const GROUP_PATH: &str = "org.openmobilealliance.groups/global/byGroupID/";

pub fn gms(
    mut section: TomlSection<'_>,
    engine: &engine::EngineSettings,
    runtime: &runtime::RuntimeSettings,
) -> Option<GmsSettings> {
    if !section.is_present() {
        return None;
    }
    let next_hop = section.require("next_hop", next_hop);
    let listen = section.get("listen", values::socket_address(0)).map(Addr::from);
    let uri = section.require("uri", values::id);
    let identity = section.get("identity", values::id);
    let expires = section.get("expires", seconds).unwrap_or(600);
    let xcap_root = section.require("xcap_root", xcap_root);
    let group_path = section.get("group_path", group_path).unwrap_or_else(|| GROUP_PATH.into());
    let mut groups = section.list("groups", values::id).unwrap_or_default();
    if groups.is_empty() && section.all_valid("groups", 0) {
        section.error("groups", "needs at least one group ID");
    }
    groups.sort();
    groups.dedup();
    let token = section.get("token", token);
    let authorities =
        section.path("ca").and_then(|path| authorities(&path).map_err(|cause| section.error("ca", cause)).ok());
    let fetch_timeout = section.get("fetch_timeout", period).unwrap_or(Duration::from_secs(10));
    let max_retry_interval = section.get("max_retry_interval", period).unwrap_or(Duration::from_secs(60));
    let cache = section.path("cache").unwrap_or_else(|| section.resolve("state/groups"));

    let Some(mcptt) = &engine.mcptt else {
        section.error("groups", "are of no use without an [mcptt] section");
        return None;
    };
    let ((transport, next_hop), xcap_root) = (next_hop?, xcap_root?);
    if token.is_some() && is_exposed(&xcap_root) {
        section.warn("token", "crosses the network in the clear; use an https: xcap_root");
    }
    let listen = listen.unwrap_or_else(|| Addr::new(own_address(runtime, next_hop), 0));
    if listen.is_ipv4() != next_hop.is_ipv4() {
        section.error("listen", "is not of the same address family as next_hop");
    }
    Some(GmsSettings {
        next_hop,
        transport,
        listen,
        advertise: runtime.advertise.iter().copied().find(|ip| ip.is_ipv4() == next_hop.is_ipv4()),
        timing: engine.timing,
        uri: uri?,
        identity: identity.unwrap_or_else(|| mcptt.controlling_psi.clone()),
        expires,
        xcap_root,
        group_path,
        groups,
        token,
        authorities,
        fetch_timeout,
        max_retry_interval,
        cache,
    })
}

fn next_hop(value: &Value<'_>) -> Result<(Option<Transport>, Addr), String> {
    match values::locator(value)? {
        Locator { transport: Some(Transport::Tls), .. } => Err("must be udp: or tcp:".into()),
        Locator { host: Host::Name(name), .. } => Err(format!("\"{name}\" is not an IP address")),
        Locator { transport, host: Host::Ip(ip), port } => {
            let addr = Addr::new(ip, port.unwrap_or(Transport::Udp.default_port()));
            if addr.is_unicast() { Ok((transport, addr)) } else { Err(format!("{addr} is not one host's port")) }
        }
    }
}

/// The default for `gms.listen`: loopback for a loopback next hop, else a SIP listener's address of the same family,
/// else the wildcard.
fn own_address(runtime: &runtime::RuntimeSettings, next_hop: Addr) -> IpAddr {
    let any = if next_hop.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    if next_hop.ip().is_loopback() {
        return if next_hop.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() };
    }
    let mut listening = runtime.listen.iter().map(|(_, addr)| addr.ip());
    listening.find(|ip| ip.is_ipv4() == next_hop.is_ipv4() && !ip.is_loopback()).unwrap_or(any)
}

/// The error never quotes the value, which may hold a password.
fn xcap_root(value: &Value<'_>) -> Result<String, String> {
    url(&values::text(value)?).ok_or_else(|| {
        "expected a URL such as https://gms.example.org/xcap-root, with no user, query or fragment".into()
    })
}

/// Checks an HTTP or HTTPS URL that has no user, query or fragment, and returns it with a slash at its end.
pub fn url(written: &str) -> Option<String> {
    written.parse::<Uri>().ok().filter(|_| !written.contains(['?', '#'])).and_then(|uri| {
        let scheme = uri.scheme_str().filter(|scheme| matches!(*scheme, "http" | "https"))?;
        let authority = uri.authority().filter(|authority| {
            let port = authority.port_u16().map(|port| format!(":{port}")).unwrap_or_default();
            !authority.host().is_empty() && authority.as_str() == format!("{}{port}", authority.host())
        })?;
        Some(format!("{scheme}://{authority}{}/", uri.path().trim_end_matches('/')))
    })
}

pub fn is_local(url: &str) -> bool {
    let is_here = |host: &str| host == "localhost" || text::ip(host.as_bytes()).is_some_and(|ip| ip.is_loopback());
    url.parse::<Uri>().is_ok_and(|uri| uri.host().is_some_and(is_here))
}

fn is_exposed(root: &str) -> bool {
    root.starts_with("http:") && !is_local(root)
}

fn group_path(value: &Value<'_>) -> Result<String, String> {
    let is_segment = |segment: &str| {
        !matches!(segment, "" | "." | "..")
            && segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:@+".contains(&byte))
    };
    values::parsed(value, &format!("a path below the root, such as \"{GROUP_PATH}\""), |path| {
        Some(path.trim_matches('/')).filter(|path| path.split('/').all(is_segment)).map(|path| format!("{path}/"))
    })
}

/// The error never quotes the value, which is a secret.
fn token(value: &Value<'_>) -> Result<Bearer, String> {
    let token = values::text(value)?;
    let is_sound = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    is_sound.then_some(Bearer(token)).ok_or_else(|| "expected the token alone, in ASCII with no spaces".into())
}

pub fn authorities(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = runtime::certificates(path)?;
    match RootCertStore::empty().add_parsable_certificates(found.iter().cloned()) {
        (_, 0) => Ok(found),
        _ => Err(format!("{} holds a certificate that cannot be read", path.display())),
    }
}
