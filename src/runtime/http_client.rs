//! What the clients of a group management server and of etcd have in common.

use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use ureq::Agent;
use ureq::config::ConfigBuilder;
use ureq::tls::{Certificate, ClientCert, RootCerts, TlsConfig};
use ureq::typestate::AgentScope;

/// With no `authorities`, the system's are read if some URL `is_secure`.
pub fn configure(
    authorities: Option<&[CertificateDer<'static>]>,
    is_secure: bool,
    identity: Option<ClientCert>,
) -> ConfigBuilder<AgentScope> {
    let authorities = match authorities {
        Some(configured) => configured.to_vec(),
        None if is_secure => rustls_native_certs::load_native_certs().certs,
        None => Vec::new(),
    };
    let roots: Vec<_> = authorities.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
    #[allow(deprecated, reason = "SRTP needs ring already; it lacks only post-quantum key exchange")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(RootCerts::new_with_certs(&roots))
        .client_cert(identity);
    // A redirect or a proxy would take the request, and its credentials, away from the configured server.
    Agent::config_builder()
        .max_redirects(0)
        .proxy(None)
        .http_status_as_error(false)
        .user_agent(concat!("muster/", env!("CARGO_PKG_VERSION")))
        .tls_config(tls.build())
}
