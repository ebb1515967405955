//! Certificates, and the names that servers must prove.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashMap;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};

use crate::base::Addr;
use crate::directory::{Host, Routes};
use crate::routing::Resolution;
use crate::sip::Transport;

/// PEM files.
#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    /// Our certificate chain and its key, for both directions.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// Authorities for the servers that we connect to. By default `peer_ca`, or else the system's.
    pub ca: Option<PathBuf>,
    /// Whoever holds a certificate from these authorities is a trusted peer.
    pub peer_ca: Option<PathBuf>,
    pub require_client_certificate: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Tls {
    server: Option<Arc<ServerConfig>>,
    client: Option<Arc<ClientConfig>>,
    servers_are_peers: bool,
}

/// All those in a PEM file, which must have at least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .map_err(|error| format!("{}: {error}", path.display()))?;
    if found.is_empty() { Err(format!("{} holds no PEM certificate", path.display())) } else { Ok(found) }
}

fn authorities(path: &Path) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    certificates(path)?
        .into_iter()
        .try_for_each(|certificate| roots.add(certificate))
        .map_err(|error| format!("{}: {error}", path.display()))?;
    Ok(Arc::new(roots))
}

impl Tls {
    /// The error names the field at fault, and the cause.
    pub fn load(files: &TlsFiles) -> Result<Tls, (&'static str, String)> {
        let text = |error: rustls::Error| ("key", format!("the certificate or its key cannot be used: {error}"));
        #[allow(deprecated, reason = "SRTP needs ring already; it lacks only post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let identity = files.identity.as_ref().map(|(chain, key)| {
            let key =
                PrivateKeyDer::from_pem_file(key).map_err(|error| ("key", format!("{}: {error}", key.display())))?;
            Ok((certificates(chain).map_err(|cause| ("certificate", cause))?, key))
        });
        let (identity, peers) = (
            identity.transpose()?,
            files.peer_ca.as_deref().map(authorities).transpose().map_err(|cause| ("peer_ca", cause))?,
        );
        let roots = files
            .ca
            .as_deref()
            .map(authorities)
            .transpose()
            .map_err(|cause| ("ca", cause))?
            .or(peers.clone())
            .unwrap_or_else(|| {
                let mut system = RootCertStore::empty();
                system.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                Arc::new(system)
            });
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(text)?
            .with_root_certificates(roots);
        let mut client = match &identity {
            Some((chain, key)) => client.with_client_auth_cert(chain.clone(), key.clone_key()).map_err(text)?,
            None => client.with_no_client_auth(),
        };
        // The session caches are behind locks, which shards must not share.
        client.resumption = rustls::client::Resumption::disabled();
        let verifier = match peers.map(|peers| WebPkiClientVerifier::builder_with_provider(peers, provider.clone())) {
            Some(builder) if files.require_client_certificate => builder.build(),
            Some(builder) => builder.allow_unauthenticated().build(),
            None => Ok(WebPkiClientVerifier::no_client_auth()),
        };
        let verifier = verifier.map_err(|error| ("peer_ca", error.to_string()))?;
        let server = identity.map(|(chain, key)| {
            let mut server = ServerConfig::builder_with_provider(provider)
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(verifier)
                .with_single_cert(chain, key)?;
            (server.session_storage, server.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
            Ok(Arc::new(server))
        });
        Ok(Tls {
            server: server.transpose().map_err(text)?,
            client: Some(Arc::new(client)),
            servers_are_peers: files.ca.is_none() && files.peer_ca.is_some(),
        })
    }

    pub(super) fn accept(&self) -> io::Result<rustls::Connection> {
        let config = self.server.clone().ok_or_else(|| io::Error::other("there is no certificate"))?;
        ServerConnection::new(config).map(Into::into).map_err(io::Error::other)
    }

    pub(super) fn connect(&self, name: ServerName<'static>) -> io::Result<rustls::Connection> {
        let config = self.client.clone().ok_or_else(|| io::Error::other("TLS is not configured"))?;
        ClientConnection::new(config, name).map(Into::into).map_err(io::Error::other)
    }

    /// Whether a server that verifies has thereby shown a peer's certificate.
    pub(super) fn servers_are_peers(&self) -> bool {
        self.servers_are_peers
    }
}

/// For each TLS address, the name that led to it (RFC 5922 section 7.3). With none, the certificate must name the address.
#[derive(Default)]
pub(super) struct ServerNames {
    /// From routes. A name that a request brings cannot replace these.
    configured: HashMap<Addr, ServerName<'static>>,
    learned: HashMap<Addr, ServerName<'static>>,
}

impl ServerNames {
    const MAX_LEARNED: usize = 50_000;

    pub fn of(routes: &Routes) -> ServerNames {
        let mut names = ServerNames::default();
        names.add_routes(routes);
        names
    }

    pub fn add_routes(&mut self, routes: &Routes) {
        for (route, hop) in routes.all().iter().flat_map(|route| route.next_hops.iter().map(move |hop| (route, hop))) {
            if let (Host::Ip(ip), Some(name)) =
                (&hop.locator.host, route.tls_name.clone().and_then(|name| name.try_into().ok()))
            {
                self.configured.insert(Addr::new(*ip, hop.locator.port.unwrap_or(Transport::Tls.default_port())), name);
            }
        }
    }

    pub fn learn(&mut self, resolution: &Resolution, routes: &Routes) {
        let Host::Name(host) = &resolution.locator.host else { return };
        let route =
            routes.all().iter().find(|route| route.next_hops.iter().any(|hop| hop.locator == resolution.locator));
        let Ok(name) =
            ServerName::try_from(route.and_then(|route| route.tls_name.clone()).unwrap_or_else(|| host.to_string()))
        else {
            return;
        };
        if self.learned.len() > ServerNames::MAX_LEARNED {
            self.learned.clear();
        }
        let addresses = resolution.endpoints.iter().filter(|endpoint| endpoint.transport == Transport::Tls);
        if route.is_some() { &mut self.configured } else { &mut self.learned }
            .extend(addresses.map(|endpoint| (endpoint.addr, name.clone())));
    }

    pub fn of_server(&self, addr: Addr) -> ServerName<'static> {
        self.configured.get(&addr).or(self.learned.get(&addr)).cloned().unwrap_or_else(|| addr.ip().into())
    }
}
