//! A user agent that keeps to the protocol, and within it acts at random.

mod calls;
mod requests;
mod responses;
mod transactions;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;

use muster::internal::base::Addr;
use muster::internal::client::{ClientMessage, McpttClient};

use self::calls::Call;
use self::requests::Request;
use self::transactions::Retransmission;
use crate::message::Message;
use crate::network::{Event, Network, Packet, Payload};
use crate::plan::{Access, Plan};

pub enum Action {
    /// Start a new registration, affiliation, subscription or call.
    StartSomething,
    Retransmit(u64),
    Cancel(u64),
    /// Answer or refuse an invitation. This and the rest name a call by the hash of its Call-ID.
    Decide(u64),
    Use(u64),
    Speak(u64, u8),
}

pub struct Radio {
    pub is_on: bool,
    pub generation: u32,
    user: usize,
    id: String,
    addr: Addr,
    access: Access,
    /// A counter that keeps its tags, branches and Call-IDs unique, across restarts too.
    serial: u32,
    nonce: Option<String>,
    /// What is being retransmitted: our requests by transaction, and our final responses to INVITEs by their ACK's key.
    retransmissions: HashMap<u64, Retransmission>,
    /// Our requests outside dialogs, kept so that they can be sent again with credentials.
    requests: HashMap<u64, Request>,
    /// Our last response in each transaction, and our ACK of each final response.
    replies: HashMap<u64, Option<Rc<Message>>>,
    calls: BTreeMap<u64, Call>,
    /// The identity of the last session that it was in, for each group.
    identities: HashMap<usize, String>,
}

impl Radio {
    pub fn new(plan: &Plan, user: usize, generation: u32) -> Radio {
        let own = &plan.users[user];
        Radio {
            is_on: false,
            generation,
            user,
            id: own.id.clone(),
            addr: own.addr,
            access: own.access,
            serial: generation << 20,
            nonce: None,
            retransmissions: HashMap::new(),
            requests: HashMap::new(),
            replies: HashMap::new(),
            calls: BTreeMap::new(),
            identities: HashMap::new(),
        }
    }

    pub fn switch_on(&mut self, net: &mut Network) {
        self.is_on = true;
        self.register(net);
        self.affiliate(net, 100);
        self.later(net, 500..5000, Action::StartSomething);
    }

    pub fn act(&mut self, net: &mut Network, action: Action) {
        match action {
            Action::StartSomething if net.calls_left == 0 => {}
            Action::StartSomething => {
                self.start_something(net);
                let longest = net.rng.pick(&[200, 10_000, 20_000]);
                self.later(net, 0..longest, Action::StartSomething);
            }
            Action::Retransmit(key) => self.retransmit(net, key),
            Action::Cancel(key) => self.cancel(net, key),
            Action::Decide(call) => self.decide(net, call),
            Action::Use(call) => self.use_call(net, call),
            Action::Speak(call, packets) => self.speak(net, call, packets),
        }
    }

    pub fn receive(&mut self, net: &mut Network, packet: Packet) {
        match packet.payload {
            _ if !self.is_on => {}
            Payload::Sip(request, _) if request.is_request() => self.receive_request(net, packet.from, &request),
            Payload::Sip(response, _) => self.receive_response(net, packet.from, &response),
            Payload::Media(_) => {}
        }
    }

    fn later(&self, net: &mut Network, millis: Range<u64>, action: Action) {
        net.schedule_within(millis, Event::Radio { user: self.user, generation: self.generation, action });
    }

    fn unique(&mut self) -> u32 {
        self.serial += 1;
        self.serial
    }

    fn via(&mut self) -> String {
        let serial = self.unique();
        self.client(0).via(&format!("{}-{serial}", self.user))
    }

    fn client(&self, tag: u32) -> McpttClient {
        let client = McpttClient::new(&self.id, self.addr.into(), tag, calls::media_at(self.addr));
        McpttClient { contact: format!("<sip:u{}@{}>;+g.3gpp.mcptt", self.user, self.addr), rport: false, ..client }
    }

    /// Adds the radio's Contact, whether or not the message needs one.
    fn with_contact(&self, message: ClientMessage) -> Rc<Message> {
        Message::of(message.header("Contact", self.client(0).contact))
    }
}
