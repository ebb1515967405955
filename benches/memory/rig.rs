//! Engines on a virtual clock, with the peers of their calls. Only the engines' own work is counted.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use muster::internal::base::Time;
use muster::internal::config::engine_settings;
use muster::internal::directory::Id;
use muster::internal::engine::{Arrival, Engine, EngineSettings, MemoryIo, Placement};
use muster::internal::journal::{SignOn, StoreRecord};
use muster::internal::media::Packets;
use muster::internal::sip::{Flow, Listener, Listeners, Message, Method, Status, Transport};

use crate::common::documents;
use crate::common::radio::{self, Radio};

pub const MEMBERS: usize = 5;
pub const GROUPS: usize = 1000;
pub const FIRST_MEDIA_PORT: u16 = 20_000;
/// These media port pairs are enough for half a million legs.
const MEDIA_PAIRS: u16 = 64;
const TNG2: Duration = Duration::from_secs(600);
const CALLERS: SocketAddr = loopback(5080);
const CALLEES: SocketAddr = loopback(5070);

type MessageKind = (Method, Option<Status>);
const INVITE: MessageKind = (Method::Invite, None);
const TRYING: MessageKind = (Method::Invite, Some(Status::TRYING));
const ANSWER: MessageKind = (Method::Invite, Some(Status::OK));
const ACK: MessageKind = (Method::Ack, None);
const BYE: MessageKind = (Method::Bye, None);
const BYE_OK: MessageKind = (Method::Bye, Some(Status::OK));

const fn loopback(port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), port)
}

/// A member of the first group. Member 0 is the caller.
pub fn member(number: usize) -> Radio {
    member_of(0, number)
}

/// Each group's media has an IP address of its own.
fn member_of(group: usize, number: usize) -> Radio {
    let (ip, port) = (Ipv4Addr::from_bits(Ipv4Addr::LOCALHOST.to_bits() + group as u32), 40_000 + 2 * number as u16);
    let sip = if number == 0 { CALLERS } else { CALLEES };
    Radio { sip, speech: (ip, port).into(), floor: Some((ip, port + 1).into()) }
}

pub fn proxied_invite(call: usize) -> String {
    member(0).invite(call, "sip:desk@far.example.org")
}

pub fn engine(settings: &Arc<EngineSettings>, shard: usize) -> Engine {
    let placement = Placement {
        shard,
        seed: [7; 32],
        listeners: Listeners::new(vec![Listener::new(Transport::Udp, loopback(5060).into())], &[]),
        media_pairs: (0..MEDIA_PAIRS).map(|pair| loopback(FIRST_MEDIA_PORT + 2 * pair).into()).collect(),
    };
    let mut engine = Engine::new(settings.clone(), placement);
    engine.want_reports();
    engine
}

fn nanoseconds() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
}

pub struct Rig {
    /// The first shard's engine, which receives every message first.
    pub engine: Engine,
    others: Vec<Engine>,
    pub now: Time,
    /// `meter` reads a running total, by default of nanoseconds. `used` is the part of it spent inside the engines.
    pub meter: fn() -> u64,
    pub used: u64,
    /// If set, each message that the peers send is added to it.
    pub inputs: Option<Vec<(String, Arrival)>>,
    io: Vec<MemoryIo>,
    /// The function that group calls are placed to.
    psi: &'static str,
    groups: usize,
    calls: usize,
}

impl Rig {
    pub fn new(shards: usize) -> Rig {
        Rig::with_groups(shards, GROUPS)
    }

    pub fn with_groups(shards: usize, groups: usize) -> Rig {
        Rig::configured(documents::configuration(shards, CALLEES, TNG2), shards, groups)
    }

    /// One shard on which every member has signed on, so that each leg passes through the participating function.
    pub fn with_clients(groups: usize) -> Rig {
        let mut rig = Rig::configured(documents::configuration_for_clients(1, CALLEES, TNG2), 1, groups);
        for user in (0..groups).flat_map(|group| (0..MEMBERS).map(move |member| documents::user_id(group, member))) {
            let (id, reach) = (Id::parse(&user).unwrap(), Some((user.into(), rig.arrival(CALLEES).flow)));
            let expires = rig.now + Duration::from_secs(86_400);
            let sign_on = SignOn { identity: id.clone(), user: id, reach, answers_automatically: None, expires };
            rig.engine.apply(rig.now, &StoreRecord::SignOn(sign_on), false);
        }
        Rig { psi: documents::PARTICIPATING_PSI, ..rig }
    }

    fn configured(configuration: (String, String), shards: usize, groups: usize) -> Rig {
        let mut files = vec![configuration];
        files.extend((0..groups).map(|group| documents::group(group, MEMBERS, Duration::from_secs(5))));
        let files: Vec<_> = files.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect();
        let settings = Arc::new(engine_settings(&files).unwrap());
        Rig {
            engine: engine(&settings, 0),
            others: (1..shards).map(|shard| engine(&settings, shard)).collect(),
            now: Time::ZERO,
            meter: nanoseconds,
            used: 0,
            inputs: None,
            io: (0..shards).map(|_| MemoryIo::default()).collect(),
            psi: documents::PSI,
            groups,
            calls: 0,
        }
    }

    pub fn engines(&mut self) -> impl Iterator<Item = &mut Engine> {
        [&mut self.engine].into_iter().chain(&mut self.others)
    }

    pub fn arrival(&self, from: SocketAddr) -> Arrival {
        Arrival::new(Flow::new(from.into(), Transport::Udp, 0), self.now)
    }

    /// Lets time pass, during which the engines must send nothing.
    pub fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.turn(CALLERS, &[], []);
        }
    }

    /// Runs the scheduler of each shard until nothing is left to do now. Commits and reports are dropped.
    fn run(&mut self) {
        for io in &mut self.io {
            io.now = self.now;
            io.sent.clear();
            io.packets.clear();
        }
        let mut is_due = true;
        while std::mem::take(&mut is_due) {
            for (shard, engine) in [&mut self.engine].into_iter().chain(&mut self.others).enumerate() {
                is_due |= engine.turn(&mut self.io[shard]).is_some_and(|deadline| deadline <= self.now);
                drop((engine.take_commits(), engine.take_reports()));
                for (bytes, to) in std::mem::take(&mut self.io[shard].hand_overs) {
                    self.io[to.shard].input.push_back((bytes, to.arrival));
                    is_due = true;
                }
            }
        }
    }

    /// Runs the shards, and returns the media that the first has sent.
    pub fn take_packets(&mut self) -> &Packets {
        self.run();
        &self.io[0].packets
    }

    /// Delivers some messages and runs the shards. What the engines send must be of the kinds `expected`, in any order,
    /// and comes back in that order.
    #[track_caller]
    fn turn<const N: usize>(
        &mut self,
        from: SocketAddr,
        messages: &[String],
        expected: [MessageKind; N],
    ) -> [Vec<u8>; N] {
        self.now += Duration::from_micros(200);
        let arrival = self.arrival(from);
        self.io[0].input.extend(messages.iter().map(|message| (message.as_bytes().into(), arrival)));
        let before = (self.meter)();
        self.run();
        self.used += (self.meter)() - before;
        if let Some(inputs) = &mut self.inputs {
            inputs.extend(messages.iter().map(|message| (message.clone(), arrival)));
        }
        let sent = self.io.iter().flat_map(|io| io.sent.iter());
        let mut sent: Vec<_> = sent.map(|(_, bytes)| Message::parse(bytes).unwrap()).collect();
        assert_eq!(sent.len(), N, "{:?}", sent.iter().map(radio::kind_of).collect::<Vec<_>>());
        expected.map(|kind| {
            let found = sent.iter().position(|message| radio::kind_of(message) == kind);
            let found = found.unwrap_or_else(|| panic!("no {kind:?}, but {}", sent[0].as_bytes().escape_ascii()));
            sent.remove(found).as_bytes().to_vec()
        })
    }

    /// Every member rings and answers. Returns the caller's 200.
    pub fn start_group_call(&mut self) -> Vec<u8> {
        let group = self.calls % self.groups;
        self.calls += 1;
        let invite = member_of(group, 0).group_invite(self.calls, group, false).replace(documents::PSI, self.psi);
        let [_, invitations @ ..] = self.turn(CALLERS, &[invite], [TRYING, INVITE, INVITE, INVITE, INVITE]);
        let invitations = invitations.each_ref().map(|bytes| Message::parse(bytes).unwrap());
        let respond =
            |status| invitations.each_ref().map(|it| member_of(group, radio::invitee(it).1).respond(it, status));
        let responses = [Status::RINGING, Status::OK].map(respond);
        self.turn(CALLEES, &responses[0], []);
        let [answer, ..] = self.turn(CALLEES, &responses[1], [ANSWER, ACK, ACK, ACK, ACK]);
        self.turn(CALLERS, &[follow_up(&answer, Method::Ack)], []);
        answer
    }

    /// The caller hangs up, and the server clears the other legs.
    pub fn end_group_call(&mut self, answer: &[u8]) {
        let sent = self.turn(CALLERS, &[follow_up(answer, Method::Bye)], [BYE_OK, BYE, BYE, BYE, BYE]);
        let responses: Vec<_> = sent[1..].iter().map(|bye| respond(bye, Status::OK)).collect();
        self.turn(CALLEES, &responses, []);
    }

    /// INVITE, 100, 180, 200, ACK, BYE and 200, along a recorded route.
    pub fn proxied_call(&mut self) {
        self.calls += 1;
        let [_, invite] = self.turn(CALLERS, &[proxied_invite(self.calls)], [TRYING, INVITE]);
        self.turn(CALLEES, &[respond(&invite, Status::RINGING)], [(Method::Invite, Some(Status::RINGING))]);
        let [answer] = self.turn(CALLEES, &[respond(&invite, Status::OK)], [ANSWER]);
        self.turn(CALLERS, &[follow_up(&answer, Method::Ack)], [ACK]);
        let [bye] = self.turn(CALLERS, &[follow_up(&answer, Method::Bye)], [BYE]);
        self.turn(CALLEES, &[respond(&bye, Status::OK)], [BYE_OK]);
    }
}

fn follow_up(answer: &[u8], method: Method) -> String {
    radio::follow_up(&Message::parse(answer).unwrap(), method)
}

pub fn respond(request: &[u8], status: Status) -> String {
    member(1).respond(&Message::parse(request).unwrap(), status)
}
