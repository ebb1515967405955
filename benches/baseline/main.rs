//! The baseline: the least that the kernel lets a server spend on a call. `tuning/run compare` builds and runs it.
//!
//! It takes the messages that Muster takes, and for each sends what Muster sent in one recorded call, with only the
//! Call-ID changed. It keeps no state, sets no timer and checks nothing. It uses no crate, so `rustc` alone builds it.

mod script;
mod sys;

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use self::script::{CALLEE, CALLER, Outbox, Script};

const USAGE: &str = "usage: baseline udp|tcp PORT MICROSECONDS_BETWEEN_TURNS SCRIPT";

/// Keeps turns of the loop at least `interval` apart, as `sip.gather` does in Muster.
struct Pace {
    interval: Duration,
    turn_began: Instant,
}

impl Pace {
    fn await_turn(&self) {
        if !self.interval.is_zero() {
            std::thread::sleep(self.interval.saturating_sub(self.turn_began.elapsed()));
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [transport, port, interval, script] = &arguments[..] else {
        // `cargo bench` starts every benchmark without these arguments, so this is no error.
        println!("{USAGE}");
        return Ok(());
    };
    let script = Script::parse(&std::fs::read_to_string(script)?).ok_or("the script is malformed")?;
    let pace = Pace { interval: Duration::from_micros(interval.parse()?), turn_began: Instant::now() };
    let address = (Ipv4Addr::LOCALHOST, port.parse()?);
    match transport.as_str() {
        "udp" => Ok(datagrams(&UdpSocket::bind(address)?, &script, pace)?),
        "tcp" => Ok(streams(&TcpListener::bind(address)?, &script, pace)?),
        _ => Err(USAGE.into()),
    }
}

/// A turn is one `recvmmsg`, which also does the waiting, and at most one `sendmmsg`.
fn datagrams(socket: &UdpSocket, script: &Script, mut pace: Pace) -> io::Result<()> {
    let (mut batch, mut outboxes) = (sys::Batch::new(socket), script.outboxes());
    loop {
        let is_full = batch.receive()?;
        pace.turn_began = Instant::now();
        for (message, port) in batch.received() {
            if !message.starts_with(b"SIP/") {
                outboxes[CALLER].port = port;
            }
            script.answer(message, &mut outboxes);
        }
        // Muster uses segmentation offload exactly when it gathers.
        batch.send(&outboxes, !pace.interval.is_zero())?;
        outboxes.iter_mut().for_each(Outbox::clear);
        if !is_full {
            pace.await_turn();
        }
    }
}

/// A turn is one `poll`, and at most one `read` and one `write` for each of the two connections.
fn streams(listener: &TcpListener, script: &Script, mut pace: Pace) -> io::Result<()> {
    let (mut outboxes, mut buffer) = (script.outboxes(), vec![0; 1 << 16]);
    let callee = TcpStream::connect((Ipv4Addr::LOCALHOST, outboxes[CALLEE].port))?;
    callee.set_nodelay(true)?;
    loop {
        let caller = listener.accept()?.0;
        caller.set_nodelay(true)?;
        let (mut streams, mut unread) = ([&caller, &callee], [Vec::new(), Vec::new()]);
        'connected: loop {
            let readable = sys::await_input(streams)?;
            pace.turn_began = Instant::now();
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
                stream.write_all(&outbox.bytes)?;
                outbox.clear();
            }
            pace.await_turn();
        }
    }
}

/// Splits off the stream's first message, once it is complete. SIPp writes Content-Length last.
fn first_message(stream: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = sys::after(stream, b"\nContent-Length:")?;
    let body = sys::after(rest, b"\r\n\r\n")?;
    let length: usize = str::from_utf8(&rest[..rest.len() - body.len()]).ok()?.trim().parse().ok()?;
    stream.split_at_checked(stream.len() - body.len() + length)
}
