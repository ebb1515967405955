//! What a radio starts: registrations, affiliations, subscriptions and calls.

use muster::internal::client::body::{self, pidf};
use muster::internal::client::{ClientMessage, DigestChallenge, MCPTT_ACCEPT_CONTACT, McpttClient};

use super::calls::{EMERGENCY, media_at, with_offer};
use super::{Action, Radio};
use crate::message::Message;
use crate::network::Network;
use crate::plan::{Access, DOMAINS, PASSWORD, Party, USERS, system_addr};

/// A request outside any dialog.
pub struct Request {
    method: &'static str,
    system: usize,
    uri: String,
    /// Who it claims to be from.
    from: String,
    serial: u32,
    /// How many times it has been sent.
    cseq: u32,
    /// Adds the headers and the body that depend on the method.
    complete: Box<dyn Fn(ClientMessage) -> ClientMessage>,
}

impl Request {
    fn with(self, complete: impl Fn(ClientMessage) -> ClientMessage + 'static) -> Request {
        Request { complete: Box::new(complete), ..self }
    }
}

impl Radio {
    pub(super) fn start_something(&mut self, net: &mut Network) {
        let own: Vec<_> = (0..net.plan.groups.len()).filter(|&group| net.plan.has(group, self.user)).collect();
        let group = if own.is_empty() || net.rng.percent(8) {
            net.rng.below(net.plan.groups.len())
        } else {
            net.rng.pick(&own)
        };
        match net.rng.below(100) {
            ..4 => self.register(net),
            4..8 => self.affiliate(net, 70),
            8..18 => self.subscribe(net, group),
            18..24 => self.call_user(net, group),
            24..30 if self.access != Access::Foreign => self.dial(net),
            _ => self.call_group(net, group),
        }
    }

    /// A request to the function that serves this user: the participating one, or else the group's controlling one.
    fn request(&mut self, net: &Network, method: &'static str, group: usize) -> Request {
        let (system, function) = match self.access {
            Access::Foreign => (net.plan.groups[group].home, "controlling"),
            _ => (net.plan.users[self.user].home, "participating"),
        };
        let (uri, from) = (format!("sip:{function}@{}", DOMAINS[system]), self.id.clone());
        Request { method, system, uri, from, serial: self.unique(), cseq: 0, complete: Box::new(|message| message) }
    }

    /// Sends a request, with credentials if the radio has a nonce, and returns its transaction's key.
    fn issue(&mut self, net: &mut Network, request: Request) -> u64 {
        let Request { method, uri, from, serial, .. } = &request;
        let (client, is_register) = (McpttClient { user: from.clone(), ..self.client(*serial) }, *method == "REGISTER");
        let call_id = format!("u{}-{serial}.", self.user);
        let mut dialog = if is_register { client.registration(uri, &call_id) } else { client.dialog_to(uri, &call_id) };
        dialog.cseq = request.cseq;
        let mut message = dialog.request(method, &self.via()).header("P-Asserted-Identity", format_args!("<{from}>"));
        let count = self.unique();
        if let Some(nonce) = self.nonce.clone().filter(|_| is_register || self.access == Access::Digest) {
            let realm = DOMAINS[request.system].into();
            let challenge = DigestChallenge { from_proxy: !is_register, realm, nonce, algorithm: None };
            let credentials = challenge.credentials((&format!("u{}", self.user), PASSWORD), method, uri, count);
            message = message.header(challenge.credentials_header(), credentials);
        }
        let message = self.with_contact((request.complete)(message));
        let transaction = message.transaction();
        self.start(net, system_addr(request.system), message);
        self.requests.insert(transaction, Request { cseq: dialog.cseq, ..request });
        transaction
    }

    /// Handles the final response to a request of ours.
    pub(super) fn concluded(&mut self, net: &mut Network, response: &Message) {
        match (self.requests.remove(&response.transaction()), response.status) {
            (Some(request), 401 | 407) if request.cseq < 3 => {
                self.nonce =
                    DigestChallenge::all_in(&response.parsed()).into_iter().next().map(|challenge| challenge.nonce);
                self.issue(net, request);
            }
            (Some(_), _) => {}
            (None, _) => self.concluded_in_call(net, response),
        }
    }

    pub(super) fn register(&mut self, net: &mut Network) {
        if self.access != Access::Foreign {
            let request = self.request(net, "REGISTER", 0);
            self.issue(net, Request { uri: format!("sip:{}", DOMAINS[request.system]), ..request });
        }
    }

    /// Affiliates to each of the radio's groups with a chance of `odds` percent, and withdraws from the others.
    pub(super) fn affiliate(&mut self, net: &mut Network, odds: usize) {
        if !net.plan.explicit_affiliation {
            return;
        }
        let groups = (0..net.plan.groups.len()).filter(|&group| net.plan.groups[group].has(self.user));
        let groups: Vec<_> =
            groups.map(|group| (group, net.plan.groups[group].id.clone(), net.rng.percent(odds))).collect();
        let documents: Vec<_> = if self.access == Access::Foreign {
            let clients = |wanted| if wanted { &["c"][..] } else { &[] };
            groups.iter().map(|(group, id, wanted)| (*group, pidf(id, &self.id, "client", clients(*wanted)))).collect()
        } else {
            let wanted: Vec<_> = groups.iter().filter(|(.., wanted)| *wanted).map(|(_, id, _)| id.as_str()).collect();
            vec![(0, pidf(&self.id, "c", "group", &wanted))]
        };
        for (group, document) in documents {
            let request = self.request(net, "PUBLISH", group);
            self.issue(net, request.with(move |publish| publish.affiliations(&document)));
        }
    }

    /// Now and then a client claims to be a member, in its body or its headers, or to be a trusted function.
    fn impersonate(&self, net: &mut Network, request: &mut Request, group: usize) -> String {
        if self.access == Access::Foreign || !net.rng.percent(6) {
            return self.id.clone();
        }
        net.note(Party::User(self.user), "impersonations");
        let members: Vec<_> = (0..USERS).filter(|&user| net.plan.has(group, user)).collect();
        let victim = net.plan.users[net.rng.pick(&members)].id.clone();
        match net.rng.below(3) {
            0 if self.access == Access::Digest => request.from = victim.clone(),
            1 if self.access == Access::Digest => {
                request.system = net.plan.groups[group].home;
                request.uri = format!("sip:controlling@{}", DOMAINS[request.system]);
            }
            _ => {}
        }
        victim
    }

    fn subscribe(&mut self, net: &mut Network, group: usize) {
        let mut request = self.request(net, "SUBSCRIBE", group);
        let user = self.impersonate(net, &mut request, group);
        let info = body::info(&body::party_params(&net.plan.groups[group].id, &user));
        let headers = format!("{MCPTT_ACCEPT_CONTACT}Event: conference\r\nExpires: 40\r\n");
        self.issue(net, request.with(move |subscribe| subscribe.lines(&headers).body(body::INFO_TYPE, &info)));
    }

    fn call_group(&mut self, net: &mut Network, group: usize) {
        let mut request = self.request(net, "INVITE", group);
        if let Some(identity) = self.identities.get(&group).filter(|_| net.rng.percent(25)) {
            request.uri = identity.clone();
        }
        let user = self.impersonate(net, &mut request, group);
        let (kind, id) =
            (if net.plan.groups[group].is_chat { "chat" } else { "prearranged" }, &net.plan.groups[group].id);
        let (param, header) = if net.rng.percent(6) { EMERGENCY[0] } else { ("", "") };
        let params = body::call_params(kind, id, &user) + param;
        self.place(net, request, header, Some(params));
    }

    fn call_user(&mut self, net: &mut Network, by_way_of: usize) {
        let request = self.request(net, "INVITE", by_way_of);
        let callee = &net.plan.users[(self.user + 1 + net.rng.below(USERS - 1)) % USERS].id;
        let params = body::call_params("private", callee, &self.id);
        self.place(net, request, "", Some(params));
    }

    /// An ordinary call through the proxy, to another user of the same system.
    fn dial(&mut self, net: &mut Network) {
        let callee = (self.user + DOMAINS.len() * (1 + net.rng.below(USERS / DOMAINS.len() - 1))) % USERS;
        let request = self.request(net, "INVITE", 0);
        self.place(net, Request { uri: format!("sip:u{callee}@{}", DOMAINS[request.system]), ..request }, "", None);
    }

    /// `params` are for the mcptt-info body, which an ordinary call lacks.
    fn place(&mut self, net: &mut Network, request: Request, header: &str, params: Option<String>) {
        net.calls_left -= 1;
        net.tally.count("calls placed");
        let floor = net.rng.pick(&["", ";mc_implicit_request", ";mc_implicit_request;mc_granted"]);
        let sdp = media_at(self.new_media(net)).sdp(floor);
        let headers = format!("{header}{}", if params.is_some() { MCPTT_ACCEPT_CONTACT } else { "" });
        let request = request.with(move |invite| with_offer(invite.lines(&headers), &sdp, params.as_deref()));
        let transaction = self.issue(net, request);
        if net.rng.percent(12) {
            let longest = net.rng.pick(&[20, 3000]);
            self.later(net, 0..longest, Action::Cancel(transaction));
        }
    }
}
