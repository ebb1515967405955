//! The media of a leg to a radio gateway. It has no floor control protocol: each end signals that it is talking
//! ("keys") by RFC 4733 events, or just by sending voice.

use std::time::Duration;

use super::leg::MediaLeg;
use super::rtp::{Rtp, RtpRewriter};
use super::{LegKey, MediaPlane, MediaTimer, Packets, Socket};
use crate::base::Time;
use crate::directory::Keying;
use crate::sdp::Codec;
use crate::sip::Context;
use crate::timer::TimerId;

/// How often the floor is requested for a radio that is keyed and has not been granted it.
const ASK_INTERVAL: Duration = Duration::from_millis(200);
/// The longest payload taken for silence: a comfort noise frame of AMR, AMR-WB or EVS with its payload header.
const LONGEST_SILENCE: usize = 8;
/// RFC 4733 2.3: the end bit, and a level of -10 dBm0.
const END: u8 = 0x80;
const VOLUME: u8 = 10;

#[derive(Clone, Copy)]
enum Law {
    Mu,
    A,
}

impl Law {
    /// The absolute value of a sample, on a scale of 32,768 (G.711 tables 1 and 2).
    fn magnitude(self, code: u8) -> u32 {
        let split = |code: u8| (u32::from(code >> 4 & 7), u32::from(code & 15));
        match (self, split(!code), split(code ^ 0x55)) {
            (Law::Mu, (segment, step), _) => (((step << 3) + 132) << segment) - 132,
            (Law::A, _, (0, step)) => (step << 4) + 8,
            (Law::A, _, (segment, step)) => ((step << 4) + 264) << (segment - 1),
        }
    }
}

pub struct GatewayLink {
    keying: Keying,
    /// The G.711 law, or `None` for another codec. Those are not decoded, so their gateway must suppress silence.
    law: Option<Law>,
    /// The mean square of the samples in a frame at the voice threshold.
    least_power: u64,
    /// Samples in 20 ms.
    frame: u16,
    /// `Some` while a radio is keyed. It holds the time of its next floor request, or `None` once it has had the floor.
    keyed: Option<Option<Time>>,
    last_voice: Time,
    pub hang: Option<TimerId>,
    /// Whether we have keyed the gateway's transmitter.
    transmits: bool,
}

impl GatewayLink {
    fn is_voice(&self, payload: &[u8]) -> bool {
        let Some(law) = self.law else { return payload.len() > LONGEST_SILENCE };
        let energy: u64 = payload.iter().map(|&code| u64::from(law.magnitude(code)).pow(2)).sum();
        energy >= self.least_power * payload.len() as u64
    }
}

impl MediaLeg {
    /// Keys or unkeys the gateway's transmitter. The event's final packet is sent three times (RFC 4733 2.5.1.4).
    pub(super) fn key_transmitter(&mut self, cx: &Context, out: &mut Packets, on: bool) {
        let Some(gateway) = self.gateway.as_mut().filter(|gateway| gateway.transmits != on) else { return };
        gateway.transmits = on;
        let (Some((key, unkey)), Some(keypad), Some(rewriter), Some(to)) =
            (gateway.keying.events, &self.keypad, &mut self.rewriter, self.speech.addr().filter(|_| self.listens))
        else {
            return;
        };
        let (timestamp, [high, low]) = (rewriter.interrupt(cx.now.as_millis()), gateway.frame.to_be_bytes());
        let packets = [0, END, END, END].map(|end| {
            let mut packet = rewriter.header(end == 0, keypad.payload_types.0, timestamp);
            packet.extend([if on { key } else { unkey }, end | VOLUME, high, low]);
            packet
        });
        for packet in packets {
            let Some(stored) = self.store_for_leg(out, &packet) else { return };
            out.send(Socket::speech(self.pair), to, stored);
        }
    }
}

impl MediaPlane {
    /// Marks a leg as one to a radio gateway. Call it before the leg is connected.
    pub fn set_gateway(&mut self, cx: &mut Context, key: LegKey, keying: Keying, codec: &Codec) {
        let (leg, format) = (&mut self.legs[key], codec.format(0));
        let law = [("PCMU", Law::Mu), ("PCMA", Law::A)].into_iter().find(|(name, _)| format.is_named(name));
        leg.gateway = Some(Box::new(GatewayLink {
            keying,
            law: law.map(|(_, law)| law),
            least_power: (32_768f64.powi(2) / 10f64.powf(f64::from(keying.threshold) / 10.0)) as u64,
            frame: (codec.clock_rate() / 50) as u16,
            keyed: None,
            last_voice: Time::ZERO,
            hang: None,
            transmits: false,
        }));
        leg.rewriter.get_or_insert_with(|| Box::new(RtpRewriter::new(cx.random.u64(), codec.clock_rate())));
    }

    pub(super) fn receive_radio_event(&mut self, cx: &mut Context, key: LegKey, event: u8, ssrc: u32) {
        let Some(gateway) = &mut self.legs[key].gateway else { return };
        match gateway.keying.events {
            Some((keys, _)) if event == keys => {
                gateway.keyed = Some(Some(cx.now));
                self.ask_for_radio(cx, key, ssrc);
            }
            Some((_, unkeys)) if event == unkeys => self.unkey(cx, key),
            _ => {}
        }
    }

    /// Detects voice from a gateway and requests the floor for it, before floor control judges the packet.
    pub(super) fn listen_to_radio(&mut self, cx: &mut Context, key: LegKey, rtp: &Rtp<'_>) {
        let MediaLeg { gateway: Some(gateway), keypad, .. } = &mut self.legs[key] else { return };
        // While the gateway transmits, any voice from it is an echo of ours.
        if keypad.is_none() && !gateway.transmits && gateway.is_voice(rtp.payload()) {
            gateway.last_voice = cx.now;
            if gateway.hang.is_none() {
                gateway.keyed = Some(Some(cx.now));
                gateway.hang = Some(self.timers.start(cx.now + gateway.keying.hang, MediaTimer::Hang(key)));
            }
        }
        self.ask_for_radio(cx, key, rtp.ssrc());
    }

    /// Requests the floor for a keyed radio. Each keying is granted at most once, so a stuck transmitter does not
    /// regain the floor after T2.
    fn ask_for_radio(&mut self, cx: &mut Context, key: LegKey, ssrc: u32) {
        let session = self.legs[key].session;
        let has_floor = self.talker(session) == Some(key);
        let Some(next) = self.legs[key].gateway.as_mut().and_then(|gateway| gateway.keyed.as_mut()) else { return };
        if has_floor {
            *next = None;
        } else if next.is_some_and(|next| next <= cx.now) {
            *next = Some(cx.now + ASK_INTERVAL);
            self.with_floor(cx, session, |floor| floor.key(key, true, Some(ssrc)));
        }
    }

    /// Unkeys a radio that has been silent for the hang time. The timer is not restarted for each packet, so this
    /// restarts it if there has been voice since.
    pub(super) fn check_silence(&mut self, cx: &mut Context, key: LegKey) {
        let Some(gateway) = &mut self.legs[key].gateway else { return };
        let end = gateway.last_voice + gateway.keying.hang;
        gateway.hang = (end > cx.now).then(|| self.timers.start(end, MediaTimer::Hang(key)));
        if gateway.hang.is_none() {
            self.unkey(cx, key);
        }
    }

    fn unkey(&mut self, cx: &mut Context, key: LegKey) {
        if self.legs[key].gateway.as_mut().and_then(|gateway| gateway.keyed.take()).is_some() {
            self.with_floor(cx, self.legs[key].session, |floor| floor.key(key, false, None));
        }
    }
}
