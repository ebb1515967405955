//! The loop that places calls on time, and gives each call its messages and timeouts.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hashbrown::HashMap;
use indicatif::ProgressBar;

use super::Offer;
use super::call::{GroupCall, Leg, World};
use super::site::Site;
use super::tally::{Measure, Tally};
use super::wire::{Pair, Port, Wire};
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
type Place = (usize, usize);

pub struct Generator<'a> {
    world: World,
    site: &'a Site,
    offer: Offer,
    /// Sends the OPTIONS probes, and answers requests that belong to no call.
    desk: McpttClient,
    /// Each group's call, if it has one, and that call's timer.
    calls: Vec<(Option<GroupCall>, Option<TimerId>)>,
    idle_teams: VecDeque<usize>,
    by_group: HashMap<Id, usize>,
    by_call_id: HashMap<Vec<u8>, Place>,
    by_pair: HashMap<Pair, Place>,
    timers: Wheel<usize>,
    /// Counts up from a random start, for SSRCs, tags and Call-IDs that differ between runs.
    serial: u32,
}

impl<'a> Generator<'a> {
    pub fn new(wire: Wire, site: &'a Site, offer: Offer) -> Outcome<Generator<'a>> {
        let (serial, sip) = (getrandom::u32().map_err(|cause| cause.to_string())?, wire.address);
        let media = ClientMedia::new(sip, None, SpeechCodec::Pcmu, serial);
        Ok(Generator {
            desk: McpttClient::new(site.teams[0].caller.as_str(), sip, serial, media),
            world: World { wire, tally: Tally::new(&offer), script: offer.script },
            site,
            offer,
            calls: site.teams.iter().map(|_| (None, None)).collect(),
            idle_teams: (0..site.teams.len()).collect(),
            by_group: site.teams.iter().enumerate().map(|(index, team)| (team.group.id.clone(), index)).collect(),
            by_call_id: HashMap::new(),
            by_pair: HashMap::new(),
            timers: Wheel::default(),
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
        let (wire, mut dialog) = (&mut self.world.wire, self.desk.dialog_to(self.site.psi.as_str(), &call_id));
        wire.send(Port::Sip, target, &self.desk.request(&mut dialog, "OPTIONS").to_bytes());
        let (deadline, mut buffer, mut answer) = (wire.now() + PROBE_INTERVAL, [0; 4096], None);
        while answer != Some(Status::OK) && wire.now() < deadline {
            wire.wait(deadline - wire.now())?;
            while let Some((bytes, _)) = wire.receive(Port::Sip, &mut buffer) {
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
        self.world.wire.restart_clock();
        loop {
            let now = self.world.wire.now();
            if stop.load(Ordering::Relaxed) && !std::mem::replace(&mut is_stopping, true) {
                (total, self.world.script.spurts) = (self.world.tally.offered, 0);
                (0..self.calls.len()).for_each(|team| self.with_call(team, GroupCall::hang_up));
            }
            while let Some(due) = self.next_arrival(total).filter(|&due| due <= now) {
                self.place_call(due);
            }
            while let Some(team) = self.timers.pop(now) {
                self.with_call(team, GroupCall::handle_timeout);
            }
            let (tally, arrival) = (&self.world.tally, self.next_arrival(total));
            if arrival.is_none() && tally.under_way() == 0 {
                return Ok(self.world.tally);
            }
            if now >= redraw {
                redraw = now + REDRAW;
                bar.set_position(tally.offered - tally.under_way());
                bar.set_message(format!("{} under way, {} failed", tally.under_way(), tally.failed()));
            }
            let wake = Time::earliest([arrival, self.timers.next_deadline(), Some(redraw)]).unwrap_or(redraw);
            for port in self.world.wire.wait(wake - self.world.wire.now())? {
                while let Some((bytes, from)) = self.world.wire.receive(port, &mut buffer) {
                    self.receive(port, bytes, from);
                }
            }
        }
    }

    fn next_arrival(&self, total: u64) -> Option<Time> {
        let placed = self.world.tally.offered;
        (placed < total).then(|| Time::ZERO + Duration::from_secs_f64(placed as f64 / self.offer.rate))
    }

    fn next_serial(&mut self) -> u32 {
        self.serial = self.serial.wrapping_add(1);
        self.serial
    }

    fn place_call(&mut self, due: Time) {
        let (now, site, serial) = (self.world.wire.now(), self.site, self.next_serial());
        let target = site.targets[self.world.tally.offered as usize % site.targets.len()];
        self.world.tally.call_placed(now);
        self.world.tally.measure(Measure::Lateness, due, now);
        let Some(&index) = self.idle_teams.front() else {
            return self.world.tally.call_ended(now, Some("every group was still in its last call"));
        };
        let team = &site.teams[index];
        let Some(caller) = Leg::new(&mut self.world.wire, team, &team.caller, serial, target) else {
            return self.world.tally.call_ended(now, Some(NO_SOCKETS));
        };
        let call_id = format!("load-{}-{serial}", self.desk.tag);
        self.idle_teams.pop_front();
        self.by_pair.insert(caller.pair, (index, 0));
        self.by_call_id.insert(call_id.clone().into(), (index, 0));
        let call = GroupCall::place(&self.world, team, &site.psi, &call_id, caller);
        let timer = self.timers.start(call.wake, index);
        self.calls[index] = (Some(call), Some(timer));
    }

    /// Applies `act` to a group's call. Then it restarts the call's timer, or frees the call if it is over.
    fn with_call(&mut self, team: usize, act: impl FnOnce(&mut GroupCall, &mut World)) {
        let (held, timer) = &mut self.calls[team];
        let Some(call) = held else { return };
        act(call, &mut self.world);
        self.timers.restart(timer, call.wake, team);
        let Some(call) = held.take_if(|call| call.is_over()) else { return };
        self.timers.clear(timer);
        for leg in &call.legs {
            self.by_call_id.remove(leg.dialog.call_id.as_bytes());
            self.by_pair.remove(&leg.pair);
            self.world.wire.give_back(leg.pair);
        }
        self.idle_teams.push_back(team);
        self.world.tally.call_ended(self.world.wire.now(), call.failure.as_deref());
    }

    fn receive(&mut self, port: Port, bytes: &[u8], from: SocketAddr) -> Option<()> {
        match port {
            Port::Sip => self.receive_sip(&Message::parse(bytes).ok()?, from)?,
            Port::Speech(pair) => {
                self.calls[self.by_pair.get(&pair)?.0].0.as_ref()?.take_speech(&mut self.world, bytes)
            }
            Port::Floor(pair) => {
                let (&(team, leg), kind) = (self.by_pair.get(&pair)?, floor_kind(bytes)?);
                self.with_call(team, |call, world| call.take_floor_message(world, leg, kind));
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
                let (team, leg) = known?;
                self.with_call(team, |call, world| call.take_response(world, leg, status, message, from));
                return Some(());
            }
        };
        let is_invitation = method == Method::Invite && envelope.to.tag.is_none();
        let status = match known.or_else(|| is_invitation.then(|| self.admit(message, envelope.call_id, from))?) {
            Some((team, leg)) => {
                self.with_call(team, |call, world| call.take_request(world, leg, method, message, from));
                return Some(());
            }
            None if method == Method::Ack => return None,
            None if method == Method::Options => Status::OK,
            None if is_invitation => Status::TEMPORARILY_UNAVAILABLE,
            None => Status::new(481)?,
        };
        self.world.wire.send(Port::Sip, from, &self.desk.response(message, status).to_bytes());
        Some(())
    }

    /// Gives an invited member a leg in its group's call.
    fn admit(&mut self, invite: &Message<'_>, call_id: &[u8], from: SocketAddr) -> Option<Place> {
        let (parts, serial) = (Parts::of(invite).ok()?, self.next_serial());
        let info = Info::of(&parts).ok()?;
        let team = *self.by_group.get(&info::id_in(&info.calling_group)?[..])?;
        let user = info::owned_id_in(&info.request_uri)?;
        let call = self.calls[team].0.as_mut().filter(|call| call.expects_members())?;
        let Some(leg) = Leg::new(&mut self.world.wire, &self.site.teams[team], &user, serial, from) else {
            self.with_call(team, |call, world| call.fail(world, NO_SOCKETS));
            return None;
        };
        let place = (team, call.legs.len());
        self.by_pair.insert(leg.pair, place);
        self.by_call_id.insert(call_id.into(), place);
        call.add_member(leg, invite);
        Some(place)
    }
}
