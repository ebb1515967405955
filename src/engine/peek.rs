//! Guessing a message's slot without parsing it, so that the shard that reads a busy peer spends little on the
//! messages of the others. A wrong guess costs only another hand-over.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use crate::base::{CallIdHash, Slot};
use crate::role;
use crate::sip::Issuer;

static CALL_ID: LazyLock<Finder> = LazyLock::new(|| Finder::new(b"\nCall-ID: "));
static BRANCH: LazyLock<Finder> = LazyLock::new(|| Finder::new(b";branch=z9hG4bK"));

fn after<'a>(finder: &Finder<'_>, bytes: &'a [u8]) -> Option<&'a [u8]> {
    finder.find(bytes).map(|at| &bytes[at + finder.needle().len()..])
}

/// For a response, the slot in its first branch. For a request, the slot in its Call-ID if that is one of our tokens,
/// or else the one that it would have if proxied.
#[inline]
pub fn likely_slot(issuer: Issuer, bytes: &[u8]) -> Option<Slot> {
    if bytes.starts_with(b"SIP/") {
        return issuer
            .read(after(&BRANCH, bytes)?)
            .filter(|token| token.role != role::HEALTH_CHECK)
            .map(|token| token.slot);
    }
    let call_id = after(&CALL_ID, bytes)?;
    Some(issuer.read(call_id).map_or_else(|| CallIdHash::slot(call_id), |token| token.slot))
}
