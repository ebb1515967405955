//! The keys of `[cluster]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use ureq::tls::PrivateKey;

use super::gms::{authorities, is_local, url};
use super::section::{TomlSection, Value};
use super::values;
use crate::cluster::{ClusterSettings, SecretText};
use crate::{engine, runtime};

pub fn cluster(
    root: &mut TomlSection<'_>,
    _engine: &engine::EngineSettings,
    runtime: &runtime::RuntimeSettings,
) -> Option<ClusterSettings> {
    let mut section = Some(root.section("cluster")).filter(TomlSection::is_present)?;
    let etcd = section.list("etcd", endpoint).unwrap_or_default();
    if etcd.is_empty() && section.all_valid("etcd", 0) {
        section.error("etcd", "needs at least one URL, such as \"http://127.0.0.1:2379\"");
    }
    let node = section.require("node", name);
    let own_address = runtime.listen.first().map_or(Ipv4Addr::LOCALHOST.into(), |(_, addr)| addr.ip());
    let settings = ClusterSettings {
        node: node.unwrap_or_default(),
        prefix: section.get("prefix", name).unwrap_or_else(|| "muster".into()),
        lease: section.get("lease", lease).unwrap_or(Duration::from_secs(2)),
        history: section.get("history", history).unwrap_or(Some(ClusterSettings::HISTORY)),
        link: section.get("link", values::socket_address(0)).unwrap_or(SocketAddr::new(own_address, 0)),
        link_advertise: section.get("link_advertise", values::socket_address(0)),
        authorities: section.path("ca").and_then(|path| authorities(&path).map_err(|it| section.error("ca", it)).ok()),
        identity: identity(&mut section),
        login: login(&mut section),
        etcd,
    };
    let is_authenticated = settings.identity.is_some() || settings.login.is_some();
    let is_exposed = |url: &&String| !(is_local(url) || (url.starts_with("https:") && is_authenticated));
    if let Some(url) = settings.etcd.iter().find(is_exposed) {
        let advice = "use https: with cluster.certificate or cluster.user";
        section
            .warn("etcd", format_args!("whoever can reach {url} can join the cluster and read its secrets; {advice}"));
    }
    Some(settings)
}

fn endpoint(value: &Value<'_>) -> Result<String, String> {
    let root = url(&values::text(value)?).filter(|root| root.matches('/').count() == 3);
    let root = root.ok_or("expected a URL such as http://127.0.0.1:2379, with no user or path")?;
    Ok(root.trim_end_matches('/').into())
}

fn name(value: &Value<'_>) -> Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    values::parsed(value, "a name of 1 to 63 letters, digits, hyphens, underscores and dots", |name| {
        ((1..=63).contains(&name.len()) && name.bytes().all(is_plain)).then(|| name.into())
    })
}

fn lease(value: &Value<'_>) -> Result<Duration, String> {
    let is_sound = |lease: &Duration| lease.subsec_nanos() == 0 && (1..=60).contains(&lease.as_secs());
    Some(values::duration(value)?).filter(is_sound).ok_or("must be whole seconds, from 1s to 60s".into())
}

fn history(value: &Value<'_>) -> Result<Option<Duration>, String> {
    let history = values::period_or("keep")(value)?;
    if history.is_some_and(|history| history.as_secs() == 0) { Err("must be at least 1s".into()) } else { Ok(history) }
}

/// Reports one of a pair of keys that is there without the other.
fn require_both(section: &TomlSection<'_>, [first, second]: [&str; 2]) {
    for (present, absent) in [(first, second), (second, first)] {
        if section.has(present) && !section.has(absent) {
            section.error(present, format_args!("needs cluster.{absent}"));
        }
    }
}

fn login(section: &mut TomlSection<'_>) -> Option<(String, SecretText)> {
    require_both(section, ["user", "password"]);
    section.get("user", values::text).zip(section.get("password", values::exact_text).map(SecretText))
}

fn identity(section: &mut TomlSection<'_>) -> Option<(Vec<CertificateDer<'static>>, SecretText)> {
    require_both(section, ["certificate", "key"]);
    let files =
        runtime::TlsFiles { identity: section.path("certificate").zip(section.path("key")), ..Default::default() };
    let (chain, key) = files.identity.as_ref()?;
    // Loading them checks that the key matches the certificate.
    runtime::Tls::load(&files).map_err(|(key, cause)| section.error(key, cause)).ok()?;
    let key = std::fs::read_to_string(key).ok().filter(|pem| PrivateKey::from_pem(pem.as_bytes()).is_ok());
    if key.is_none() {
        section.error("key", "expected one private key in PEM, with no password");
    }
    runtime::certificates(chain).ok().zip(key.map(SecretText))
}
