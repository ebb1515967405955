//! Digest authentication (RFC 3261 section 22, RFC 7616, RFC 8760).
//!
//! A nonce is signed, so a challenge costs no memory. It is valid for one slot and one source address, so every use of
//! it reaches the one shard that tracks its nonce count. Those counts are lost at a restart and do not move with a
//! slot, so the signature includes a salt of that shard's, which invalidates the nonce in both cases.

use std::borrow::Cow;

use subtle::ConstantTimeEq;

use super::RegistrarSettings;
use crate::base::{Counter, Emit, Hex, Sink, Time, put, text};
use crate::directory::{Account, Algorithm};
use crate::sip::transaction::ExpiringMap;
use crate::sip::{Context, Name, Quoted, Request, Status, Writer, split_list, unescape, unquote};

/// Whether we challenge as the request's recipient (401) or as a proxy (407).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Challenger {
    Recipient,
    Proxy,
}

pub struct Challenge {
    pub status: Status,
    headers: Vec<u8>,
}

impl Challenge {
    pub fn write(&self, w: &mut Writer<'_>) {
        put!(w, self.headers);
    }
}

#[derive(Default)]
pub struct Authenticator {
    /// The highest nonce count seen for each nonce that has been used.
    counts: ExpiringMap<u64>,
    /// Part of every nonce's signature. It is drawn at random on first use.
    salt: Option<u64>,
}

/// The parameters of one Digest header, without their quotes.
#[derive(Default)]
struct Credentials<'a> {
    username: Option<Cow<'a, [u8]>>,
    realm: Option<Cow<'a, [u8]>>,
    nonce: Option<Cow<'a, [u8]>>,
    uri: Option<Cow<'a, [u8]>>,
    response: Option<Cow<'a, [u8]>>,
    algorithm: Option<Cow<'a, [u8]>>,
    cnonce: Option<Cow<'a, [u8]>>,
    qop: Option<Cow<'a, [u8]>>,
    nc: Option<Cow<'a, [u8]>>,
}

impl<'a> Credentials<'a> {
    /// `None` if the header is of another scheme or realm. Of a repeated parameter, the first counts.
    fn parse(value: &'a [u8], realm: &str) -> Option<Credentials<'a>> {
        let list = text::after(value, "Digest").filter(|rest| rest.first().is_some_and(u8::is_ascii_whitespace))?;
        let mut found = Credentials::default();
        let mut fields = [
            ("username", &mut found.username),
            ("realm", &mut found.realm),
            ("nonce", &mut found.nonce),
            ("uri", &mut found.uri),
            ("response", &mut found.response),
            ("algorithm", &mut found.algorithm),
            ("cnonce", &mut found.cnonce),
            ("qop", &mut found.qop),
            ("nc", &mut found.nc),
        ];
        for (name, value) in split_list(list).filter_map(|item| text::split_once(item, b'=')) {
            if let Some((_, field)) = fields.iter_mut().find(|(known, _)| text::is(name.trim_ascii(), known)) {
                field.get_or_insert_with(|| unquote(value.trim_ascii()));
            }
        }
        (found.realm.as_deref() == Some(realm.as_bytes())).then_some(found)
    }

    /// `Some` if the `response` parameter is the one that the account's password gives.
    fn prove(&self, account: &Account, request: &Request<'_>, offered: &[Algorithm]) -> Option<()> {
        let algorithm = self.algorithm.as_deref().map_or(Some(Algorithm::Md5), Algorithm::from_name);
        let algorithm = algorithm.filter(|used| offered.contains(used))?;
        unescape(account.address.uri()?.user).eq(self.username.as_deref()?.iter().copied()).then_some(())?;
        let (secret, nonce) = (account.digest(algorithm)?, self.nonce.as_deref()?);
        let action = algorithm.hash(&[request.method_name, self.uri.as_deref()?]);
        let expected = match self.qop.as_deref() {
            Some(qop) if text::is(qop, "auth") => {
                let (nc, cnonce) = (self.nc.as_deref()?, self.cnonce.as_deref()?);
                algorithm.hash(&[secret.as_bytes(), nonce, nc, cnonce, qop, action.as_bytes()])
            }
            Some(_) => return None,
            None => algorithm.hash(&[secret.as_bytes(), nonce, action.as_bytes()]),
        };
        bool::from(expected.as_bytes().ct_eq(&self.response.as_deref()?.to_ascii_lowercase())).then_some(())
    }
}

pub(super) fn is_for_realm(value: &[u8], realm: &str) -> bool {
    Credentials::parse(value, realm).is_some()
}

fn signature(cx: &Context, own_salt: u64, request: &Request<'_>, issued_and_salt: &[u8]) -> u64 {
    let (source, slot) = (request.source.flow.remote.with_port(0).encode(), request.slot.index().to_le_bytes());
    cx.secret.hash(&[b"nonce", &own_salt.to_le_bytes(), issued_and_salt, &source, &slot])
}

impl Authenticator {
    /// Checks a request's credentials, or returns the challenge to send. An unknown user is challenged like any other,
    /// so that account names cannot be probed.
    pub fn verify(
        &mut self,
        cx: &mut Context,
        settings: &RegistrarSettings,
        request: &Request<'_>,
        account: Option<&Account>,
        challenger: Challenger,
    ) -> Result<(), Challenge> {
        let name = if challenger == Challenger::Proxy { Name::ProxyAuthorization } else { Name::Authorization };
        let ours =
            request.message.headers(name).filter_map(|header| Credentials::parse(header.value(), &settings.domain));
        let salt = *self.salt.get_or_insert_with(|| cx.random.u64());
        let (mut tried, mut stale) = (false, false);
        // A client may send credentials for each algorithm that we offered.
        for credentials in ours.take(Algorithm::ALL.len() * 2) {
            tried = true;
            if account.and_then(|account| credentials.prove(account, request, &settings.algorithms)).is_some() {
                if self.use_nonce(cx, settings, request, &credentials).is_some() {
                    return Ok(());
                }
                stale = true;
            }
        }
        cx.counters.add(Counter::AuthenticationFailed, (tried && !stale).into());
        Err(challenge(cx, salt, settings, request, challenger, stale))
    }

    /// Records a use of the nonce. `None` if it is forged, expired, for another source, or replayed with this count.
    fn use_nonce(
        &mut self,
        cx: &Context,
        settings: &RegistrarSettings,
        request: &Request<'_>,
        credentials: &Credentials<'_>,
    ) -> Option<()> {
        let nonce = credentials.nonce.as_deref()?;
        let (content, signed) = nonce.split_at_checked(28)?;
        let (issued, id) = (Time::from_millis(text::hex(&content[..12])?), signature(cx, self.salt?, request, content));
        (text::hex(signed)? == id && cx.now < issued + settings.nonce_lifetime).then_some(())?;
        // Without qop the response does not cover the nonce count, so the nonce is valid only once.
        let count = if credentials.qop.is_some() { text::hex(credentials.nc.as_deref()?)? } else { u64::MAX };
        (count > self.counts.get(id).copied().unwrap_or(0))
            .then(|| self.counts.insert(id, count, cx.now + settings.nonce_lifetime))
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.counts.next_deadline()
    }

    pub fn expire(&mut self, now: Time) {
        self.counts.expire(now);
    }
}

fn challenge(
    cx: &mut Context,
    salt: u64,
    settings: &RegistrarSettings,
    request: &Request<'_>,
    challenger: Challenger,
    stale: bool,
) -> Challenge {
    let mut nonce = Hex::<12>(cx.now.as_millis()).to_bytes();
    put!(nonce, Hex::<16>(cx.random.u64()));
    let signed = signature(cx, salt, request, &nonce);
    let (status, name) = match challenger {
        Challenger::Recipient => (Status::UNAUTHORIZED, Name::WwwAuthenticate),
        Challenger::Proxy => (Status::PROXY_AUTHENTICATION_REQUIRED, Name::ProxyAuthenticate),
    };
    let mut headers = Vec::new();
    for algorithm in &settings.algorithms {
        put!(
            headers,
            name.as_str(),
            ": Digest realm=\"",
            Quoted(&settings.domain),
            "\", nonce=\"",
            nonce,
            Hex::<16>(signed)
        );
        put!(headers, "\", qop=\"auth\", algorithm=", algorithm.name(), stale.then_some(", stale=true"), "\r\n");
    }
    Challenge { status, headers }
}
