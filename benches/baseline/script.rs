//! What to send for each message that comes. `tuning/comparison/baseline.py` writes it, in lines of three kinds:
//!
//! ```text
//! peer PORT                    where to send: first the caller, then the callee, then any others
//! on LEG STATUS METHOD         a message: the character after its Call-ID's "@", a status or "---", CSeq's method
//! send PEER BYTES [BYTES]      in hexadecimal. Between two parts goes the Call-ID that came, as far as its "@".
//! ```

use crate::sys::after;

pub const CALLER: usize = 0;
pub const CALLEE: usize = 1;

/// A leg, a status, and the method's first letter.
type Key = (u8, [u8; 3], u8);

struct Reply {
    peer: usize,
    start: Vec<u8>,
    rest: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct Script {
    ports: Vec<u16>,
    rules: Vec<(Key, Vec<Reply>)>,
}

/// The messages to send to one peer in this turn, concatenated.
pub struct Outbox {
    pub port: u16,
    pub bytes: Vec<u8>,
    pub lengths: Vec<usize>,
}

impl Outbox {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.lengths.clear();
    }
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}

impl Script {
    pub fn parse(text: &str) -> Option<Script> {
        let mut script = Script::default();
        for line in text.lines() {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["peer", port] => script.ports.push(port.parse().ok()?),
                ["on", leg, status, method] => {
                    let key = (leg.bytes().next()?, status.as_bytes().try_into().ok()?, method.bytes().next()?);
                    script.rules.push((key, Vec::new()));
                }
                ["send", peer, start, ref rest @ ..] => {
                    let rest = if let [rest] = rest { Some(unhex(rest)?) } else { None };
                    script.rules.last_mut()?.1.push(Reply { peer: peer.parse().ok()?, start: unhex(start)?, rest });
                }
                _ => return None,
            }
        }
        Some(script)
    }

    pub fn outboxes(&self) -> Vec<Outbox> {
        self.ports.iter().map(|&port| Outbox { port, bytes: Vec::new(), lengths: Vec::new() }).collect()
    }

    pub fn answer(&self, message: &[u8], outboxes: &mut [Outbox]) -> Option<()> {
        let call_id = after(message, b"\nCall-ID: ")?;
        let host = after(call_id, b"@")?;
        let call = &call_id[..call_id.len() - host.len()];
        let status = message.strip_prefix(b"SIP/2.0 ").and_then(<[u8]>::first_chunk).unwrap_or(b"---");
        let method = after(after(host, b"\nCSeq: ")?, b" ")?;
        let key = (*host.first()?, *status, *method.first()?);
        for Reply { peer, start, rest } in &self.rules.iter().find(|(known, _)| *known == key)?.1 {
            let Outbox { bytes, lengths, .. } = &mut outboxes[*peer];
            let before = bytes.len();
            bytes.extend_from_slice(start);
            if let Some(rest) = rest {
                bytes.extend_from_slice(call);
                bytes.extend_from_slice(rest);
            }
            lengths.push(bytes.len() - before);
        }
        Some(())
    }
}
