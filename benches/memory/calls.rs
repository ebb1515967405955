//! Whole calls through one engine, and the hand-over of another shard's.

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput};
use muster::internal::base::Time;
use muster::internal::engine::Arrival;

use crate::rig::{self, Rig};

/// Finished transactions stay for 32 s. After this, each call also pays for the expiry of an earlier one's.
const STEADY: Time = Time::from_millis(40_000);

pub fn run(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("engine");
    group.throughput(Throughput::Elements(1));
    let mut measure_call = |name, new: fn() -> Rig, call: fn(&mut Rig)| {
        let mut rig = None;
        group.bench_function(name, |bencher| {
            let rig = rig.get_or_insert_with(new);
            while rig.now < STEADY {
                call(rig);
            }
            bencher.iter_custom(|calls| {
                let before = rig.used;
                (0..calls).for_each(|_| call(rig));
                Duration::from_nanos(rig.used - before)
            });
        });
    };
    let group_call = |rig: &mut Rig| {
        let answer = rig.start_group_call();
        rig.end_group_call(&answer);
    };
    measure_call("group call of five", || Rig::new(1), group_call);
    measure_call("group call of five clients", || Rig::with_clients(rig::GROUPS), group_call);
    measure_call("proxied call", || Rig::new(1), Rig::proxied_call);

    let mut measure_steering = |name, invite: fn(usize) -> String| {
        let mut rig = Rig::new(2);
        // At a first visit the shard would only peek at the Call-ID.
        let arrival = Arrival { visits: 1, ..rig.arrival(rig::member(0).sip) };
        let mut steer = |invite: &String| rig.engine.receive(rig.now, black_box(invite.as_bytes()), arrival);
        let foreign = (0..rig::GROUPS).map(invite).find(|invite| steer(invite).is_some()).unwrap();
        group.bench_function(name, |bencher| bencher.iter(|| steer(&foreign).unwrap()));
    };
    measure_steering("steer an mcptt invite", |call| rig::member(0).group_invite(call, call, false));
    measure_steering("steer a proxied invite", rig::proxied_invite);
}
