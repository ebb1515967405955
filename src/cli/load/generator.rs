//! The loop that places calls on time, and gives each call its messages and timeouts.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hashbrown::HashMap;
use indicatif::ProgressBar;

use super::Offer;
use super::call::{GroupCall, LoadContext, RadioLeg};
use super::site::Site;
use super::sockets::{Pair, Port, RadioSockets};
use super::tally::{Measure, Tally};
use super::throttle::Throttle;
use crate::base::Time;
use crate::cli::Outcome;
use crate::client::media::floor_kind;
use crate::client::{ClientMedia, McpttClient, SpeechCodec};
use crate::directory::Id;
use crate::mcptt::info::{self, Info};
use crate::sip::{Envelope, Message, Method, Parts, StartLine, Status};
use crate::timer::{TimerId, Wheel};

const NO_SOCKETS: &str = "the radios ran out of sockets";
const REDRAW: Duration = Duration::from_millis(100);
const PROBES: u32 = 6;
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// The index of a group, and that of a leg in its call.
type LegIndex = (usize, usize);

pub struct Generator<'a> {
    cx: LoadContext,
    site: &'a Site,
    offer: Offer,
    /// Sends the OPTIONS probes, and answers requests that belong to no call.
    default_client: McpttClient,
    /// Each group's call, if it has one, and that call's timer.
    calls: Vec<(Option<GroupCall>, Option<TimerId>)>,
    idle_groups: VecDeque<usize>,
    by_group: HashMap<Id, usize>,
    by_call_id: HashMap<Vec<u8>, LegIndex>,
    by_pair: HashMap<Pair, LegIndex>,
    timers: Wheel<usize>,
    /// One for each of the site's targets.
    throttles: Vec<Throttle>,
    /// Counts up from a random start, for SSRCs, tags and Call-IDs that differ between runs.
    serial: u32,
}

impl<'a> Generator<'a> {
    pub fn new(sockets: RadioSockets, site: &'a Site, offer: Offer) -> Outcome<Generator<'a>> {
        let (serial, sip) = (getrandom::u32().map_err(|cause| cause.to_string())?, sockets.address);
        let media = ClientMedia::new(sip, None, SpeechCodec::Pcmu, serial);
        Ok(Generator {
            default_client: McpttClient::new(site.groups[0].caller.as_str(), sip, serial, media),
            cx: LoadContext { sockets, tally: Tally::new(&offer), script: offer.script },
            site,
            offer,
            calls: site.groups.iter().map(|_| (None, None)).collect(),
            idle_groups: (0..site.groups.len()).collect(),
            by_group: site.groups.iter().enumerate().map(|(index, group)| (group.document.id.clone(), index)).collect(),
            by_call_id: HashMap::new(),
            by_pair: HashMap::new(),
            timers: Wheel::default(),
            throttles: vec![Throttle::default(); site.targets.len()],
            serial,
        })
    }

    /// Asks each target whether it is ready, so that a wrong address gets one error and no load.
    pub fn await_servers(&mut self) -> Outcome {
        for &target in &self.site.targets {
            let mut status = None;
            for _ in 0..PROBES {
                status = self.probe(target)?.or(status);
                if status == Some(Status::OK) {
                    break;
                }
            }
            match status {
                Some(Status::OK) => {}
                Some(status) => {
                    Err(format!("{target} is not ready: OPTIONS to {} got {}", self.site.psi, status.code()))?
                }
                None => Err(format!("nothing answers at {target}; is `muster serve` running there?"))?,
            }
        }
        Ok(())
    }

    fn probe(&mut self, target: SocketAddr) -> Outcome<Option<Status>> {
        let call_id = format!("probe-{}", self.next_serial());
        let (sockets, mut dialog) =
            (&mut self.cx.sockets, self.default_client.dialog_to(self.site.psi.as_str(), &call_id));
        sockets.send(Port::Sip, target, &self.default_client.request(&mut dialog, "OPTIONS").to_bytes());
        let (deadline, mut buffer, mut answer) = (sockets.now() + PROBE_INTERVAL, [0; 4096], None);
        while answer != Some(Status::OK) && sockets.now() < deadline {
            sockets.wait(deadline - sockets.now())?;
            while let Some((bytes, _)) = sockets.receive(Port::Sip, &mut buffer) {
                if let Ok(StartLine::Response { status, .. }) = Message::parse(bytes).map(|message| message.start()) {
                    answer = Some(status);
                }
            }
        }
        Ok(answer)
    }

    pub fn run(mut self, stop: &AtomicBool, bar: &ProgressBar) -> Outcome<Tally> {
        let (mut buffer, mut total, mut redraw) = (vec![0; 1 << 16], self.offer.calls(), Time::ZERO);
        let mut is_stopping = false;
        self.cx.sockets.restart_clock();
        loop {
            let now = self.cx.sockets.now();
            if stop.load(Ordering::Relaxed) && !std::mem::replace(&mut is_stopping, true) {
                (total, self.cx.script.spurts) = (self.cx.tally.offered, 0);
                (0..self.calls.len()).for_each(|group| self.with_call(group, GroupCall::hang_up));
            }
            while let Some(due) = self.next_arrival(total).filter(|&due| due <= now) {
                self.place_call(due);
            }
            while let Some(group) = self.timers.pop(now) {
                self.with_call(group, GroupCall::handle_timeout);
            }
            let (tally, arrival) = (&self.cx.tally, self.next_arrival(total));
            if arrival.is_none() && tally.under_way() == 0 {
                return Ok(self.cx.tally);
            }
            if now >= redraw {
                redraw = now + REDRAW;
                bar.set_position(tally.offered - tally.under_way());
                bar.set_message(format!("{} under way, {} failed", tally.under_way(), tally.failed()));
            }
            let wake = Time::earliest([arrival, self.timers.next_deadline(), Some(redraw)]).unwrap_or(redraw);
            for port in self.cx.sockets.wait(wake - self.cx.sockets.now())? {
                while let Some((bytes, from)) = self.cx.sockets.receive(port, &mut buffer) {
                    self.receive(port, bytes, from);
                }
            }
        }
    }

    fn next_arrival(&self, total: u64) -> Option<Time> {
        let placed = self.cx.tally.offered;
        (placed < total).then(|| Time::ZERO + Duration::from_secs_f64(placed as f64 / self.offer.rate))
    }

    fn next_serial(&mut self) -> u32 {
        self.serial = self.serial.wrapping_add(1);
        self.serial
    }

    fn place_call(&mut self, due: Time) {
        let (now, site, serial) = (self.cx.sockets.now(), self.site, self.next_serial());
        let turn = self.cx.tally.offered as usize % site.targets.len();
        let target = site.targets[turn];
        if !self.cx.script.is_emergency && self.throttles[turn].skips(now) {
            return self.cx.tally.call_throttled(now);
        }
        self.cx.tally.call_placed(now);
        self.cx.tally.measure(Measure::Lateness, due, now);
        let Some(&index) = self.idle_groups.front() else {
            return self.cx.tally.call_ended(now, Some("every group was still in its last call"));
        };
        let group = &site.groups[index];
        let Some(caller) = RadioLeg::new(&mut self.cx, group, &group.caller, serial, target) else {
            return self.cx.tally.call_ended(now, Some(NO_SOCKETS));
        };
        let call_id = format!("load-{}-{serial}", self.default_client.tag);
        self.idle_groups.pop_front();
        self.by_pair.insert(caller.pair, (index, 0));
        self.by_call_id.insert(call_id.clone().into(), (index, 0));
        let call = GroupCall::place(&self.cx, group, site, &call_id, caller);
        let timer = self.timers.start(call.wake, index);
        self.calls[index] = (Some(call), Some(timer));
    }

    /// Applies `act` to a group's call. Then it restarts the call's timer, or frees the call if it is over.
    fn with_call(&mut self, group: usize, act: impl FnOnce(&mut GroupCall, &mut LoadContext)) {
        let (held, timer) = &mut self.calls[group];
        let Some(call) = held else { return };
        act(call, &mut self.cx);
        self.timers.restart(timer, call.wake, group);
        let Some(call) = held.take_if(|call| call.is_over()) else { return };
        self.timers.clear(timer);
        for leg in &call.legs {
            self.by_call_id.remove(leg.dialog.call_id.as_bytes());
            self.by_pair.remove(&leg.pair);
            self.cx.sockets.give_back(leg.pair);
        }
        self.idle_groups.push_back(group);
        self.cx.tally.call_ended(self.cx.sockets.now(), call.failure.as_deref());
    }

    fn receive(&mut self, port: Port, bytes: &[u8], from: SocketAddr) -> Option<()> {
        match port {
            Port::Sip => self.receive_sip(&Message::parse(bytes).ok()?, from)?,
            Port::Speech(pair) => self.calls[self.by_pair.get(&pair)?.0].0.as_ref()?.take_speech(&mut self.cx, bytes),
            Port::Floor(pair) => {
                let (&(group, leg), kind) = (self.by_pair.get(&pair)?, floor_kind(bytes)?);
                self.with_call(group, |call, cx| call.take_floor_message(cx, leg, kind));
            }
        }
        Some(())
    }

    fn receive_sip(&mut self, message: &Message<'_>, from: SocketAddr) -> Option<()> {
        let envelope = Envelope::read(message).ok()?;
        let known = self.by_call_id.get(envelope.call_id).copied();
        let method = match message.start() {
            StartLine::Request { method, .. } => method,
            StartLine::Response { status, .. } => {
                self.note_overload(message, from);
                let (group, leg) = known?;
                self.with_call(group, |call, cx| call.take_response(cx, leg, status, message, from));
                return Some(());
            }
        };
        let is_invitation = method == Method::Invite && envelope.to.tag.is_none();
        let status = match known.or_else(|| is_invitation.then(|| self.admit(message, envelope.call_id, from))?) {
            Some((group, leg)) => {
                self.with_call(group, |call, cx| call.take_request(cx, leg, method, message, from));
                return Some(());
            }
            None if method == Method::Ack => return None,
            None if method == Method::Options => Status::OK,
            None if is_invitation => Status::TEMPORARILY_UNAVAILABLE,
            None => Status::new(481)?,
        };
        self.cx.sockets.send(Port::Sip, from, &self.default_client.response(message, status).to_bytes());
        Some(())
    }

    /// Takes the reduction that a response asks for. It may come from a shard's own port, and not from the target's.
    fn note_overload(&mut self, response: &Message<'_>, from: SocketAddr) -> Option<()> {
        let targets = || self.site.targets.iter();
        let index = targets().position(|&target| target == from);
        let index = index.or_else(|| targets().position(|target| target.ip() == from.ip()));
        self.throttles[index.filter(|_| self.cx.script.obeys_overload_control)?]
            .take_response(self.cx.sockets.now(), response)
    }

    /// Gives an invited member a leg in its group's call.
    fn admit(&mut self, invite: &Message<'_>, call_id: &[u8], from: SocketAddr) -> Option<LegIndex> {
        let (parts, serial) = (Parts::of(invite).ok()?, self.next_serial());
        let info = Info::of(&parts).ok()?;
        let group = *self.by_group.get(&info::id_in(&info.calling_group)?[..])?;
        let user = info::owned_id_in(&info.request_uri)?;
        let call = self.calls[group].0.as_mut().filter(|call| call.expects_members())?;
        let Some(leg) = RadioLeg::new(&mut self.cx, &self.site.groups[group], &user, serial, from) else {
            self.with_call(group, |call, cx| call.fail(cx, NO_SOCKETS));
            return None;
        };
        let leg_index = (group, call.legs.len());
        self.by_pair.insert(leg.pair, leg_index);
        self.by_call_id.insert(call_id.into(), leg_index);
        call.add_member(leg, invite);
        Some(leg_index)
    }
}
