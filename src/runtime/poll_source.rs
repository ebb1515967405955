//! What an event from the kernel is about, as packed into its token.

use mio::Token;

use crate::sip::ConnectionId;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PollSource {
    Waker,
    Sip(u8),
    Media(u16),
    Connection(ConnectionId),
}

impl PollSource {
    pub fn token(self) -> Token {
        let (kind, value) = match self {
            PollSource::Waker => (0, 0),
            PollSource::Sip(index) => (1, index.into()),
            PollSource::Media(index) => (2, index.into()),
            PollSource::Connection(id) => (3, id.bits() as usize),
        };
        Token(value << 2 | kind)
    }

    pub fn of(Token(token): Token) -> PollSource {
        match (token & 3, token >> 2) {
            (1, index) => PollSource::Sip(index as u8),
            (2, index) => PollSource::Media(index as u16),
            (3, bits) => ConnectionId::from_bits(bits as u32).map_or(PollSource::Waker, PollSource::Connection),
            _ => PollSource::Waker,
        }
    }
}
