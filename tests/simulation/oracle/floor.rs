//! A session has one floor holder, only the holder is heard, and only the participants of its call hear.

use std::collections::{HashMap, HashSet};

use muster::internal::base::{Addr, Time};

use super::sessions::{Sessions, Who};
use crate::message::hash;
use crate::network::{Network, Packet};
use crate::plan::{Party, Plan, T1, T3};

const RTCP_APP: u8 = 204;
const GRANTED: u8 = 1;
const RELEASE: u8 = 4;
const IDLE: u8 = 5;
const REVOKE: u8 = 6;
const NO_PERMISSION: u8 = 3;
const REJECT_CAUSE: u8 = 2;
const TRACK_INFO: u8 = 11;

/// The group in whose session each packet of speech was spoken, on whichever system.
pub type Origins = HashMap<u64, Option<usize>>;

#[derive(Default)]
pub struct Floor {
    holder: Option<Holder>,
    /// The hashes of the speech packets that the system may forward.
    speech: HashSet<u64>,
    /// The last step in which a temporary group's controlling function granted the floor to one of ours.
    granted_from_above: Option<u64>,
}

struct Holder {
    /// The hashes of the leg's Call-ID and of the Track Info, which tells the users behind one leg apart.
    leg: (u64, u64),
    last_heard: Time,
    revoked: Option<Time>,
    /// The temporary group's controlling function has sent a floor message since the grant, or T1 or T3 may have fired.
    may_have_lost: bool,
}

/// The subtype, if it is a floor message.
fn floor_message(bytes: &[u8]) -> Option<u8> {
    (bytes[1] == RTCP_APP).then_some(bytes[0] & 15)
}

fn field(message: &[u8], wanted: u8) -> Option<&[u8]> {
    let mut rest = &message[12..];
    while let [id, length, ..] = *rest {
        if id == wanted {
            return Some(&rest[2..][..length.into()]);
        }
        rest = &rest[(2 + usize::from(length)).next_multiple_of(4)..];
    }
    None
}

fn track(message: &[u8]) -> u64 {
    field(message, TRACK_INFO).map_or(0, hash)
}

fn speech_address(addr: Addr) -> Addr {
    addr.with_port(addr.port() & !1)
}

impl Sessions {
    /// The legs that a packet may belong to. A radio's address names one. Systems reuse ports, so theirs may fit
    /// several.
    fn legs_between(&self, local: Addr, remote: Addr) -> Vec<u64> {
        let (local, remote) = (speech_address(local), speech_address(remote));
        if let Party::User(_) = Party::at(remote) {
            return Vec::from_iter(self.by_address.get(&remote).copied());
        }
        let fits = |link: &&u64| {
            let leg = &self.legs[*link];
            leg.ended.is_none_or(|step| step == self.step) && leg.local.contains(&local) && leg.remote.contains(&remote)
        };
        self.links.iter().filter(fits).copied().collect()
    }

    fn leads_up(&self, plan: &Plan, call: u64) -> bool {
        matches!(self.legs[&call].who, Who::Group(group) if plan.groups[group].is_temporary())
    }

    pub fn received_media(&mut self, net: &Network, origins: &mut Origins, packet: &Packet, bytes: &[u8]) {
        for call in self.legs_between(packet.to, packet.from) {
            let (leg, is_from_above) = (&self.legs[&call], self.leads_up(&net.plan, call));
            if leg.local.last() != Some(&speech_address(packet.to)) || leg.ended.is_some() {
                continue;
            }
            let (group, floor) = (self.sessions[leg.session].group, &mut self.sessions[leg.session].floor);
            match (floor_message(bytes), floor.holder.as_mut()) {
                (None, _) if is_from_above => _ = floor.speech.insert(hash(bytes)),
                (Some(kind), holder) if is_from_above => {
                    holder.into_iter().for_each(|holder| holder.may_have_lost = true);
                    floor.granted_from_above = (kind == GRANTED).then_some(self.step);
                }
                (Some(RELEASE), Some(holder)) if holder.leg == (call, track(bytes)) => floor.holder = None,
                (None, Some(holder)) if holder.leg.0 == call => {
                    holder.may_have_lost |= holder.has_lapsed(net.now);
                    holder.last_heard = net.now;
                    floor.speech.insert(hash(bytes));
                    origins.entry(hash(bytes)).or_insert(group);
                }
                _ => {}
            }
        }
    }

    pub fn sent_media(&mut self, net: &mut Network, origins: &Origins, packet: &Packet, bytes: &[u8]) {
        match self.legs_between(packet.from, packet.to)[..] {
            [] => panic!("[m=audio {} ] media for {}, which is in no call", packet.to.port() & !1, packet.to),
            [call] => self.sent_on_leg(net, origins, call, bytes),
            ref several => {
                net.tally.count("packets between systems that fit two legs");
                // The packet's leg is unknown, so any of these legs may now have the floor.
                for &call in several.iter().filter(|_| floor_message(bytes) == Some(GRANTED)) {
                    let holder = Holder { may_have_lost: true, ..Holder::new(call, track(bytes), net.now) };
                    self.sessions[self.legs[&call].session].floor.holder.get_or_insert(holder).may_have_lost = true;
                }
            }
        }
    }

    fn sent_on_leg(&mut self, net: &mut Network, origins: &Origins, call: u64, bytes: &[u8]) {
        let leg = &self.legs[&call];
        let (session, who) = (&mut self.sessions[leg.session], leg.who);
        let (subject, floor) = (&session.subject, &mut session.floor);
        // The oracle sees a step's SIP messages before its packets, so allow media in the step in which the leg ended.
        let is_over = [leg.ended, session.replaced].into_iter().flatten().any(|step| step < self.step);
        assert!(!is_over, "[{subject}] media for {who:?}, who is no longer in the call");
        match floor_message(bytes) {
            Some(GRANTED) => self.granted(net, call, track(bytes)),
            Some(REVOKE) if field(bytes, REJECT_CAUSE) != Some(&[0, NO_PERMISSION]) => {
                let holder = floor.holder.as_mut().filter(|holder| holder.leg.0 == call);
                holder.into_iter().for_each(|holder| _ = holder.revoked.get_or_insert(net.now));
            }
            Some(IDLE) => _ = floor.holder.take_if(|holder| holder.leg.0 == call || holder.has_lapsed(net.now)),
            Some(_) => {}
            None => {
                assert!(
                    floor.speech.contains(&hash(bytes)),
                    "[{subject}] {who:?} hears one who does not hold the floor"
                );
                let groups = origins[&hash(bytes)].zip(session.group).filter(|(spoken, heard)| spoken != heard);
                let is_one_call = groups.is_none_or(|(spoken, heard)| net.plan.are_joined(spoken, heard));
                assert!(is_one_call, "[{subject}] {who:?} hears another group's call");
                net.tally.count(if groups.is_some() {
                    "speech packets from another system"
                } else {
                    "speech packets checked"
                });
            }
        }
    }

    pub(super) fn granted(&mut self, net: &mut Network, call: u64, track: u64) {
        let (index, who) = (self.legs[&call].session, self.legs[&call].who);
        let is_led = self.sessions[index]
            .legs
            .iter()
            .any(|&leg| self.leads_up(&net.plan, leg) && self.legs[&leg].is_surely_present());
        let session = &mut self.sessions[index];
        let (subject, floor) = (&session.subject, &mut session.floor);
        let may_talk = session.group.is_none() || !matches!(who, Who::User(user) if net.plan.users[user].receive_only);
        assert!(may_talk, "[{subject}] {who:?} may only listen");
        let is_passed_down = floor.granted_from_above == Some(self.step);
        assert!(!is_led || is_passed_down, "[{subject}] a constituent has granted the temporary group's floor");
        // After a stall, this may be a retransmitted Floor Granted for a talk burst that is about to time out.
        let may_have_lost =
            floor.holder.as_ref().is_some_and(|holder| holder.leg == (call, track) && holder.has_lapsed(net.now));
        let standing = floor.holder.take().filter(|holder| !holder.may_have_lost && !holder.has_lapsed(net.now));
        let other =
            standing.as_ref().filter(|holder| holder.leg != (call, track)).map(|holder| &self.legs[&holder.leg.0]);
        if let Some(other) = other.filter(|other| other.is_surely_present()) {
            panic!("[{subject}] the floor has two holders, {:?} and {who:?}", other.who);
        }
        let fresh = Holder { may_have_lost, ..Holder::new(call, track, net.now) };
        floor.holder = standing.filter(|holder| holder.leg == (call, track)).or(Some(fresh));
        net.tally.count(if is_passed_down { "floor grants passed down" } else { "floor grants checked" });
    }
}

impl Holder {
    fn new(call: u64, track: u64, now: Time) -> Holder {
        Holder { leg: (call, track), last_heard: now, revoked: None, may_have_lost: false }
    }

    fn has_lapsed(&self, now: Time) -> bool {
        now - self.last_heard >= T1 || self.revoked.is_some_and(|at| now - at >= T3)
    }
}
