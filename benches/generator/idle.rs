//! Clients that each open a TLS connection from an address of their own, register on it, and then stay idle.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddrV4, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::Fallible;
use crate::message::{self, Message};
use crate::network::{Outbox, Path, Side, source_address};
use crate::options::IdleOptions;
use crate::registration::Register;
use crate::sys;
use crate::variety::Variety;

const TIMEOUT: Duration = Duration::from_secs(5);
const MOST_TIME: Duration = Duration::from_secs(300);

type Client = StreamOwned<ClientConnection, TcpStream>;

pub fn hold(options: &IdleOptions) -> Fallible<()> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(&options.ca)?)?;
    #[allow(deprecated, reason = "the provider that Muster is built with")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider);
    let config =
        Arc::new(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth());
    let (start, variety, mut clients) = (Instant::now(), Variety::new(), Vec::new());
    for number in 0..options.users.users {
        if start.elapsed() > MOST_TIME {
            return Err(format!("only {number} clients registered in {MOST_TIME:?}").into());
        }
        let client = connect(options, &config, variety, number);
        clients.push(client.map_err(|error| format!("client {number}: {error}"))?);
    }
    let (seconds, cpu) = (start.elapsed().as_secs_f64(), sys::cpu_time().as_secs_f64());
    println!("{}", json!({"completed": clients.len(), "seconds": seconds, "cpu_seconds": cpu}));
    std::thread::sleep(Duration::from_secs_f64(options.hold));
    for client in &mut clients {
        client.sock.set_nonblocking(true)?;
        if !client.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            return Err("the server did not leave a connection idle and open".into());
        }
    }
    Ok(())
}

fn connect(options: &IdleOptions, config: &Arc<ClientConfig>, variety: Variety, number: u32) -> Fallible<Client> {
    let own_address = source_address(options.users.first_user + number);
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddrV4::new(own_address, 0).into())?;
    socket.connect_timeout(&options.server.into(), TIMEOUT)?;
    let stream = TcpStream::from(socket);
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let (path, port) = (Path { side: Side::Caller, own_address, peer: None }, stream.local_addr()?.port());
    let name = ServerName::from(*options.server.ip());
    let mut client = StreamOwned::new(ClientConnection::new(config.clone(), name)?, stream);
    let register = Register { users: &options.users, variety, number, transport: "TLS", path, port };
    let challenge = exchange(&mut client, &register, None, 401)?;
    exchange(&mut client, &register, Some(&challenge), 200)?;
    Ok(client)
}

/// Sends one REGISTER, and returns the challenge in its response, if any.
fn exchange(client: &mut Client, register: &Register, challenge: Option<&[u8]>, expected: u16) -> Fallible<Vec<u8>> {
    let mut outbox = Outbox::default();
    register.write(challenge, &mut outbox);
    outbox.messages().try_for_each(|(_, bytes)| client.write_all(bytes))?;
    let (mut buffer, mut length) = ([0; 4096], 0);
    loop {
        match client.read(&mut buffer[length..])? {
            0 => return Err("the response did not come whole".into()),
            more => length += more,
        }
        let Some((first, _)) = message::split_first(&buffer[..length]) else { continue };
        return match Message::parse(first) {
            Some(response) if response.status == Some(expected) => Ok(response.challenge.to_vec()),
            _ => Err(format!("expected {expected}, but got:\n{}", String::from_utf8_lossy(first)).into()),
        };
    }
}
