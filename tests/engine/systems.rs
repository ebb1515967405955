//! Several Musters, each a partner of the others.
//!
//! Each has the usual domain, address, group and radios. The links between them translate, so that the others know it
//! by a name and an address of its own.

use muster::internal::base::{Addr, Counter};

use crate::support::*;

/// Each system's domain and address. They are as long as the usual ones, so rewriting keeps Content-Length right.
const NAMES: [(&str, &str); 3] =
    [("alpha.example.org", "127.0.0.2"), ("bravo.example.org", "127.0.0.3"), ("delta.example.org", "127.0.0.4")];
const ALPHA: &str = "sip:fire@alpha.example.org";
const BRAVO: &str = "sip:fire@bravo.example.org";
const DELTA: &str = "sip:fire@delta.example.org";

fn server_of(system: usize) -> Radio {
    Radio { host: NAMES[system].1, ..PARTNER }
}

fn translate(bytes: &[u8], from: usize, to: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for (old, new) in
        [(DOMAIN, NAMES[from].0), ("127.0.0.1", NAMES[from].1), (NAMES[to].0, DOMAIN), (NAMES[to].1, "127.0.0.1")]
    {
        while let Some(at) = bytes.windows(old.len()).position(|window| window == old.as_bytes()) {
            bytes[at..at + old.len()].copy_from_slice(new.as_bytes());
        }
    }
    bytes
}

/// A system whose clients are the members of its group.
fn system(index: usize, group: Group, trust: &str) -> Setup {
    let route = |(other, (domain, _)): (usize, &(&str, &str))| {
        format!(
            "[[route]]\ndomain = '{domain}'\nnext_hop = 'udp:{}'\ntrust = '{trust}'\nshared_groups = ['{GROUP}']\n\
             controlling_psi = 'sip:controlling@{domain}'\npsi = 'sip:participating@{domain}'",
            server_of(other).addr()
        )
    };
    let routes = NAMES.iter().enumerate().filter(|&(other, _)| other != index).map(route);
    routes.fold(Setup::direct(group), |setup, route| setup.table(&route)).set("store.checkpoint", "'200ms'")
}

fn start(index: usize, group: Group, trust: &str, clients: &[Radio]) -> World {
    let mut world = system(index, group, trust).serving(clients);
    world.engines = world.engines.drain(..).map(|engine| engine.with_entropy([100 + index as u8; 32])).collect();
    world
}

/// Carries messages and packets between the systems until there are no more.
fn exchange(worlds: &mut [&mut World]) {
    let (count, mut is_quiet) = (worlds.len(), true);
    for (from, to) in (0..count).flat_map(|from| (0..count).map(move |to| (from, to))) {
        for message in worlds[from].take(server_of(to)) {
            let text = String::from_utf8(translate(message.text.as_bytes(), from, to)).unwrap();
            worlds[to].send(server_of(from), &Sip { text, ..message });
            is_quiet = false;
        }
        let ports = || FIRST_MEDIA_PORT..FIRST_MEDIA_PORT + 4 * PAIRS;
        let at = |system: usize, port: u16| -> Addr { server_of(system).addr().with_port(port) };
        for port in ports() {
            for packet in worlds[from].packets_to(at(to, port)) {
                // The packet's source port is not known here, so try each. The receiver drops it from all but the right
                // one.
                ports()
                    .for_each(|source| worlds[to].send_packet(at(from, source), port, &translate(&packet, from, to)));
                is_quiet = false;
            }
        }
    }
    if !is_quiet {
        exchange(worlds);
    }
}

/// A talker takes the floor, is heard by the listeners, and lets go.
#[track_caller]
fn expect_voice(worlds: &mut [&mut World], (system, talker): (usize, &Call), listeners: &[(usize, Radio)]) {
    worlds.iter_mut().for_each(|world| world.packets.clear());
    worlds[system].press(talker, 0);
    exchange(worlds);
    worlds[system].expect_floor(talker.who, GRANTED);
    let spoken = worlds[system].speak(talker, 1);
    worlds[system].let_go(talker);
    exchange(worlds);
    for &(other, who) in listeners {
        let name = if other == system { talker.who.id() } else { talker.who.id().replace(DOMAIN, NAMES[system].0) };
        assert_eq!(worlds[other].expect_floor(who, TAKEN).talker(), name);
        assert_eq!(worlds[other].heard_by(who), std::slice::from_ref(&spoken));
        worlds[other].expect_floor(who, IDLE);
    }
}

#[test]
fn three_systems_share_one_floor_and_one_emergency() {
    let a = &mut start(0, Group::of(&[ENGINE]).made_of(&[BRAVO, DELTA]), "partner", &[ENGINE]);
    let b = &mut start(1, Group::of(&[LADDER]).requiring(LADDER), "partner", &[LADDER]);
    let c = &mut start(2, Group::of(&[MEDIC]), "partner", &[MEDIC]);
    a.dial_as(ENGINE, &ENGINE.call());
    exchange(&mut [a, b, c]);
    let mut medic = c.answer(MEDIC);
    exchange(&mut [a, b, c]);
    a.expect_silence();
    let mut ladder = b.answer(LADDER);
    exchange(&mut [a, b, c]);
    let engine = a.connected(ENGINE);
    expect_voice(&mut [a, b, c], (0, &engine), &[(1, LADDER), (2, MEDIC)]);
    expect_voice(&mut [a, b, c], (1, &ladder), &[(0, ENGINE), (2, MEDIC)]);
    b.press(&ladder, 0);
    c.dial(MEDIC, medic.reinvite().emergency().floor_params("mc_implicit_request"));
    exchange(&mut [a, b, c]);
    c.connected(MEDIC);
    a.told_of_emergency(ENGINE, true);
    assert_eq!(b.told_of_emergency(LADDER, true).xml("mcptt-calling-user-id"), Some("sip:medic@delta.example.org"));
    assert_eq!(b.floor_kinds(LADDER).last(), Some(&REVOKE));
    b.let_go(&ladder);
    exchange(&mut [a, b, c]);
    assert_eq!(c.floor_kinds(MEDIC).last(), Some(&GRANTED));
    b.hang_up(&mut ladder);
    c.hang_up(&mut medic);
    exchange(&mut [a, b, c]);
    a.reply_ok(ENGINE, "BYE");
    assert_eq!([a, b, c].map(|world| world.gauges().dialogs), [0; 3]);
}

#[test]
fn a_partners_client_calls_the_temporary_group_through_its_own_server() {
    for trust in ["partner", "trusted-partner"] {
        let a = &mut start(0, Group::of(&[ENGINE]).made_of(&[BRAVO]), trust, &[ENGINE]);
        let b = &mut start(1, Group::of(&[LADDER, MEDIC]), trust, &[LADDER, MEDIC]);
        let refused = b.dial_as(CHIEF, &CHIEF.call().replace(GROUP, ALPHA));
        exchange(&mut [a, b]);
        assert_eq!(b.failed(CHIEF, &refused, "403").warning_codes(), ["116"]);
        b.dial_as(LADDER, &LADDER.call().replace(GROUP, ALPHA));
        exchange(&mut [a, b]);
        assert_eq!(b.answer(MEDIC).server.xml("mcptt-calling-group-id"), Some(ALPHA));
        assert_eq!(a.answer(ENGINE).server.xml("mcptt-calling-user-id"), Some("sip:ladder@bravo.example.org"));
        exchange(&mut [a, b]);
        let ladder = b.connected(LADDER);
        expect_voice(&mut [a, b], (1, &ladder), &[(0, ENGINE), (1, MEDIC)]);
    }
}

#[test]
fn a_talker_in_a_merged_call_goes_on_and_is_heard_in_both_systems() {
    let a = &mut start(0, Group::of(&[ENGINE]).made_of(&[BRAVO]), "partner", &[ENGINE]);
    let b = &mut start(1, Group::of(&[LADDER, MEDIC]), "partner", &[LADDER, MEDIC]);
    let [ladder, _] = b.establish_as([LADDER, MEDIC], &LADDER.call());
    b.take_floor(&ladder, 0);
    a.dial_as(ENGINE, &ENGINE.call().floor_params("mc_implicit_request"));
    exchange(&mut [a, b]);
    a.connected(ENGINE);
    let spoken = b.speak(&ladder, 1);
    b.let_go(&ladder);
    exchange(&mut [a, b]);
    assert_eq!([a.heard_by(ENGINE), b.heard_by(MEDIC)], [[spoken.clone()], [spoken]]);
    assert_eq!((a.floor_kinds(ENGINE), b.floor_kinds(LADDER)), (vec![POSITION, TAKEN, GRANTED], vec![GRANTED, TAKEN]));
}

#[test]
fn a_trusted_partner_invites_the_listed_members_itself() {
    let a = &mut start(0, Group::of(&[ENGINE]).made_of(&[BRAVO]), "trusted-partner", &[ENGINE]);
    let b = &mut start(1, Group::of(&[LADDER, MEDIC, CHIEF]), "trusted-partner", &[LADDER, MEDIC]);
    a.dial_as(ENGINE, &ENGINE.call());
    exchange(&mut [a, b]);
    assert_eq!([LADDER, MEDIC].map(|who| b.answer(who).server.sdp("c=IN IP4 ") == Some(NAMES[0].1)), [true; 2]);
    exchange(&mut [a, b]);
    a.connected(ENGINE);
    assert_eq!((a.gauges().legs, b.gauges().sessions), (3, 0));
}

#[test]
fn a_system_that_has_the_called_group_among_its_constituents_stays_out() {
    let a = &mut start(0, Group::of(&[ENGINE, DISPATCH]).made_of(&[BRAVO]), "partner", &[ENGINE, DISPATCH]);
    let b = &mut start(1, Group::of(&[LADDER]).made_of(&[ALPHA]), "partner", &[LADDER]);
    a.establish_as([ENGINE, DISPATCH], &ENGINE.call());
    exchange(&mut [a, b]);
    b.expect_silence();
    assert_eq!((a.gauges().legs, b.gauges().sessions), (2, 0));
}

#[test]
fn a_cycle_further_down_is_cut_where_it_closes() {
    let a = &mut start(0, Group::of(&[ENGINE]).made_of(&[BRAVO]), "partner", &[ENGINE]);
    let b = &mut start(1, Group::of(&[LADDER]).made_of(&[DELTA]), "partner", &[LADDER]);
    let c = &mut start(2, Group::of(&[MEDIC]).made_of(&[BRAVO]), "partner", &[MEDIC]);
    a.dial_as(ENGINE, &ENGINE.call());
    exchange(&mut [a, b, c]);
    let (_, medic) = (b.answer(LADDER), c.answer(MEDIC));
    exchange(&mut [a, b, c]);
    let engine = a.connected(ENGINE);
    assert_eq!([&a, &b, &c].map(|world| world.gauges().legs), [2, 3, 2]);
    expect_voice(&mut [a, b, c], (0, &engine), &[(1, LADDER), (2, MEDIC)]);
    c.press(&medic, 0);
    exchange(&mut [a, b, c]);
    c.expect_floor(MEDIC, GRANTED);
    let spoken = c.speak(&medic, 1);
    exchange(&mut [a, b, c]);
    assert_eq!([a.heard_by(ENGINE), b.heard_by(LADDER)], [[spoken.clone()], [spoken]]);
}

#[test]
fn a_call_across_two_systems_outlives_a_restart_of_either() {
    let groups = [Group::of(&[ENGINE]).made_of(&[BRAVO]), Group::of(&[LADDER])];
    for restarted in [0, 1] {
        let a = &mut start(0, groups[0].clone(), "partner", &[ENGINE]);
        let b = &mut start(1, groups[1].clone(), "partner", &[LADDER]);
        a.dial_as(ENGINE, &ENGINE.call());
        exchange(&mut [a, b]);
        let ladder = b.answer(LADDER);
        exchange(&mut [a, b]);
        let mut calls = [a.connected(ENGINE), ladder];
        let worlds = &mut [a, b];
        worlds.iter_mut().for_each(|world| world.pass(200));
        // The floor is held on the other side of the link.
        worlds[1 - restarted].press(&calls[1 - restarted], 0);
        exchange(worlds);
        worlds[restarted].restart(&system(restarted, groups[restarted].clone(), "partner"));
        for _ in 0..50 {
            worlds.iter_mut().for_each(|world| world.pass(100));
            exchange(worlds);
            for reinvite in worlds[restarted].take(calls[restarted].who).into_iter().filter(|sent| sent.kind() != "ACK")
            {
                assert_eq!(reinvite.kind(), "INVITE");
                worlds[restarted].reply(calls[restarted].who, &reinvite, 200);
                calls[restarted].server = reinvite;
            }
        }
        expect_voice(worlds, (0, &calls[0]), &[(1, LADDER)]);
        expect_voice(worlds, (1, &calls[1]), &[(0, ENGINE)]);
    }
}

#[test]
fn a_user_in_the_constituents_of_two_systems_rings_once() {
    let required = Group::of(&[]).entry(&DISPATCH.id().replace(DOMAIN, NAMES[0].0), REQUIRED);
    let a = &mut start(
        0,
        Group::of(&[ENGINE, DISPATCH]).made_of(&[BRAVO]).on_expiry("abandon"),
        "partner",
        &[ENGINE, DISPATCH],
    );
    let b = &mut system(1, required, "partner").set("mcptt.affiliation", "'all-members'").start();
    a.dial_as(ENGINE, &ENGINE.call());
    exchange(&mut [a, b]);
    a.answer(DISPATCH);
    assert!(a.connected(ENGINE).server.warnings().is_empty());
    a.expect_silence();
    assert_eq!((b.count(Counter::Invitations), b.gauges().sessions), (1, 0));
}
