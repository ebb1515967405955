//! The keys about the API, the records and the log.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use tracing::Level;

use super::section::{TomlSection, Value};
use super::values::{self, boolean, choice, number};
use crate::admin::{ApiToken, HepCollector, HttpSettings, LogSettings, RecordSettings};
use crate::runtime::certificates;

const PORT: u16 = 8080;
const HEP_PORT: u16 = 9060;
/// A shorter token that the network can reach gets a warning.
const SOUND_TOKEN: usize = 16;

pub fn admin(mut section: TomlSection<'_>) -> Option<HttpSettings> {
    let listen = section.get("listen", values::socket_address(PORT));
    let (certificate, key) = (section.path("certificate"), section.path("key"));
    for (name, other) in [("certificate", "key"), ("key", "certificate")] {
        if section.has(other) && !section.has(name) {
            section.error(name, "is missing; HTTPS needs a certificate and its key");
        }
    }
    let identity = certificate.as_deref().zip(key.as_deref());
    let tls =
        identity.and_then(|(chain, key)| https(chain, key).map_err(|(key, cause)| section.error(key, cause)).ok());
    let agent = section.get("hep_id", number(0..=u32::MAX)).unwrap_or(2001);
    let settings = HttpSettings {
        listen: listen.unwrap_or(SocketAddr::new(Ipv4Addr::LOCALHOST.into(), PORT)),
        token: section.get("token", token),
        read_token: section.get("read_token", token),
        hep: section.get("hep", values::socket_address(HEP_PORT)).map(|address| HepCollector { address, agent }),
        certificate,
        tls,
    };
    review(&settings, &section);
    section.is_present().then_some(settings)
}

/// The error names the key at fault, and the cause.
fn https(chain: &Path, key: &Path) -> Result<Arc<ServerConfig>, (&'static str, String)> {
    let chain = certificates(chain).map_err(|cause| ("certificate", cause))?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(|error| ("key", format!("{}: {error}", key.display())))?;
    #[allow(deprecated, reason = "the provider that SIP's TLS uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    config.map(Arc::new).map_err(|error| ("key", format!("the certificate or its key cannot be used: {error}")))
}

fn review(settings: &HttpSettings, section: &TomlSection<'_>) {
    if settings.token.as_ref().zip(settings.read_token.as_ref()).is_some_and(|(a, b)| a.as_str() == b.as_str()) {
        section.error("read_token", "is the same as admin.token, so its holders could write");
    }
    if settings.listen.ip().to_canonical().is_loopback() {
        return;
    }
    if !section.has("token") && !section.has("read_token") {
        section.error("listen", format_args!("{} is beyond loopback, so it needs admin.token", settings.listen));
    } else if !section.has("certificate") {
        section.warn("listen", "is beyond loopback and there is no certificate, so tokens travel in clear");
    }
    for (key, token) in [("token", &settings.token), ("read_token", &settings.read_token)] {
        if token.as_ref().is_some_and(|token| token.as_str().len() < SOUND_TOKEN) {
            section.warn(key, format_args!("is shorter than {SOUND_TOKEN} characters, and could be guessed"));
        }
    }
}

/// The error never quotes the value, which is a secret.
fn token(value: &Value<'_>) -> Result<ApiToken, String> {
    let text = values::text(value)?;
    if (1..=1024).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic()) {
        Ok(ApiToken(text))
    } else {
        Err("expected from 1 to 1024 ASCII letters, digits and signs, with no spaces".into())
    }
}

pub fn records(mut section: TomlSection<'_>, default_folder: Option<PathBuf>) -> RecordSettings {
    let (calls, proxied) = (section.get("calls", boolean).unwrap_or(true), section.get("proxied", boolean));
    if proxied == Some(true) && !calls {
        section.error("proxied", "needs records.calls");
    }
    RecordSettings {
        calls,
        proxied: proxied.unwrap_or(false),
        folder: section.path("path").or(default_folder),
        file_size: section.get("file_size", number(1 << 12..=1 << 40)).unwrap_or(64 << 20),
        files: section.get("files", number(2..=10_000)).unwrap_or(10),
    }
}

pub fn log(mut section: TomlSection<'_>) -> LogSettings {
    let levels = [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)];
    LogSettings {
        json: section.get("format", choice(&[("text", false), ("json", true)])).unwrap_or(false),
        level: section.get("level", choice(&levels)).unwrap_or(Level::INFO),
    }
}
