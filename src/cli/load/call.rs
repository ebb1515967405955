//! One group call, from the side of all its radios: set-up, talk spurts in turn, and release.

use std::net::SocketAddr;
use std::time::Duration;

use super::site::{CallableGroup, Site};
use super::sockets::{Pair, Port, RadioSockets};
use super::tally::{Measure, Tally};
use super::throttle;
use crate::base::{Time, text};
use crate::client::media::server_addresses;
use crate::client::{ClientDialog, ClientMedia, McpttClient, method_of};
use crate::directory::Id;
use crate::mcptt::info::Indications;
use crate::media::floor::FloorMessageKind;
use crate::sip::{Message, Method, Name, Status};

const FRAME: Duration = Duration::from_millis(20);
/// The retransmission timers of RFC 3261 17.1.1.1. Floor control messages use them too.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// How long any step may take before the call counts as failed.
const STEP_TIMEOUT: Duration = Duration::from_secs(10);
/// How many frames' send times are kept, to measure their delay: five seconds of them.
const TIMED_FRAMES: usize = 256;

#[derive(Clone, Copy)]
pub struct Script {
    pub spurts: u32,
    pub talk: Duration,
    pub pause: Duration,
    pub is_emergency: bool,
    pub obeys_overload_control: bool,
}

impl Script {
    /// How long a call lasts if the server answers at once.
    pub fn length(&self) -> Duration {
        self.talk * self.spurts + self.pause * self.spurts.saturating_sub(1)
    }
}

/// What all calls share.
pub struct LoadContext {
    pub sockets: RadioSockets,
    pub tally: Tally,
    pub script: Script,
}

#[derive(Clone, Copy, PartialEq)]
enum LegProgress {
    Early,
    Confirmed,
    Leaving,
    Gone,
}

pub struct RadioLeg {
    radio: McpttClient,
    pub dialog: ClientDialog,
    /// The server's speech and floor control addresses.
    server_media: Option<(SocketAddr, SocketAddr)>,
    pub pair: Pair,
    /// Where the server's last INVITE or 200 came from. In a cluster it changes when the call moves.
    server: SocketAddr,
    may_talk: bool,
    state: LegProgress,
    /// The INVITE, 200 or BYE to retransmit until it is answered.
    unanswered: Option<Vec<u8>>,
}

impl RadioLeg {
    /// `None` if there are no sockets for it.
    pub fn new(
        LoadContext { sockets, script, .. }: &mut LoadContext,
        group: &CallableGroup,
        user: &Id,
        ssrc: u32,
        server: SocketAddr,
    ) -> Option<RadioLeg> {
        let pair = sockets.take_pair()?;
        let [sip, speech, floor] =
            [Port::Sip, Port::Speech(pair), Port::Floor(pair)].map(|port| sockets.address_of(port));
        let media = ClientMedia::new(speech, Some(floor.port()), group.codec, ssrc);
        let via_params = if script.obeys_overload_control { throttle::VIA_PARAMS } else { "" };
        Some(RadioLeg {
            radio: McpttClient { via_params, ..McpttClient::new(user.as_str(), sip, ssrc, media) },
            dialog: ClientDialog::default(),
            server_media: None,
            pair,
            server,
            may_talk: group.document.find(user.as_bytes()).is_some_and(|member| !member.receive_only),
            state: LegProgress::Early,
            unanswered: None,
        })
    }

    /// Takes the server's addresses from its INVITE, or from its final response to ours.
    fn update_server(&mut self, message: &Message<'_>, from: SocketAddr) {
        (self.server, self.server_media) = (from, server_addresses(message).or(self.server_media));
    }

    fn send_until_answered(&mut self, sockets: &RadioSockets, message: Vec<u8>) {
        sockets.send(Port::Sip, self.server, &message);
        self.unanswered = Some(message);
    }

    fn set_state(&mut self, state: LegProgress) {
        (self.state, self.unanswered) = (state, None);
    }

    fn send_floor(&self, sockets: &RadioSockets, kind: FloorMessageKind) {
        if let Some((_, floor)) = self.server_media {
            sockets.send(Port::Floor(self.pair), floor, &self.radio.media.floor_message(kind, 0));
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum CallProgress {
    /// Until the caller and every member are in the call.
    Inviting,
    Requesting,
    Talking,
    Releasing,
    Pausing,
    Leaving,
    Over,
}

pub struct GroupCall {
    /// The caller's leg is the first.
    pub legs: Vec<RadioLeg>,
    size: usize,
    phase: CallProgress,
    /// When the phase began, and when it next has something to do.
    since: Time,
    pub wake: Time,
    talker: usize,
    spurts: u32,
    /// The caller's INVITE asks for the floor, and the grant may come before the members do.
    caller_has_floor: bool,
    sequence: u16,
    sent_at: Box<[Time; TIMED_FRAMES]>,
    pub failure: Option<String>,
}

impl GroupCall {
    pub fn place(
        cx: &LoadContext,
        group: &CallableGroup,
        site: &Site,
        call_id: &str,
        mut caller: RadioLeg,
    ) -> GroupCall {
        caller.dialog = caller.radio.dialog_to(site.psi.as_str(), call_id);
        let indications = Indications { emergency: cx.script.is_emergency.then_some(true), ..Indications::default() };
        let mut invite = (caller.radio.group_invite(&mut caller.dialog, group.document.id.as_str(), indications))
            .header("P-Asserted-Identity", format_args!("<{}>", group.caller));
        if cx.script.is_emergency {
            invite = invite.header("Resource-Priority", &site.emergency_priority);
        }
        let now = cx.sockets.now();
        caller.send_until_answered(&cx.sockets, invite.to_bytes());
        GroupCall {
            legs: vec![caller],
            size: group.document.capacity(),
            phase: CallProgress::Inviting,
            since: now,
            wake: now + T1,
            talker: 0,
            spurts: 0,
            caller_has_floor: false,
            sequence: 0,
            sent_at: Box::new([now; TIMED_FRAMES]),
            failure: None,
        }
    }

    pub fn is_over(&self) -> bool {
        self.phase == CallProgress::Over
    }

    pub fn expects_members(&self) -> bool {
        self.phase == CallProgress::Inviting && self.legs.len() < self.size
    }

    pub fn add_member(&mut self, mut leg: RadioLeg, invite: &Message<'_>) {
        leg.dialog = ClientDialog::from_request(invite, &leg.radio.tag);
        self.legs.push(leg);
    }

    pub fn take_request(
        &mut self,
        cx: &mut LoadContext,
        leg: usize,
        method: Method,
        request: &Message<'_>,
        from: SocketAddr,
    ) {
        let leg = &mut self.legs[leg];
        if method == Method::Ack {
            if leg.state == LegProgress::Early {
                leg.set_state(LegProgress::Confirmed);
            }
            return self.advance(cx);
        }
        let response = leg.radio.response(request, Status::OK).to_bytes();
        cx.sockets.send(Port::Sip, from, &response);
        match method {
            Method::Invite => {
                leg.update_server(request, from);
                leg.dialog.refresh_target(request);
                if leg.state == LegProgress::Early {
                    leg.unanswered = Some(response);
                }
            }
            Method::Bye => {
                leg.set_state(LegProgress::Gone);
                match self.phase {
                    // The caller's own response will say why.
                    CallProgress::Inviting if self.legs[0].state == LegProgress::Early => {}
                    CallProgress::Leaving => self.advance(cx),
                    _ => self.fail(cx, "the server ended the call early"),
                }
            }
            _ => {}
        }
    }

    pub fn take_response(
        &mut self,
        cx: &mut LoadContext,
        leg: usize,
        status: Status,
        response: &Message<'_>,
        from: SocketAddr,
    ) {
        let leg = &mut self.legs[leg];
        match method_of(response) {
            Method::Invite if leg.state == LegProgress::Early && !status.is_final() => leg.unanswered = None,
            Method::Invite if status.is_final() && leg.state != LegProgress::Leaving => {
                leg.update_server(response, from);
                leg.dialog.receive_response(response);
                cx.sockets.send(Port::Sip, from, &leg.radio.request(&mut leg.dialog, "ACK").to_bytes());
                if leg.state != LegProgress::Early {
                    return;
                }
                if !status.is_success() {
                    leg.set_state(LegProgress::Gone);
                    return self.fail(cx, &refusal("INVITE", status, response));
                }
                leg.set_state(LegProgress::Confirmed);
                if self.phase == CallProgress::Inviting {
                    self.measure(cx, Measure::SetUp);
                }
            }
            Method::Bye if status.is_final() && leg.state == LegProgress::Leaving => {
                leg.set_state(LegProgress::Gone);
                if !status.is_success() {
                    return self.fail(cx, &refusal("BYE", status, response));
                }
            }
            _ => return,
        }
        self.advance(cx);
    }

    pub fn take_floor_message(&mut self, cx: &mut LoadContext, leg: usize, kind: FloorMessageKind) {
        match (self.phase, kind) {
            _ if leg != self.talker => {}
            (CallProgress::Inviting, FloorMessageKind::Granted) => self.caller_has_floor = true,
            (CallProgress::Requesting, FloorMessageKind::Granted) => {
                // The first grant answers the INVITE, and not the request.
                if self.spurts > 0 {
                    self.measure(cx, Measure::FloorGrant);
                }
                self.enter(cx, CallProgress::Talking);
            }
            (CallProgress::Requesting, FloorMessageKind::Deny) => self.fail(cx, "the floor was denied"),
            (CallProgress::Talking, FloorMessageKind::Revoke) => {
                cx.tally.revoked += 1;
                self.enter(cx, CallProgress::Releasing);
            }
            (CallProgress::Releasing, FloorMessageKind::Idle) => {
                self.spurts += 1;
                self.enter(
                    cx,
                    if self.spurts < cx.script.spurts { CallProgress::Pausing } else { CallProgress::Leaving },
                );
            }
            _ => {}
        }
    }

    pub fn take_speech(&self, cx: &mut LoadContext, packet: &[u8]) {
        let Some(&[_, _, high, low]) = packet.first_chunk() else { return };
        let sequence = u16::from_be_bytes([high, low]);
        if usize::from(self.sequence.wrapping_sub(sequence)) < TIMED_FRAMES {
            cx.tally.measure(Measure::Speech, self.sent_at[usize::from(sequence) % TIMED_FRAMES], cx.sockets.now());
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut LoadContext) {
        let waited = cx.sockets.now() - self.since;
        match self.phase {
            CallProgress::Talking if self.wake - self.since >= cx.script.talk => {
                self.enter(cx, CallProgress::Releasing)
            }
            CallProgress::Talking => self.speak(cx),
            CallProgress::Pausing => {
                let mut turns = (1..=self.legs.len()).map(|step| (self.talker + step) % self.legs.len());
                self.talker = turns.find(|&leg| self.legs[leg].may_talk).unwrap_or(0);
                self.enter(cx, CallProgress::Requesting);
            }
            _ if waited >= STEP_TIMEOUT => self.give_up(cx),
            _ => {
                self.wake = (self.since + waited + (T1 + waited).min(T2)).min(self.since + STEP_TIMEOUT);
                for (leg, message) in self.legs.iter().filter_map(|leg| Some((leg, leg.unanswered.as_ref()?))) {
                    cx.sockets.send(Port::Sip, leg.server, message);
                    cx.tally.retransmissions += 1;
                }
                cx.tally.retransmissions += u64::from(self.send_floor(cx));
            }
        }
    }

    /// Ends the call early, after releasing the floor if it is held.
    pub fn hang_up(&mut self, cx: &mut LoadContext) {
        if !matches!(self.phase, CallProgress::Inviting | CallProgress::Releasing | CallProgress::Leaving) {
            self.enter(
                cx,
                if self.phase == CallProgress::Talking { CallProgress::Releasing } else { CallProgress::Leaving },
            );
        }
    }

    fn enter(&mut self, cx: &mut LoadContext, phase: CallProgress) {
        let now = cx.sockets.now();
        let first_wait = match phase {
            CallProgress::Talking => Duration::ZERO,
            CallProgress::Pausing => cx.script.pause,
            _ => T1,
        };
        (self.phase, self.since, self.wake) = (phase, now, now + first_wait);
        self.send_floor(cx);
        self.advance(cx);
    }

    /// Sends the floor control message whose answer the phase waits for, if there is one.
    fn send_floor(&self, cx: &LoadContext) -> bool {
        let kind = match self.phase {
            CallProgress::Requesting => FloorMessageKind::Request,
            CallProgress::Releasing => FloorMessageKind::Release,
            _ => return false,
        };
        self.legs[self.talker].send_floor(&cx.sockets, kind);
        true
    }

    /// Takes the step that the legs' states now allow.
    fn advance(&mut self, cx: &mut LoadContext) {
        let all_are = |state| self.legs.iter().all(|leg| leg.state == state);
        match self.phase {
            CallProgress::Inviting if self.legs.len() == self.size && all_are(LegProgress::Confirmed) => {
                self.measure(cx, Measure::AllJoined);
                let first = if self.caller_has_floor { CallProgress::Talking } else { CallProgress::Requesting };
                self.enter(cx, if cx.script.spurts == 0 { CallProgress::Leaving } else { first });
            }
            CallProgress::Leaving if all_are(LegProgress::Gone) => {
                if self.failure.is_none() {
                    self.measure(cx, Measure::Release);
                }
                self.phase = CallProgress::Over;
            }
            CallProgress::Leaving => {
                // The server releases the last participant (TS 24.379 6.3.8), which is left to be the caller.
                let staying = usize::from(self.failure.is_none());
                for leg in self.legs[staying..].iter_mut().filter(|leg| leg.state == LegProgress::Confirmed) {
                    let bye = leg.radio.request(&mut leg.dialog, "BYE").to_bytes();
                    leg.state = LegProgress::Leaving;
                    leg.send_until_answered(&cx.sockets, bye);
                }
            }
            _ => {}
        }
    }

    fn speak(&mut self, cx: &mut LoadContext) {
        let (talker, now) = (&self.legs[self.talker], cx.sockets.now());
        self.sequence = self.sequence.wrapping_add(1);
        self.sent_at[usize::from(self.sequence) % TIMED_FRAMES] = now;
        if let Some((speech, _)) = talker.server_media {
            cx.sockets.send(Port::Speech(talker.pair), speech, &talker.radio.media.speech_packet(self.sequence));
        }
        cx.tally.speech_due += self.legs.len() as u64 - 1;
        self.wake += FRAME;
    }

    fn measure(&self, cx: &mut LoadContext, measure: Measure) {
        cx.tally.measure(measure, self.since, cx.sockets.now());
    }

    fn give_up(&mut self, cx: &mut LoadContext) {
        let awaited = match self.phase {
            CallProgress::Inviting if self.legs[0].state == LegProgress::Early => "the INVITE got no final response",
            CallProgress::Inviting => "not every member was invited",
            CallProgress::Requesting => "the floor was not granted",
            CallProgress::Releasing => "the floor did not become idle",
            _ => "the call was not released",
        };
        if self.phase == CallProgress::Leaving {
            self.legs.iter_mut().for_each(|leg| leg.set_state(LegProgress::Gone));
        }
        self.fail(cx, &format!("{awaited} within {} s", STEP_TIMEOUT.as_secs()));
    }

    /// Marks the call as failed and releases it. Only its first cause of failure is reported.
    pub fn fail(&mut self, cx: &mut LoadContext, cause: &str) {
        self.failure.get_or_insert_with(|| cause.to_owned());
        if self.phase == CallProgress::Leaving { self.advance(cx) } else { self.enter(cx, CallProgress::Leaving) }
    }
}

fn refusal(method: &str, status: Status, response: &Message<'_>) -> String {
    let warning = response.header(Name::Warning).and_then(|warning| warning.split(|&byte| byte == b'"').nth(1));
    let warning = warning.map(|quoted| format!(": {:.200}", text::lossy(quoted))).unwrap_or_default();
    format!("the {method} got {} {}{warning}", status.code(), status.reason())
}
