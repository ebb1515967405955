//! Floor control for plain phones, by RFC 4733 events: `*` requests the floor and `#` releases it.

use super::rtp::Rtp;
use super::{LegKey, MediaPlane};
use crate::sip::Context;

const STAR: u8 = 10;
const HASH: u8 = 11;

pub struct Keypad {
    /// The payload type of events in the phone's SDP, and in ours.
    pub payload_types: (u8, u8),
    /// The timestamp and event of the last key press. All the packets of one press share them (RFC 4733 2.5.1.2).
    pub last_press: Option<(u32, u8)>,
}

impl MediaPlane {
    /// Handles a packet if it is an RFC 4733 event, and returns whether it was.
    #[inline]
    pub(super) fn receive_key(&mut self, cx: &mut Context, key: LegKey, rtp: &Rtp<'_>) -> bool {
        let leg = &mut self.legs[key];
        let keypad =
            leg.keypad.as_mut().filter(|keypad| <[u8; 2]>::from(keypad.payload_types).contains(&rtp.payload_type()));
        let (Some(keypad), &[event, _, _, _, ..]) = (keypad, rtp.payload()) else { return false };
        if keypad.last_press.replace((rtp.timestamp(), event)) == keypad.last_press {
            return true;
        }
        if leg.gateway.is_some() {
            self.receive_radio_event(cx, key, event, rtp.ssrc());
        } else if matches!(event, STAR | HASH) {
            let session = leg.session;
            self.with_floor(cx, session, |floor| floor.key(key, event == STAR, Some(rtp.ssrc())));
        }
        true
    }
}
