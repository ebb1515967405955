//! The limits of `docs/limits.md`, and the growth of cost with size, under a cap on memory.

#[path = "../engine/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the engine's tests use the rest")]
mod support;

mod calls;
mod edits;
mod files;
mod growth;
mod memory;
mod messages;
mod proxy;
mod users;

use crate::support::*;

fn unit(index: usize) -> String {
    format!("sip:unit{index}@{DOMAIN}")
}

/// The group with so many more members, whom `CORE` serves.
fn with_units(group: Group, count: usize) -> Group {
    (0..count).fold(group, |group, index| group.listing(&unit(index)))
}

/// Sends a request, and returns the last status that it got at once. What went to others is forgotten.
fn status(world: &mut World, from: Radio, request: &Sip) -> String {
    world.send(from, request);
    let replies = world.take(from);
    world.take_all();
    replies.iter().rfind(|reply| reply.text.starts_with("SIP/2.0")).map_or("nothing", Sip::kind).into()
}
