//! The identifiers that Muster mints: tags, branches, Call-IDs and session identities.
//!
//! Each is 25 hexadecimal digits: the issuer (5), the role (1), the slot (3) and 64 unguessable bits (16). So a message
//! that carries one can be steered to its shard and role with no look-up.

use std::ops::Range;

use crate::base::{Emit, Hex, Sink, Slot, put, text};

/// Which user of this SIP stack minted a token, as one hexadecimal digit. The layers above give the digits their
/// meanings, so that a response or an in-dialog request reaches its owner with no look-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Role(u8);

impl Role {
    /// Marks the To tag of a stateless response, so that its ACK can be dropped.
    pub const STATELESS: Role = Role(0);

    pub const fn new(digit: u8) -> Role {
        assert!(0 < digit && digit < 16);
        Role(digit)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub role: Role,
    pub slot: Slot,
    pub secret: u64,
}

/// Tells this server's tokens from those of another Muster in the same call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Issuer(u32);

impl Issuer {
    pub const TOKEN_LENGTH: usize = 25;
    /// Where a token has its slot.
    pub const SLOT_DIGITS: Range<usize> = 6..9;

    pub fn new(bits: u64) -> Issuer {
        Issuer(bits as u32 & 0xf_ffff)
    }

    /// The token that `text` begins with, if it is one of ours.
    #[inline]
    pub fn read(self, text: &[u8]) -> Option<Token> {
        let (head, secret) = text.get(..Issuer::TOKEN_LENGTH)?.split_at(9);
        let head = text::hex(head).filter(|head| head >> 16 == u64::from(self.0))?;
        let role = Role((head >> 12) as u8 & 15);
        Some(Token { role, slot: Slot::from_index(head as usize & 0xfff), secret: text::hex(secret)? })
    }

    /// The digits that each of our tokens begins with.
    pub fn digits(self) -> Vec<u8> {
        Hex::<5>(self.0.into()).to_bytes()
    }

    #[inline]
    pub fn stamp(self, token: Token) -> IssuedToken {
        IssuedToken(self, token)
    }
}

/// A token with its issuer, which together give its text.
#[derive(Clone, Copy, Debug)]
pub struct IssuedToken(Issuer, Token);

impl Emit for IssuedToken {
    #[inline]
    fn emit(&self, out: &mut Vec<u8>) {
        let IssuedToken(Issuer(issuer), token) = *self;
        let head = u64::from(issuer) << 16 | u64::from(token.role.0) << 12 | token.slot.index() as u64;
        put!(out, Hex::<9>(head), Hex::<16>(token.secret));
    }
}
