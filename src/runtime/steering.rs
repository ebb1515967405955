//! Steering SIP datagrams to their shards in the kernel.
//!
//! `SO_REUSEPORT` alone gives all of one peer's datagrams to one shard, and a carrier's traffic comes from one or two
//! peers. This builds a classic BPF program, which needs no privilege, that picks the socket by the Call-ID instead,
//! as [`likely_slot`](crate::engine::likely_slot) does. It is only a short cut: a shard hands over whatever is not its
//! own.
//!
//! Datagrams from untrusted addresses stay with the kernel's own choice, so that one shard counts each source's rate.

use std::os::fd::AsRawFd;

use ipnet::IpNet;
use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JMP,
    BPF_LD, BPF_LDX, BPF_LSH, BPF_MEM, BPF_MISC, BPF_MOD, BPF_MUL, BPF_RET, BPF_RSH, BPF_ST, BPF_STX, BPF_SUB, BPF_TAX,
    BPF_TXA, BPF_W, BPF_X, SKF_NET_OFF, sock_filter,
};

use super::bind::{SipSocket, Sockets};
use super::sys;
use crate::base::{CallIdHash, Slot};
use crate::sip::Issuer;

/// How far into a message the header is looked for. Older kernels allow only the smaller programs.
const SEARCH_LENGTHS: [u32; 3] = [1024, 512, 256];
/// Trusted networks beyond these are not steered.
const MAX_NETWORKS: usize = 64;
const HEADER: &[u8; 10] = b"\nCall-ID: ";
/// Wherever the header is, one of the words at these offsets in it is aligned. The word at 1 would match "Caller".
const WORDS: [u32; 4] = [2, 3, 4, 5];
/// Words searched between two relays. A conditional jump reaches only 255 instructions.
const WORDS_A_BLOCK: usize = 40;
/// No socket has this index, so the kernel chooses by the addresses.
const KERNELS_CHOICE: u32 = u32::MAX;

/// Sets the program for every UDP port that the shards share.
pub fn attach_all(sockets: &Sockets, trusted: &[IpNet], issuer: Issuer, shards: usize) {
    for (index, socket) in (0..).zip(&sockets.sip).filter(|&(index, _)| sockets.listeners.shared(index) == index) {
        let SipSocket::Udp(socket) = socket else { continue };
        let addr = sockets.listeners.get(index).addr;
        if let Err(error) = attach(socket, addr.is_ipv4(), trusted, issuer, shards) {
            tracing::warn!(%addr, %error, "the kernel cannot steer datagrams, so one shard will read all of a peer's");
        }
    }
}

fn attach(
    socket: &impl AsRawFd,
    is_ipv4: bool,
    trusted: &[IpNet],
    issuer: Issuer,
    shards: usize,
) -> std::io::Result<()> {
    let trusted: Vec<_> = trusted.iter().filter(|net| net.addr().is_ipv4() == is_ipv4).take(MAX_NETWORKS).collect();
    let attach = |length| sys::attach_reuseport_program(socket, &program(&trusted, issuer, shards as u32, length));
    SEARCH_LENGTHS[1..].iter().fold(attach(SEARCH_LENGTHS[0]), |result, &length| result.or_else(|_| attach(length)))
}

fn program(trusted: &[&IpNet], issuer: Issuer, shards: u32, search_length: u32) -> Vec<sock_filter> {
    let mut program = Program::default();
    program.require_source(trusted);
    program.find_header(search_length);
    let is_token = program.slot_of_token(issuer);
    program.slot_of_hash();
    program.land([is_token]);
    program.op(BPF_ALU | BPF_MOD, shards);
    program.op(BPF_RET | BPF_A, 0);
    program.0
}

fn word(bytes: &[u8]) -> u32 {
    bytes.iter().take(4).fold(0, |word, &byte| word << 8 | u32::from(byte))
}

/// A jump whose target has yet to be written. Classic BPF has no jump backwards, so every loop is unrolled.
#[must_use]
struct Jump(usize);

/// A is the accumulator, X the index register, and M the scratch words. Loads count from the UDP payload.
#[derive(Default)]
struct Program(Vec<sock_filter>);

impl Program {
    fn op(&mut self, code: u32, k: u32) {
        self.branch(code, k, 0, 0);
    }

    /// Skips `if_true` or `if_false` instructions.
    fn branch(&mut self, code: u32, k: u32, if_true: usize, if_false: usize) {
        self.0.push(sock_filter { code: code as u16, jt: if_true as u8, jf: if_false as u8, k });
    }

    fn jump(&mut self) -> Jump {
        self.op(BPF_JMP | BPF_JA, 0);
        Jump(self.0.len() - 1)
    }

    /// Jumps if it is `wanted` that A equals `value`.
    fn jump_if_equal(&mut self, value: u32, wanted: bool) -> Jump {
        self.branch(BPF_JMP | BPF_JEQ, value, (!wanted).into(), wanted.into());
        self.jump()
    }

    /// Makes the next instruction the target of these jumps.
    fn land(&mut self, jumps: impl IntoIterator<Item = Jump>) {
        for Jump(from) in jumps {
            self.0[from].k = (self.0.len() - from - 1) as u32;
        }
    }

    fn require_source(&mut self, trusted: &[&IpNet]) {
        let mut is_trusted = Vec::new();
        for network in trusted {
            let (offset, address, mask) = match network {
                IpNet::V4(net) => (12, net.network().octets().to_vec(), net.netmask().octets().to_vec()),
                IpNet::V6(net) => (8, net.network().octets().to_vec(), net.netmask().octets().to_vec()),
            };
            let mut differs = Vec::new();
            for at in (0..address.len()).step_by(4) {
                self.op(BPF_LD | BPF_W | BPF_ABS, (SKF_NET_OFF + offset + at as i32) as u32);
                self.op(BPF_ALU | BPF_AND, word(&mask[at..]));
                differs.push(self.jump_if_equal(word(&address[at..]), false));
            }
            is_trusted.push(self.jump());
            self.land(differs);
        }
        self.op(BPF_RET, KERNELS_CHOICE);
        self.land(is_trusted);
    }

    /// Leaves X at the start of [`HEADER`].
    fn find_header(&mut self, search_length: u32) {
        let mut matches = WORDS.map(|_| Vec::new());
        for block in (8..search_length).step_by(4).collect::<Vec<_>>().chunks(WORDS_A_BLOCK) {
            let relays = self.0.len() + block.len() * (2 + WORDS.len()) + 1;
            for &offset in block {
                self.op(BPF_LDX | BPF_IMM, offset);
                self.op(BPF_LD | BPF_W | BPF_ABS, offset);
                for (relay, at) in (relays..).zip(WORDS) {
                    self.branch(BPF_JMP | BPF_JEQ, word(&HEADER[at as usize..]), relay - self.0.len() - 1, 0);
                }
            }
            self.op(BPF_JMP | BPF_JA, WORDS.len() as u32);
            matches.iter_mut().for_each(|jumps| jumps.push(self.jump()));
        }
        self.op(BPF_RET, KERNELS_CHOICE);
        let mut found = Vec::new();
        for (jumps, at) in matches.into_iter().zip(WORDS) {
            self.land(jumps);
            self.op(BPF_MISC | BPF_TXA, 0);
            self.op(BPF_ALU | BPF_SUB, at);
            self.op(BPF_MISC | BPF_TAX, 0);
            found.push(self.jump());
        }
        self.land(found);
        for (size, at) in [(BPF_W, 0), (BPF_W, 4), (BPF_H, 8)] {
            self.op(BPF_LD | size | BPF_IND, at);
            self.branch(BPF_JMP | BPF_JEQ, word(&HEADER[at as usize..]), 1, 0);
            self.op(BPF_RET, KERNELS_CHOICE);
        }
    }

    /// If the Call-ID is one of our tokens, leaves its slot in A and takes the jump that is returned.
    fn slot_of_token(&mut self, issuer: Issuer) -> Jump {
        let (value, issuer) = (HEADER.len() as u32, issuer.digits());
        let mut differs = Vec::new();
        for (size, at) in [(BPF_W, 0), (BPF_B, 4)] {
            self.op(BPF_LD | size | BPF_IND, value + at);
            differs.push(self.jump_if_equal(word(&issuer[at as usize..]), false));
        }
        for (digit, at) in (0..).zip(Issuer::SLOT_DIGITS) {
            self.op(BPF_LD | BPF_B | BPF_IND, value + at as u32);
            self.branch(BPF_JMP | BPF_JGE, b'a'.into(), 0, 1);
            self.op(BPF_ALU | BPF_SUB, (b'a' - 10 - b'0').into());
            self.op(BPF_ALU | BPF_SUB, b'0'.into());
            self.op(BPF_ST, digit);
        }
        self.op(BPF_LD | BPF_IMM, 0);
        for digit in 0..Issuer::SLOT_DIGITS.len() as u32 {
            self.op(BPF_ALU | BPF_LSH, 4);
            self.op(BPF_LDX | BPF_MEM, digit);
            self.op(BPF_ALU | BPF_ADD | BPF_X, 0);
        }
        let is_token = self.jump();
        self.land(differs);
        is_token
    }

    /// Leaves [`CallIdHash::slot`] in A.
    fn slot_of_hash(&mut self) {
        const HASH: u32 = 0;
        const START: u32 = 1;
        self.op(BPF_STX, START);
        self.op(BPF_LD | BPF_IMM, 0);
        self.op(BPF_ST, HASH);
        let mut has_ended = Vec::new();
        for at in 0..CallIdHash::MAX_LENGTH {
            self.op(BPF_LD | BPF_B | BPF_IND, (HEADER.len() + at) as u32);
            has_ended.push(self.jump_if_equal(b'\r'.into(), true));
            self.op(BPF_MISC | BPF_TAX, 0);
            self.op(BPF_LD | BPF_MEM, HASH);
            self.op(BPF_ALU | BPF_MUL, CallIdHash::BASE);
            self.op(BPF_ALU | BPF_ADD | BPF_X, 0);
            self.op(BPF_ST, HASH);
            self.op(BPF_LDX | BPF_MEM, START);
        }
        self.land(has_ended);
        self.op(BPF_LD | BPF_MEM, HASH);
        self.op(BPF_ALU | BPF_MUL, CallIdHash::MIX);
        self.op(BPF_ALU | BPF_RSH, u32::BITS - Slot::COUNT.ilog2());
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use mio::{Events, Interest, Poll, Token};

    use super::*;
    use crate::base::{Addr, Emit};
    use crate::engine::likely_slot;
    use crate::runtime::bind;
    use crate::sip::{self, Role, Transport};

    const SHARDS: usize = 3;

    /// The shard whose socket each message comes to, when all are sent from one socket at `host`.
    fn steered(host: &str, trusted: &[&str], messages: &[String]) -> Vec<usize> {
        let mut addr = Addr::new(host.parse().unwrap(), 0);
        let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(SHARDS));
        let open = |shard| {
            let socket = bind::open(Transport::Udp, addr, true).unwrap();
            addr = bind::local_addr(&socket).unwrap();
            let mut socket = mio::net::UdpSocket::from_std(socket.into());
            poll.registry().register(&mut socket, Token(shard), Interest::READABLE).unwrap();
            socket
        };
        let sockets: Vec<_> = (0..SHARDS).map(open).collect();
        let trusted: Vec<IpNet> = trusted.iter().map(|network| network.parse().unwrap()).collect();
        attach(&sockets[0], addr.is_ipv4(), &trusted, issuer(), SHARDS).unwrap();
        let peer = UdpSocket::bind((addr.ip(), 0)).unwrap();
        let send = |message: &String| {
            peer.send_to(message.as_bytes(), (addr.ip(), addr.port())).unwrap();
            poll.poll(&mut events, Some(std::time::Duration::from_secs(10))).unwrap();
            let Token(shard) = events.iter().next().unwrap().token();
            assert_eq!(sockets[shard].recv(&mut [0; 2048]).unwrap(), message.len());
            shard
        };
        messages.iter().map(send).collect()
    }

    fn issuer() -> Issuer {
        Issuer::new(0xa1b2c)
    }

    /// With Call-IDs of every length and alignment, a third of them our own tokens.
    fn messages() -> Vec<String> {
        let message = |n: usize| {
            let token = sip::Token { role: Role::new(3), slot: Slot::from_index(n * 37), secret: 5 };
            let call_id = if n.is_multiple_of(3) {
                issuer().stamp(token).to_text()
            } else {
                format!("{n}{}@h", "x".repeat(n % 80))
            };
            format!("BYE sip:b@c SIP/2.0\r\nFrom: \"Caller{}\"\r\nCall-ID: {call_id}\r\n\r\n", "-".repeat(n))
        };
        (0..200).map(message).collect()
    }

    #[test]
    fn the_kernel_picks_the_shard_that_the_engine_would() {
        let shard = |message: &String| likely_slot(issuer(), message.as_bytes()).unwrap().shard(SHARDS);
        let expected: Vec<_> = messages().iter().map(shard).collect();
        assert!((0..SHARDS).all(|shard| expected.iter().filter(|&&other| other == shard).count() > 20));
        assert_eq!(steered("127.0.0.1", &["192.0.2.0/24", "::1/128", "127.0.0.0/8"], &messages()), expected);
        if UdpSocket::bind("[::1]:0").is_ok() {
            assert_eq!(steered("::1", &["2001:db8::/32", "::1/128"], &messages()), expected);
        }
    }

    #[test]
    fn an_untrusted_source_stays_on_one_shard() {
        let shards = steered("127.0.0.1", &["127.0.0.2/32"], &messages());
        assert!(shards.iter().all(|&shard| shard == shards[0]), "{shards:?}");
    }

    #[test]
    fn a_datagram_without_the_header_is_not_lost() {
        let odd = ["\r\n\r\n", "x", "BYE sip:b@c SIP/2.0\r\ni: 1\r\n\r\n", "BYE sip:b@c SIP/2.0\r\nCall-ID: 1"];
        assert_eq!(steered("127.0.0.1", &["127.0.0.1/32"], &odd.map(String::from)).len(), odd.len());
    }
}
