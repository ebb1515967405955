//! A server of several shards on a virtual clock, and all that it has sent.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use muster::internal::base::{Addr, Counter, Gauges, Time};
use muster::internal::config::engine_settings;
use muster::internal::engine::{Arrival, Engine, EngineSettings, MemoryIo, Placement, ShardIo};
use muster::internal::journal::StoreRecord;
use muster::internal::routing::{Resolution, ResolvedAddress};
use muster::internal::sip::{Flow, Listener, Listeners, Transport};

use super::{CORE, Call, DOMAIN, Group, RADIOS, Radio, Sip};

pub const SERVER: &str = "127.0.0.1:5060";
/// Each shard has this many media port pairs.
pub const PAIRS: u16 = 4;
pub const FIRST_MEDIA_PORT: u16 = 20_000;

/// The files that a server is configured with.
#[derive(Clone)]
pub struct Setup {
    keys: Vec<(String, String)>,
    tables: String,
    files: Vec<(String, String)>,
}

impl Setup {
    pub fn bare() -> Setup {
        Setup { keys: Vec::new(), tables: String::new(), files: Vec::new() }.set("sip.shards", "2")
    }

    /// A controlling function, with a route to each of [`RADIOS`]. The floor never times a call out.
    pub fn new(group: Group) -> Setup {
        let route = |prefix: &str, to: Radio| {
            format!(
                "[[route]]\ndomain = '{DOMAIN}'\nprefix = '{prefix}'\nnext_hop = 'udp:{}'\npsi = 'sip:terminating@{DOMAIN}'",
                to.addr()
            )
        };
        let setup =
            RADIOS.iter().fold(Setup::without_routes(group), |setup, &radio| setup.table(&route(radio.name, radio)));
        setup.table(&route("", CORE)).set("mcptt.affiliation", "'all-members'")
    }

    pub fn without_routes(group: Group) -> Setup {
        Setup::bare()
            .set("mcptt.domain", &format!("'{DOMAIN}'"))
            .set("mcptt.profiles", "'profiles'")
            .set("floor.t4", "'infinite'")
            .group(group)
    }

    pub fn set(mut self, key: &str, value: &str) -> Setup {
        self.keys.retain(|(known, _)| known != key);
        self.keys.push((key.into(), value.into()));
        self
    }

    pub fn table(mut self, toml: &str) -> Setup {
        self.tables += &format!("{toml}\n");
        self
    }

    pub fn file(mut self, path: &str, content: String) -> Setup {
        self.files.push((path.into(), content));
        self
    }

    pub fn group(self, group: Group) -> Setup {
        let path = format!("groups/{}.xml", self.files.len());
        self.file(&path, group.xml())
    }

    pub fn profile(self, xml: String) -> Setup {
        let path = format!("profiles/{}.xml", self.files.len());
        self.file(&path, xml)
    }

    pub fn settings(&self) -> Arc<EngineSettings> {
        let config =
            self.keys.iter().map(|(key, value)| format!("{key} = {value}\n")).collect::<String>() + &self.tables;
        let files = self.files.iter().map(|(path, content)| (path.as_str(), content.as_str()));
        let mut settings =
            engine_settings(&[("muster.toml", config.as_str())].into_iter().chain(files).collect::<Vec<_>>())
                .unwrap_or_else(|error| panic!("{error}"));
        settings.media.own_ports =
            (0..settings.shards as u16 * PAIRS * 2).map(|index| server().with_port(FIRST_MEDIA_PORT + index)).collect();
        Arc::new(settings)
    }

    pub fn start(&self) -> World {
        let settings = self.settings();
        let engine = |shard| {
            let listeners = Listeners::new(
                [Transport::Udp, Transport::Tcp].map(|transport| Listener::new(transport, server())).into(),
                &[],
            );
            let media_pairs = (0..PAIRS)
                .map(|pair| server().with_port(FIRST_MEDIA_PORT + 2 * (shard as u16 * PAIRS + pair)))
                .collect();
            Engine::new(settings.clone(), Placement { shard, seed: [7; 32], listeners, media_pairs })
        };
        World {
            engines: (0..settings.shards).map(engine).collect(),
            io: Vec::new(),
            now: Time::ZERO,
            next_shard: 0,
            sip: HashMap::new(),
            packets: HashMap::new(),
            delay: 0,
            disk: Disk::Healthy,
            stored: Vec::new(),
            restarts: 0,
        }
    }
}

pub fn server() -> Addr {
    SERVER.parse().unwrap()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Disk {
    Healthy,
    Stalled,
    Full,
}

pub struct World {
    pub engines: Vec<Engine>,
    io: Vec<MemoryIo>,
    pub now: Time,
    /// Messages land on each shard in turn, so that every test exercises steering.
    next_shard: usize,
    sip: HashMap<Addr, VecDeque<Sip>>,
    pub packets: HashMap<Addr, VecDeque<(u64, Vec<u8>)>>,
    /// How many milliseconds each message has stood in a queue when it is read.
    pub delay: u64,
    pub disk: Disk,
    stored: Vec<StoreRecord>,
    restarts: u8,
}

impl World {
    pub fn of(group: Group) -> World {
        Setup::new(group).start()
    }

    pub fn millis(&self) -> u64 {
        self.now.as_millis()
    }

    pub fn send(&mut self, from: Radio, message: &Sip) {
        self.send_bytes(Flow::new(from.addr(), Transport::Udp, 0), message.text.as_bytes());
    }

    pub fn send_bytes(&mut self, flow: Flow, bytes: &[u8]) {
        let (shard, arrival) = self.next_arrival(flow);
        self.io[shard].deliver(&mut self.engines[shard], bytes, arrival);
        self.collect();
    }

    /// Puts a message in a shard's receive queue, and runs nothing.
    pub fn enqueue(&mut self, flow: Flow, bytes: &[u8]) {
        let (shard, arrival) = self.next_arrival(flow);
        self.io[shard].input.push_back((bytes.into(), arrival));
    }

    fn next_arrival(&mut self, flow: Flow) -> (usize, Arrival) {
        self.next_shard = (self.next_shard + 1) % self.engines.len();
        let at = Time::from_micros(self.now.as_micros().saturating_sub(self.delay * 1000));
        self.io.resize_with(self.engines.len(), MemoryIo::default);
        self.io[self.next_shard].now = self.now;
        (self.next_shard, Arrival::new(flow, at))
    }

    /// Tells the server that the transport could not send a message.
    pub fn bounce(&mut self, message: &Sip) {
        let mut shard = 0;
        while let Some(owner) = self.engines[shard].undeliverable(self.now, message.text.as_bytes()) {
            shard = owner;
        }
        self.collect();
    }

    /// Runs the shards and the store until nothing is left to do at this moment.
    pub fn collect(&mut self) {
        while self.turn() {}
    }

    /// Gives each shard one turn of the scheduler, and the store its own. Returns whether there is more to do now.
    pub fn turn(&mut self) -> bool {
        let (at, mut is_due, mut commits) = (self.millis(), false, Vec::new());
        self.io.resize_with(self.engines.len(), MemoryIo::default);
        for (shard, engine) in self.engines.iter_mut().enumerate() {
            let io = &mut self.io[shard];
            io.now = self.now;
            is_due |= engine.turn(io).is_some_and(|deadline| deadline <= self.now);
            for (flow, bytes) in io.sent.iter() {
                let text = String::from_utf8_lossy(bytes).into();
                self.sip.entry(flow.remote).or_default().push_back(Sip { text, flow: Some(flow), at });
            }
            io.packets
                .iter()
                .for_each(|(_, to, bytes)| self.packets.entry(to).or_default().push_back((at, bytes.to_vec())));
            io.sent.clear();
            io.packets.clear();
            for (bytes, hand_over) in std::mem::take(&mut io.hand_overs) {
                self.io[hand_over.shard].input.push_back((bytes, hand_over.arrival));
                is_due = true;
            }
            if self.disk != Disk::Stalled {
                commits.extend(engine.take_commits().into_iter().map(|commit| (shard, commit)));
            }
        }
        is_due |= !commits.is_empty();
        for (origin, commit) in commits {
            let stored = self.disk == Disk::Healthy;
            for record in commit.records.into_iter().filter(|_| stored) {
                record
                    .shards(self.engines.len())
                    .filter(|_| record.is_applied_after_storing())
                    .for_each(|shard| self.engines[shard].apply(self.now, &record, true));
                // As in the store, only the last state of an emergency or a call is kept.
                self.stored.retain(|earlier| match (earlier, &record) {
                    (StoreRecord::Emergency(earlier), StoreRecord::Emergency(later)) => earlier.group != later.group,
                    (StoreRecord::Call(earlier), StoreRecord::Call(later)) => earlier.key != later.key,
                    _ => true,
                });
                self.stored.push(record);
            }
            commit.response.iter().for_each(|response| self.engines[origin].committed(self.now, response, stored));
        }
        is_due
    }

    /// Restarts the server, which loses all but what was stored.
    pub fn restart(&mut self, setup: &Setup) {
        self.restarts += 1;
        self.engines =
            setup.start().engines.into_iter().map(|engine| engine.with_entropy([self.restarts; 32])).collect();
        self.stored.sort_by_key(|record| matches!(record, StoreRecord::Call(_)));
        for record in &self.stored {
            record.shards(self.engines.len()).for_each(|shard| self.engines[shard].apply(self.now, record, false));
        }
    }

    /// Lets time pass, stopping at every deadline on the way.
    pub fn pass(&mut self, millis: u64) {
        let end = Time::from_micros(self.now.as_micros() + millis * 1000);
        while let Some(deadline) =
            self.engines.iter().filter_map(Engine::next_deadline).min().filter(|&deadline| deadline <= end)
        {
            self.now = self.now.max(deadline);

            self.collect();
        }
        self.now = end;
    }

    pub fn reconfigure(&mut self, setup: &Setup) {
        let settings = setup.settings();
        self.engines.iter_mut().for_each(|engine| engine.reconfigure(self.now, settings.clone()));
    }

    /// Answers every look-up with these addresses, in order of preference. Returns how many look-ups there were.
    pub fn resolve(&mut self, to: &[Radio], ttl_seconds: u64) -> usize {
        let endpoint = |(priority, to): (u16, &Radio)| ResolvedAddress {
            transport: Transport::Udp,
            addr: to.addr(),
            priority,
            weight: 0,
        };
        let mut count = 0;
        for engine in &mut self.engines {
            for locator in engine.take_lookups() {
                let (endpoints, ttl) = ((0..).zip(to).map(endpoint).collect(), Duration::from_secs(ttl_seconds));
                engine.resolved(self.now, Resolution { locator, endpoints, ttl });
                count += 1;
            }
        }
        self.collect();
        count
    }

    /// The next message to a radio must be this method or status.
    #[track_caller]
    pub fn expect(&mut self, to: Radio, kind: &str) -> Sip {
        let Some(message) = self.sip.get_mut(&to.addr()).and_then(VecDeque::pop_front) else {
            panic!(
                "{} got nothing in place of {kind}; others have {:?}",
                to.name,
                self.sip.values().flatten().collect::<Vec<_>>()
            )
        };
        assert_eq!(message.kind(), kind, "to {}: {message:?}", to.name);
        message
    }

    pub fn take(&mut self, to: Radio) -> Vec<Sip> {
        self.sip.remove(&to.addr()).unwrap_or_default().into()
    }

    pub fn take_all(&mut self) -> Vec<Sip> {
        self.sip.drain().flat_map(|(_, messages)| messages).collect()
    }

    /// Asserts that the server has sent no SIP message that the test has not taken.
    #[track_caller]
    pub fn expect_silence(&mut self) {
        let unexpected = self.take_all();
        assert!(unexpected.is_empty(), "unexpected: {unexpected:?}");
    }

    pub fn count(&mut self, counter: Counter) -> u64 {
        self.engines.iter_mut().map(|engine| engine.counters()[counter]).sum()
    }

    pub fn gauges(&self) -> Gauges {
        let mut total = Gauges::default();
        self.engines.iter().for_each(|engine| total += engine.gauges());
        total
    }

    /// Lets all transactions time out, and asserts that nothing more is sent and no state or timer is left.
    #[track_caller]
    pub fn expect_all_clear(&mut self) {
        self.pass(40_000);
        self.expect_silence();
        assert_eq!(self.gauges(), Gauges::default());
        assert!(self.engines.iter().all(|engine| engine.next_deadline().is_none()));
    }

    pub fn reply(&mut self, who: Radio, request: &Sip, status: u16) {
        self.send(who, &who.response(request, status));
    }

    /// Expects a request and gives it 200. For an INVITE it also expects the ACK.
    #[track_caller]
    pub fn reply_ok(&mut self, who: Radio, method: &str) -> Sip {
        let request = self.expect(who, method);
        self.reply(who, &request, 200);
        if method == "INVITE" {
            self.expect(who, "ACK");
        }
        request
    }

    /// Sends an INVITE, and expects 100 Trying.
    #[track_caller]
    pub fn dial(&mut self, who: Radio, invite: Sip) -> Sip {
        self.send(who, &invite);
        self.expect(who, "100");
        invite
    }

    #[track_caller]
    pub fn ring(&mut self, who: Radio) -> Sip {
        let invite = self.expect(who, "INVITE");
        self.reply(who, &invite, 180);
        invite
    }

    #[track_caller]
    pub fn accept(&mut self, who: Radio, invite: &Sip) -> Call {
        self.reply(who, invite, 200);
        self.expect(who, "ACK");
        Call::received(who, invite)
    }

    #[track_caller]
    pub fn answer(&mut self, who: Radio) -> Call {
        Call::received(who, &self.reply_ok(who, "INVITE"))
    }

    #[track_caller]
    pub fn decline(&mut self, who: Radio, invite: &Sip, status: u16) {
        self.reply(who, invite, status);
        self.expect(who, "ACK");
    }

    #[track_caller]
    pub fn stop_ringing(&mut self, who: Radio, invite: &Sip) {
        self.reply_ok(who, "CANCEL");
        self.decline(who, invite, 487);
    }

    /// Expects the 200 to a radio's INVITE, and acknowledges it.
    #[track_caller]
    pub fn connected(&mut self, who: Radio) -> Call {
        let mut call = Call::placed(who, &self.expect(who, "200"));
        self.send(who, &call.request("ACK"));
        call
    }

    /// Expects an INVITE's failure, and acknowledges it.
    #[track_caller]
    pub fn failed(&mut self, who: Radio, invite: &Sip, status: &str) -> Sip {
        let failure = self.expect(who, status);
        self.send(who, &invite.ack_of(&failure));
        failure
    }

    /// Sends a request that is answered at once, and acknowledges the answer to an INVITE.
    #[track_caller]
    pub fn ask(&mut self, who: Radio, request: &Sip, status: &str) -> Sip {
        self.send(who, request);
        match (request.kind(), status) {
            ("INVITE", "200") => self.connected(who).server,
            ("INVITE", _) => self.failed(who, request, status),
            _ => self.expect(who, status),
        }
    }

    #[track_caller]
    pub fn join(&mut self, who: Radio, invite: &Sip) -> Call {
        self.send(who, invite);
        self.connected(who)
    }

    #[track_caller]
    pub fn hang_up(&mut self, call: &mut Call) {
        self.ask(call.who, &call.request("BYE"), "200");
    }

    /// The first radio calls with `invite`, and the others answer. Floor messages so far are forgotten.
    #[track_caller]
    pub fn establish_with<const N: usize>(&mut self, radios: [Radio; N], invite: Sip) -> [Call; N] {
        self.dial(radios[0], invite);
        let mut calls: Vec<Call> = radios[1..].iter().map(|&member| self.answer(member)).collect();
        calls.insert(0, self.connected(radios[0]));
        self.packets.clear();
        calls.try_into().unwrap()
    }

    #[track_caller]
    pub fn establish<const N: usize>(&mut self, radios: [Radio; N]) -> [Call; N] {
        self.establish_with(radios, radios[0].invite())
    }
}

/// A call among all the members of a plain group.
#[track_caller]
pub fn call_of<const N: usize>(radios: [Radio; N]) -> (World, [Call; N]) {
    let mut world = World::of(Group::of(&radios));
    let calls = world.establish(radios);
    (world, calls)
}
