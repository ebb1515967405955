//! Another agency's server and a radio gateway, as a test plays them.

pub use muster::internal::client::media::floor_field as field;

use super::*;

/// The partner's controlling and participating functions, and its end of the media.
pub const PARTNER: Radio = Radio { name: "partner", host: "127.0.0.2", port: 5060 };
pub const PARTNER_PSI: &str = "sip:controlling@police.example";
/// A group of the partner's, a temporary group of the partner's, and two of its users.
pub const PATROL: &str = "sip:patrol@police.example";
pub const TASK_FORCE: &str = "sip:task-force@police.example";
pub const OFFICER: &str = "sip:officer@police.example";
pub const SERGEANT: &str = "sip:sergeant@police.example";
pub const FLOOR_REQUEST_TYPE: &str = "application/vnd.3gpp.mcptt-floor-request+xml";
/// The ID of the Track Info field.
pub const TRACK: u8 = 11;

impl Setup {
    /// Adds a route to the partner. `keys` are more lines of that route's table.
    pub fn partner(self, keys: &str) -> Setup {
        self.table(&format!(
            "[[route]]\ndomain = 'police.example'\nnext_hop = 'udp:{}'\ncontrolling_psi = '{PARTNER_PSI}'\n\
             psi = 'sip:participating@police.example'\n{keys}",
            PARTNER.addr()
        ))
    }

    /// Adds a partner that may make the usual group part of its temporary groups.
    pub fn sharing(self, trust: &str) -> Setup {
        self.partner(&format!("trust = '{trust}'\nshared_groups = ['{GROUP}']"))
    }
}

impl Group {
    /// Makes the group a temporary one. A constituent on our server may be given by its bare name.
    pub fn made_of(self, parts: &[&str]) -> Group {
        let id = |part: &str| if part.contains(':') { part.into() } else { format!("sip:{part}@{DOMAIN}") };
        let ids = parts
            .iter()
            .map(|part| format!("<gi:constituent-MCPTT-group-ID>{}</gi:constituent-MCPTT-group-ID>", id(part)));
        self.set(
            "temporary",
            format!("<gi:constituent-MCPTT-group-IDs>{}</gi:constituent-MCPTT-group-IDs>", ids.collect::<String>()),
        )
    }
}

impl Sip {
    pub fn warning(&self, text: &str) -> Sip {
        self.with(&format!("Warning: 399 police.example \"{text}\""))
    }
}

/// The partner's request about the usual group, on behalf of a group and a user.
pub fn from_partner(method: &str, group: &str, user: &str) -> Sip {
    let ids = [("mcptt-request-uri", GROUP), ("mcptt-calling-user-id", user), ("mcptt-calling-group-id", group)];
    let params: String = ids.iter().map(|(name, id)| uri_param(name, id)).collect();
    let request = PARTNER.request(method, PSI).for_mcptt().asserted(PARTNER_PSI);
    if method == "INVITE" { request.with_sdp_and_info(&PARTNER.sdp(), &params) } else { request.with_info(&params) }
}

/// The INVITE of the partner's controlling function to the usual group, as a constituent.
pub fn regrouping() -> Sip {
    from_partner("INVITE", TASK_FORCE, OFFICER).with("Recv-Info: g.3gpp.mcptt-floor-request")
}

/// The value of Track Info for a participant who can queue.
pub fn track(reference: u32) -> Vec<u8> {
    [&[1, 7][..], b"unknown\0", &reference.to_be_bytes()].concat()
}

impl World {
    /// A floor request of a user behind a non-controlling function.
    pub fn press_for(&mut self, link: &Call, user: &str, reference: u32, priority: u8) {
        let fields = [field(0, &[priority, 0]), field(6, user.as_bytes()), field(TRACK, &track(reference))];
        self.send_floor(link, REQUEST, &fields.concat());
    }

    /// The kinds of the floor messages that a radio has had.
    pub fn floor_kinds(&mut self, who: Radio) -> Vec<u8> {
        self.floor_messages(who).iter().map(|message| message.kind).collect()
    }

    /// The next message to a radio is a re-INVITE that it accepts, and has this `<emergency-ind>`.
    #[track_caller]
    pub fn told_of_emergency(&mut self, who: Radio, is_on: bool) -> Sip {
        let reinvite = self.reply_ok(who, "INVITE");
        assert_eq!(reinvite.xml("emergency-ind"), Some(&*is_on.to_string()));
        reinvite
    }
}
