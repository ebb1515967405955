//! Writing a group document (TS 24.481 7.2).

use std::time::Duration;

use crate::base::xml::Escaped;
use crate::base::{Emit, Sink, put};

const ACKNOWLEDGEMENT: &str = "timeout-for-acknowledgement-of-required-members";

/// A member. Every member may start and join calls, and follow who is in them.
#[derive(Clone, Default, PartialEq)]
pub struct Entry {
    pub id: String,
    pub name: Option<String>,
    pub required: bool,
    pub receive_only: bool,
    pub priority: Option<u8>,
    pub participant_type: Option<String>,
    /// May make emergency and imminent peril calls, and send alerts.
    pub emergency: bool,
}

/// A group to write. A field that is `None` is left out, so the document's default holds.
#[derive(Default)]
pub struct Draft {
    pub id: String,
    pub name: Option<String>,
    pub is_chat: Option<bool>,
    pub plain_phones: Option<bool>,
    pub codecs: Option<Vec<String>>,
    pub max_participants: Option<u32>,
    pub minimum_to_start: Option<u32>,
    pub tng1: Option<Duration>,
    pub proceeds: Option<bool>,
    pub entries: Vec<Entry>,
}

fn element(out: &mut Vec<u8>, indent: &str, name: &str, content: Option<impl Emit>) {
    if let Some(content) = content {
        put!(out, indent, "<", name, ">", content, "</", name, ">\n");
    }
}

fn rule(out: &mut Vec<u8>, id: &str, conditions: &[u8], actions: [&str; 3]) {
    put!(out, "      <cp:rule id=\"", id, "\">\n        <cp:conditions>", conditions, "</cp:conditions>\n");
    put!(out, "        <cp:actions>\n");
    actions.into_iter().for_each(|action| element(out, "          ", action, Some("true")));
    put!(out, "        </cp:actions>\n      </cp:rule>\n");
}

impl Entry {
    fn write(&self, out: &mut Vec<u8>) {
        let (mut inner, indent) = (Vec::new(), "        ");
        element(&mut inner, indent, "display-name", self.name.as_deref().map(Escaped));
        put!(inner, self.required.then_some("        <mc:on-network-required/>\n"));
        put!(inner, self.receive_only.then_some("        <mc:on-network-recvonly/>\n"));
        element(&mut inner, indent, "mc:user-priority", self.priority);
        element(&mut inner, indent, "mc:participant-type", self.participant_type.as_deref().map(Escaped));
        put!(out, "      <entry uri=\"", Escaped(&self.id));
        if inner.is_empty() { put!(out, "\"/>\n") } else { put!(out, "\">\n", inner, "      </entry>\n") }
    }
}

impl Draft {
    pub fn document(&self) -> String {
        let (mut out, indent) = (Vec::new(), "    ");
        put!(
            out,
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n",
            "<group xmlns=\"urn:oma:xml:poc:list-service\"\n",
            "       xmlns:cp=\"urn:ietf:params:xml:ns:common-policy\"\n",
            "       xmlns:mc=\"urn:3gpp:ns:mcpttGroupInfo:1.0\">\n",
        );
        put!(out, "  <list-service uri=\"", Escaped(&self.id), "\">\n");
        element(&mut out, indent, "display-name", self.name.as_deref().map(Escaped));
        put!(out, "    <list>\n");
        self.entries.iter().for_each(|entry| entry.write(&mut out));
        put!(out, "    </list>\n");
        self.write_rules(&mut out);
        put!(out, (self.plain_phones == Some(true)).then_some("    <plain-phones xmlns=\"urn:muster:group:1.0\"/>\n"));
        let encoding = |name: &String| format!("<mc:encoding name=\"{}\"/>", Escaped(name).to_text());
        let codecs = self.codecs.as_ref().map(|names| names.iter().map(encoding).collect::<String>());
        element(&mut out, indent, "mc:preferred-voice-encodings", codecs);
        element(&mut out, indent, "mc:on-network-invite-members", self.is_chat.map(|is_chat| (!is_chat).to_string()));
        element(&mut out, indent, "mc:on-network-max-participant-count", self.max_participants);
        element(&mut out, indent, "mc:on-network-minimum-number-to-start", self.minimum_to_start);
        let tng1 = self.tng1.map(|tng1| format!("PT{}S", tng1.as_secs_f64()));
        element(&mut out, indent, &format!("mc:on-network-{ACKNOWLEDGEMENT}"), tng1);
        let action = self.proceeds.map(|proceeds| if proceeds { "proceed" } else { "abandon" });
        element(&mut out, indent, &format!("mc:on-network-action-upon-expiration-of-{ACKNOWLEDGEMENT}"), action);
        put!(out, "  </list-service>\n</group>\n");
        out.to_text()
    }

    fn write_rules(&self, out: &mut Vec<u8>) {
        let everyone = b"<is-list-member/>";
        let basic = ["allow-initiate-conference", "join-handling", "mc:on-network-allow-conference-state"];
        let urgent =
            ["mc:allow-MCPTT-emergency-call", "mc:allow-imminent-peril-call", "mc:allow-MCPTT-emergency-alert"];
        put!(out, "    <cp:ruleset>\n");
        rule(out, "members", everyone, basic);
        let allowed = || self.entries.iter().filter(|entry| entry.emergency);
        match allowed().count() {
            0 => {}
            all if all == self.entries.len() => rule(out, "emergency", everyone, urgent),
            _ => {
                let mut identity = b"<cp:identity>\n".to_vec();
                allowed().for_each(|entry| put!(identity, "          <cp:one id=\"", Escaped(&entry.id), "\"/>\n"));
                put!(identity, "        </cp:identity>");
                rule(out, "emergency", &identity, urgent);
            }
        }
        put!(out, "    </cp:ruleset>\n");
    }
}
