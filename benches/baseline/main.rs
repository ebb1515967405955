//! The baseline: the least that the kernel lets a server spend on a call. `tuning/run compare` builds and runs it.
//!
//! It takes the messages that Muster takes, and for each sends what Muster sent in one recorded call, with only the
//! Call-ID changed. It keeps no state, sets no timer and checks nothing. It uses no crate, so `rustc` alone builds it.

mod script;
mod sys;

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};

use self::script::{CALLEE, CALLER, Outbox, Script};

const USAGE: &str = "usage: baseline udp|tcp PORT SCRIPT [segments]";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [transport, port, script, options @ ..] = &arguments[..] else {
        // `cargo bench` starts every benchmark without these arguments, so this is no error.
        println!("{USAGE}");
        return Ok(());
    };
    let script = Script::parse(&std::fs::read_to_string(script)?).ok_or("the script is malformed")?;
    let address = (Ipv4Addr::LOCALHOST, port.parse()?);
    match transport.as_str() {
        "udp" => Ok(datagrams(&UdpSocket::bind(address)?, &script, options == ["segments"])?),
        "tcp" => Ok(streams(&TcpListener::bind(address)?, &script)?),
        _ => Err(USAGE.into()),
    }
}

/// A turn is one `recvmmsg`, which also does the waiting, and at most one `sendmmsg`.
fn datagrams(socket: &UdpSocket, script: &Script, segments: bool) -> io::Result<()> {
    let (mut batch, mut outboxes) = (sys::Batch::new(socket), script.outboxes());
    loop {
        batch.receive()?;
        for (message, port) in batch.received() {
            if !message.starts_with(b"SIP/") {
                outboxes[CALLER].port = port;
            }
            script.answer(message, &mut outboxes);
        }
        batch.send(&outboxes, segments)?;
        outboxes.iter_mut().for_each(Outbox::clear);
    }
}

/// A turn is one `poll`, and at most one `read` and one `write` for each of the two connections.
fn streams(listener: &TcpListener, script: &Script) -> io::Result<()> {
    let (mut outboxes, mut buffer) = (script.outboxes(), vec![0; 1 << 16]);
    loop {
        let caller = listener.accept()?.0;
        // Each run of the generator is a new callee as well as a new caller.
        let callee = TcpStream::connect((Ipv4Addr::LOCALHOST, outboxes[CALLEE].port))?;
        caller.set_nodelay(true)?;
        callee.set_nodelay(true)?;
        let (mut streams, mut unread) = ([&caller, &callee], [Vec::new(), Vec::new()]);
        'connected: loop {
            let readable = sys::await_input(streams)?;
            for side in [CALLER, CALLEE].into_iter().filter(|&side| readable[side]) {
                let Ok(length @ 1..) = streams[side].read(&mut buffer) else { break 'connected };
                unread[side].extend_from_slice(&buffer[..length]);
                let mut rest = &unread[side][..];
                while let Some((message, later)) = first_message(rest) {
                    script.answer(message, &mut outboxes);
                    rest = later;
                }
                let used = unread[side].len() - rest.len();
                unread[side].drain(..used);
            }
            for (stream, outbox) in streams.iter_mut().zip(&mut outboxes) {
                // If the peer has gone, the next read says so.
                let _ = stream.write_all(&outbox.bytes);
                outbox.clear();
            }
        }
    }
}

/// Splits off the stream's first message, once it is complete. Content-Length is the last header.
fn first_message(stream: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = sys::after(stream, b"\nContent-Length:")?;
    let body = sys::after(rest, b"\r\n\r\n")?;
    let length: usize = str::from_utf8(&rest[..rest.len() - body.len()]).ok()?.trim().parse().ok()?;
    stream.split_at_checked(stream.len() - body.len() + length)
}
