//! The member list that a group's home server returns in a 403, so that the requester invites those members itself
//! (RFC 5318, 10.1.1.4.1.1).

use super::presence::{RESOURCE_LISTS, RESOURCE_LISTS_MEDIA_TYPE};
use crate::base::xml::{Element, Escaped};
use crate::base::{Sink, put};
use crate::directory::{Id, Member};
use crate::sip::{Parts, Writer};

/// The most entries in a list that we send or accept.
const MAX_ENTRIES: usize = 1000;
/// Bounds the bytes of entries that we send, so that the 403 fits a datagram and the peer's message size limit.
const MAX_SIZE: usize = 48 << 10;
const GROUP_INFO: &str = "urn:3gpp:ns:mcpttGroupInfo:1.0";

#[derive(Default)]
pub struct MemberList {
    entries: Vec<u8>,
    count: usize,
}

impl MemberList {
    /// Adds a member, with the group document's elements that matter to a call. Returns false if the list is full.
    pub fn add(&mut self, member: &Member) -> bool {
        if self.count == MAX_ENTRIES || self.entries.len() >= MAX_SIZE {
            return false;
        }
        let required = member.required.then_some("<g:on-network-required/>");
        put!(self.entries, "<entry uri=\"", Escaped(member.id.as_str()), "\">", required);
        put!(self.entries, member.receive_only.then_some("<g:on-network-recvonly/>"));
        if member.priority > 0 {
            put!(self.entries, "<g:user-priority>", member.priority, "</g:user-priority>");
        }
        put!(self.entries, "</entry>");
        self.count += 1;
        true
    }

    /// Ends a response with the list as its body, and the P-Refused-URI-List header that points at it.
    pub fn write(&self, w: &mut Writer<'_>, group: &Id, host: &str) {
        put!(w, "P-Refused-URI-List: <", group, ">;members=\"<cid:members@", host, ">\"\r\n");
        put!(w, "Content-ID: <members@", host, ">\r\nContent-Disposition: recipient-list\r\n");
        w.body(RESOURCE_LISTS_MEDIA_TYPE, |out| {
            put!(out, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<resource-lists xmlns=\"", RESOURCE_LISTS);
            put!(out, "\" xmlns:g=\"", GROUP_INFO, "\"><list>", self.entries, "</list></resource-lists>");
        });
    }

    /// Reads the list, skipping entries with no valid ID. `None` if it is absent, malformed or too long.
    pub fn read(parts: &Parts<'_>) -> Option<Vec<Member>> {
        let root = Element::parse(std::str::from_utf8(parts.find(RESOURCE_LISTS_MEDIA_TYPE)?).ok()?).ok()?;
        let entries = || root.all(RESOURCE_LISTS, "list").flat_map(|list| list.all(RESOURCE_LISTS, "entry"));
        let member = |entry: &Element<'_>| {
            let priority = entry.child(GROUP_INFO, "user-priority").and_then(|priority| priority.text().parse().ok());
            Some(Member {
                required: entry.child(GROUP_INFO, "on-network-required").is_some(),
                receive_only: entry.child(GROUP_INFO, "on-network-recvonly").is_some(),
                priority: priority.unwrap_or(0),
                ..Member::new(Id::parse(entry.attribute("uri")?).ok()?)
            })
        };
        let is_valid = root.is(RESOURCE_LISTS, "resource-lists") && entries().count() <= MAX_ENTRIES;
        is_valid.then(|| entries().filter_map(member).collect())
    }
}
