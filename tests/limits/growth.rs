//! At ten times the size, a job allocates no more than ten times as much. `tuning/growth` counts its instructions.

use crate::memory::usage_of;
use crate::support::*;
use crate::{unit, with_units};

/// Vectors and tables grow by doubling, so one size has more spare room than another.
const SLACK: f64 = 1.25;

/// `tuning/growth` finds this function by its name, so keep the name.
#[inline(never)]
fn measured(work: &mut dyn FnMut()) -> usize {
    usage_of(work).total
}

#[track_caller]
fn check(usual: usize, job: impl Fn(usize) -> usize) {
    let [small, large] = [usual, 10 * usual].map(job);
    let ratio = large as f64 / small as f64;
    assert!(ratio <= 10.0 * SLACK, "{small} bytes, then {large}");
}

fn world(members: usize) -> World {
    Setup::new(with_units(Group::of(&[ENGINE]), members)).set("mcptt.release_when_caller_leaves", "true").start()
}

/// Accepts every request to `CORE`, and those that follow. Each member gets media ports of its own.
fn reply_ok_to_all(world: &mut World) -> usize {
    let mut count = 0;
    loop {
        world.pass(0);
        let requests = world.take(CORE);
        if requests.is_empty() {
            return count;
        }
        for request in requests.iter().filter(|request| request.kind() != "ACK" && !request.text.starts_with("SIP")) {
            let ok = CORE.response(request, 200);
            let member = Radio { port: 30_000 + 6 * count as u16, ..CORE };
            world.send(CORE, &if request.kind() == "INVITE" { ok.with_sdp(&member.sdp()) } else { ok });
            count += 1;
        }
    }
}

#[test]
fn the_headers_of_a_proxied_request() {
    check(12, |headers| {
        let mut world = Setup::bare().start();
        let line = |index| match index % 3 {
            0 => format!("Via: SIP/2.0/UDP hop{index}.example;branch=z9hG4bK{index}\n"),
            1 => format!("Route: <{};lr;n={index}>\n", DISPATCH.contact()),
            _ => format!("X-Header-{index}: value\n"),
        };
        let more: String = (0..headers - 8).map(line).collect();
        let mut exchange = || {
            world.send(ENGINE, &ENGINE.request("MESSAGE", &DISPATCH.contact()).with(&more));
            world.reply_ok(DISPATCH, "MESSAGE");
            world.expect(ENGINE, "200");
        };
        exchange();
        measured(&mut exchange)
    });
}

#[test]
fn the_members_of_a_call() {
    check(100, |members| {
        let mut world = world(members);
        measured(&mut || {
            world.dial(ENGINE, ENGINE.invite());
            assert_eq!(reply_ok_to_all(&mut world), members);
            let mut engine = world.connected(ENGINE);
            world.take_floor(&engine, 0);
            world.speak(&engine, 1);
            assert_eq!(world.packets.len(), members);
            world.let_go(&engine);
            world.hang_up(&mut engine);
            assert_eq!(reply_ok_to_all(&mut world), members);
        })
    });
}

#[test]
fn the_subscribers_to_a_call() {
    check(100, |subscribers| {
        let chat = with_units(Group::of(&[ENGINE]).set("invite-members", false), subscribers);
        let mut world = World::of(chat);
        measured(&mut || {
            for index in 0..subscribers {
                world.send(
                    CORE,
                    &CORE.about_group("SUBSCRIBE").with("Event: conference").replace(&CORE.id(), &unit(index)),
                );
            }
            assert_eq!(reply_ok_to_all(&mut world), subscribers);
            let mut engine = world.join(ENGINE, &ENGINE.invite().replace("prearranged", "chat"));
            world.pass(20);
            assert_eq!(reply_ok_to_all(&mut world), subscribers);
            world.hang_up(&mut engine);
            assert_eq!(reply_ok_to_all(&mut world), subscribers);
        })
    });
}
