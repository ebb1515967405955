//! SRTP and SRTCP on one leg (RFC 3711).

use rtc_srtp::context::Context as Cipher;
use rtc_srtp::option::{srtcp_replay_protection, srtp_replay_protection};
use rtc_srtp::protection_profile::ProtectionProfile;
use smallvec::SmallVec;

use crate::sdp::{Crypto, Local, Remote, Suite};

/// The most SSRCs that a peer may use with one key, since the cipher keeps state for each.
const MAX_SOURCES: usize = 64;
const REPLAY_WINDOW: usize = 128;

/// The key and cipher for one direction of one stream.
struct Keyed {
    key: Crypto,
    /// Built on first use, since most legs never speak.
    cipher: Option<Cipher>,
}

impl Keyed {
    /// Applies a renegotiated key. If it is unchanged the cipher is kept, since resetting its counters would reuse
    /// keystream.
    fn update(old: Option<Keyed>, key: &Crypto) -> Keyed {
        old.filter(|old| old.key.key_and_salt() == key.key_and_salt())
            .unwrap_or_else(|| Keyed { key: key.clone(), cipher: None })
    }

    fn cipher(&mut self) -> Option<&mut Cipher> {
        if self.cipher.is_none() {
            let profile = match self.key.suite {
                Suite::AesCm128HmacSha1_80 => ProtectionProfile::Aes128CmHmacSha1_80,
                Suite::AesCm128HmacSha1_32 => ProtectionProfile::Aes128CmHmacSha1_32,
                Suite::AeadAes128Gcm => ProtectionProfile::AeadAes128Gcm,
            };
            let (key, salt) = self.key.key_and_salt();
            let (rtp, rtcp) = (srtp_replay_protection(REPLAY_WINDOW), srtcp_replay_protection(REPLAY_WINDOW));
            let provider = rtc_srtp::crypto::default_provider().ok()?;
            self.cipher = Cipher::new(key, salt, profile, Some(rtp), Some(rtcp), provider.crypto()).ok();
        }
        self.cipher.as_mut()
    }
}

/// SRTP for both directions of speech, or SRTCP for both directions of floor control.
pub struct Protection {
    inbound: Keyed,
    outbound: Keyed,
    sources: SmallVec<[u32; 4]>,
    /// False while the peer's SDP has no key. The ciphers are kept, in case the same key returns.
    active: bool,
}

impl Protection {
    fn update(old: Option<Protection>, theirs: Option<&Crypto>, ours: Option<&Crypto>) -> Option<Protection> {
        let (Some(theirs), Some(ours)) = (theirs, ours) else {
            return old.map(|old| Protection { active: false, ..old });
        };
        let (inbound, outbound, sources) =
            old.map_or((None, None, SmallVec::new()), |old| (Some(old.inbound), Some(old.outbound), old.sources));
        let inbound = Keyed::update(inbound, theirs);
        let sources = if inbound.cipher.is_some() { sources } else { SmallVec::new() };
        Some(Protection { inbound, outbound: Keyed::update(outbound, ours), sources, active: true })
    }

    /// Decrypts a packet. `None` if it is not authentic, or is a replay.
    pub fn unprotect(&mut self, packet: &[u8], control: bool) -> Option<impl AsRef<[u8]> + use<>> {
        let at = if control { 4 } else { 8 };
        let ssrc = u32::from_be_bytes(packet.get(at..at + 4)?.try_into().ok()?);
        let is_known = self.sources.contains(&ssrc);
        let cipher = self.inbound.cipher().filter(|_| is_known || self.sources.len() < MAX_SOURCES)?;
        let plain = if control { cipher.decrypt_rtcp(packet) } else { cipher.decrypt_rtp(packet) }.ok()?;
        self.sources.extend((!is_known).then_some(ssrc));
        Some(plain)
    }

    pub fn protect(&mut self, packet: &[u8], control: bool) -> Option<impl AsRef<[u8]> + use<>> {
        let cipher = self.outbound.cipher()?;
        if control { cipher.encrypt_rtcp(packet) } else { cipher.encrypt_rtp(packet) }.ok()
    }
}

pub struct Secure {
    speech: Option<Protection>,
    floor: Option<Protection>,
}

impl Secure {
    pub fn update(old: Option<Box<Secure>>, remote: &Remote, local: &Local) -> Option<Box<Secure>> {
        let (speech, floor) = old.map_or((None, None), |old| (old.speech, old.floor));
        let speech = Protection::update(speech, remote.speech.key.as_ref(), local.speech_key());
        let floor = Protection::update(
            floor,
            remote.floor.as_ref().and_then(|(stream, _)| stream.key.as_ref()),
            local.floor_key(),
        );
        (speech.is_some() || floor.is_some()).then(|| Box::new(Secure { speech, floor }))
    }

    pub fn protection(&mut self, control: bool) -> Option<&mut Protection> {
        if control { &mut self.floor } else { &mut self.speech }.as_mut().filter(|protection| protection.active)
    }
}
