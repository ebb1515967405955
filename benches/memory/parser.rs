//! Parsing a message as far as the engine may need to: its header index, its mandatory headers, and its bodies.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use muster::internal::mcptt::info::Info;
use muster::internal::sdp::{self, Description};
use muster::internal::sip::{Envelope, Message, Parts, Status};

use crate::rig;

pub fn run(criterion: &mut Criterion) {
    let (invite, group_invite) = (rig::proxied_invite(1), rig::member(0).group_invite(1, 1, false));
    let response = rig::respond(invite.as_bytes(), Status::OK);
    let mut group = criterion.benchmark_group("parse");
    let mut measure = |name: &str, text: &str, read: fn(&Message<'_>)| {
        group.throughput(Throughput::Bytes(text.len() as u64));
        group.bench_function(name, |b| b.iter(|| read(&Message::parse(black_box(text.as_bytes())).unwrap())));
    };
    for (name, text) in [("invite", &invite), ("response", &response), ("mcptt invite", &group_invite)] {
        measure(&format!("{name}/index"), text, |message| _ = black_box(message));
        measure(&format!("{name}/envelope"), text, |message| _ = black_box(&Envelope::read(message).unwrap()));
    }
    measure("mcptt invite/envelope, SDP and XML", &group_invite, |message| {
        let parts = Parts::of(message).unwrap();
        let offer = Description::parse(parts.find(sdp::MEDIA_TYPE)).unwrap().choose(["AMR-WB"]).unwrap();
        black_box(&(Envelope::read(message).unwrap(), offer, Info::of(&parts).ok().unwrap()));
    });
}
