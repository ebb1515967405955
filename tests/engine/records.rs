//! What the operator is told: call records, their explanations, live views and traces.

use muster::internal::directory::Id;
use muster::internal::report::{CallKind, CallRecord, LadderDirection, Outcome, Report, SessionQuery, SessionView};

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];
const BOB: &str = "sip:bob@far.example";

fn watched(mut world: World) -> World {
    world.engines.iter_mut().for_each(|engine| engine.want_reports());
    world
}

fn reports(world: &mut World) -> impl Iterator<Item = Report> {
    world.engines.iter_mut().flat_map(|engine| engine.take_reports())
}

fn records(world: &mut World) -> Vec<CallRecord> {
    let record = |report| match report {
        Report::Ended(call) => Some(call.record()),
        Report::Sessionless(call) => Some(call.record()),
        Report::Proxied(call) => Some(call.proxied_record()),
        Report::SetUp(_) | Report::Packet(_) => None,
    };
    reports(world).filter_map(record).collect()
}

#[track_caller]
fn the_record(world: &mut World) -> CallRecord {
    let [record] = records(world).try_into().unwrap();
    record
}

fn ladder(record: &CallRecord) -> Vec<String> {
    let user = |id: &Option<String>| id.as_deref().and_then(|id| between(id, "sip:", "@")).unwrap_or("-").to_owned();
    let arrow = |direction| match direction {
        LadderDirection::In => '>',
        LadderDirection::Out => '<',
        LadderDirection::Note => ':',
    };
    let steps = record.ladder.iter();
    steps.map(|step| format!("{} {} {} {}", step.ms, user(&step.party), arrow(step.direction), step.label)).collect()
}

fn sessions(world: &mut World) -> Vec<SessionView> {
    let (query, now) = (SessionQuery { limit: 10, ..SessionQuery::default() }, world.now);
    let pages =
        world.engines.iter_mut().flat_map(|engine| engine.operate(now, |operator| operator.sessions(&query, 0)));
    pages.flat_map(|page| page.items).collect()
}

#[test]
fn an_abandoned_call_names_the_required_member() {
    let mut world = watched(World::of(Group::of(&TRIO).requiring(DISPATCH).on_expiry("abandon")));
    world.dial(ENGINE, ENGINE.invite());
    world.ring(DISPATCH);
    world.pass(300);
    world.answer(LADDER);
    let [session] = sessions(&mut world).try_into().unwrap();
    assert_eq!(session.tng1.map(|expiry| (expiry.0 - world.now).as_millis()), Some(1700));
    assert_eq!((session.participant_count, session.ringing_count), (1, 1));
    world.pass(1700);
    let record = the_record(&mut world);
    assert_eq!(record.explanation, "abandoned: dispatch, a required member, did not answer in 2 s");
    assert_eq!((&record.id, record.outcome, record.status), (&session.id, Outcome::Abandoned, 480));
    let course = [
        "0 engine > INVITE",
        "0 dispatch < INVITE",
        "0 ladder < INVITE",
        "0 dispatch > 180 Ringing",
        "300 ladder > 200 OK",
        "2000 - : TNG1 expires",
        "2000 engine < 480 Temporarily Unavailable",
        "2000 dispatch < CANCEL",
        "2000 ladder < BYE",
    ];
    assert_eq!(ladder(&record), course);
}

#[test]
fn a_refusal_is_not_blamed_on_those_who_still_ring() {
    let busy = "refused with 486 Busy Here";
    for (group, explanation) in [
        (
            Group::of(&TRIO).requiring(DISPATCH).requiring(LADDER).on_expiry("abandon"),
            format!("abandoned: ladder, a required member, {busy}"),
        ),
        (
            Group::of(&TRIO).set("minimum-number-to-start", 2),
            format!("abandoned: it needed 2 answers and had 0: ladder {busy}"),
        ),
    ] {
        let mut world = watched(World::of(group));
        world.dial(ENGINE, ENGINE.invite());
        let (_, ladder) = (world.ring(DISPATCH), world.ring(LADDER));
        world.decline(LADDER, &ladder, 486);
        assert_eq!(the_record(&mut world).explanation, explanation);
    }
}

#[test]
fn those_who_rang_out_are_named() {
    let mut world = watched(Setup::new(Group::of(&TRIO)).set("mcptt.invitation_timeout", "'10s'").start());
    world.dial(ENGINE, ENGINE.invite());
    let (_, ladder) = (world.ring(DISPATCH), world.ring(LADDER));
    world.decline(LADDER, &ladder, 603);
    world.pass(10_000);
    assert_eq!(
        the_record(&mut world).explanation,
        "abandoned: no member answered: dispatch did not answer in 10 s; ladder refused with 603 Decline"
    );
}

#[test]
fn a_completed_call_has_its_times_its_people_and_who_was_missing() {
    let mut world = watched(World::of(Group::of(&TRIO).requiring(DISPATCH)));
    world.dial(ENGINE, ENGINE.invite());
    let (mut ladder, invitation) = (world.answer(LADDER), world.ring(DISPATCH));
    world.pass(2000);
    world.connected(ENGINE);
    world.pass(500);
    world.decline(DISPATCH, &invitation, 486);
    world.take_floor(&ladder, 0);
    assert_eq!(sessions(&mut world)[0].talker, Some(LADDER.id()));
    world.pass(1000);
    world.hang_up(&mut ladder);
    let record = the_record(&mut world);
    assert_eq!(
        (record.outcome, record.setup_ms, record.participants),
        (Outcome::Completed, Some(2000), vec![ENGINE.id(), LADDER.id()])
    );
    assert_eq!(
        record.explanation,
        "completed after 1.5 s: nobody was left to talk to. \
         It went ahead though dispatch, a required member, did not answer in 2 s"
    );
}

#[test]
fn a_cancelled_call_says_how_long_the_caller_waited() {
    let mut world = watched(World::of(Group::of(&TRIO)));
    let invite = world.dial(ENGINE, ENGINE.invite());
    world.pass(400);
    world.send(ENGINE, &invite.cancel());
    let record = the_record(&mut world);
    assert_eq!((record.status, &*record.explanation), (487, "cancelled: the caller gave up after 400 ms"));
}

#[test]
fn a_refusal_has_one_record_however_often_it_is_retransmitted() {
    let (mut world, invite) = (watched(World::of(Group::of(&TRIO))), MEDIC.invite());
    (0..3).for_each(|_| world.send(MEDIC, &invite));
    let record = the_record(&mut world);
    assert_eq!((record.caller, record.group.as_deref(), record.status), (Some(MEDIC.id()), Some(GROUP), 403));
    assert_eq!(record.explanation, "refused: user is not part of the MCPTT group");
}

#[test]
fn a_call_through_both_functions_has_one_record() {
    let pair = [ENGINE, DISPATCH];
    let mut world = watched(Setup::direct(Group::of(&pair)).serving(&pair));
    let [mut engine, _] = world.establish_as(pair, &ENGINE.private_call(&DISPATCH.id()));
    world.hang_up(&mut engine);
    let record = the_record(&mut world);
    assert_eq!(
        (record.kind, record.caller, record.group),
        (Some(CallKind::Private), Some(ENGINE.id()), Some(DISPATCH.id()))
    );
}

#[test]
fn a_large_calls_ladder_is_cut_but_keeps_its_outcome() {
    let group = Group::of(&TRIO).requiring(DISPATCH).on_expiry("abandon");
    let mut world = watched(World::of((0..500).fold(group, |group, n| group.listing(&format!("sip:{n}@{DOMAIN}")))));
    world.dial(ENGINE, ENGINE.invite());
    let dispatch = world.ring(DISPATCH);
    world.pass(50);
    world.decline(DISPATCH, &dispatch, 603);
    let record = the_record(&mut world);
    assert!(record.ladder.len() <= 256 && record.steps_omitted > 300, "{}", record.steps_omitted);
    assert!(ladder(&record).contains(&"50 engine < 603 Decline".into()));
    assert_eq!(record.explanation, "abandoned: dispatch, a required member, refused with 603 Decline");
}

#[test]
fn nothing_is_kept_until_it_is_wanted() {
    let mut world = World::of(Group::of(&TRIO));
    world.ask(MEDIC, &MEDIC.invite(), "403");
    world.establish(TRIO);
    world.engines.iter_mut().for_each(|engine| engine.release_all(world.now));
    assert_eq!(reports(&mut world).count(), 0);
}

#[test]
fn a_proxied_call_is_recorded_at_its_final_response() {
    let route = format!("[[route]]\ndomain = 'far.example'\nnext_hop = 'udp:{}'", DISPATCH.addr());
    for (status, explanation) in [
        (200, Some("completed: answered after 250 ms; the proxy follows no further")),
        (486, Some("refused: the callee's side gave 486 Busy Here")),
        (487, Some("cancelled: the caller gave up after 250 ms")),
        (503, Some("refused: no next hop could take the call")),
        (407, None),
    ] {
        let mut world = watched(Setup::bare().table(&route).start());
        world.engines.iter_mut().for_each(|engine| engine.want_proxied_reports());
        world.dial(ENGINE, ENGINE.request("INVITE", BOB));
        let forwarded = world.expect(DISPATCH, "INVITE");
        world.pass(250);
        (0..2).for_each(|_| world.reply(DISPATCH, &forwarded, status));
        world.send(ENGINE, &ENGINE.request("MESSAGE", "sip:bob@nowhere.example"));
        let records = records(&mut world);
        assert_eq!(Vec::from_iter(records.iter().map(|record| &*record.explanation)), explanation.as_slice());
        assert!(records.iter().all(|record| record.group.as_deref() == Some(BOB)));
    }
}

#[test]
fn a_trace_follows_one_users_dialog_and_floor_but_not_their_speech() {
    let mut world = watched(World::of(Group::of(&TRIO)));
    world.engines.iter_mut().for_each(|engine| engine.trace(vec![Id::parse(&LADDER.id()).unwrap()]));
    let [_, _, mut ladder] = world.establish(TRIO);
    world.take_floor(&ladder, 0);
    world.speak(&ladder, 1);
    world.hang_up(&mut ladder);
    let packet = |report| if let Report::Packet(packet) = report { Some(packet) } else { None };
    let (sip, floor): (Vec<_>, Vec<_>) = reports(&mut world).filter_map(packet).partition(|packet| packet.is_sip);
    assert!(sip.iter().all(|packet| [packet.from, packet.to].contains(&LADDER.addr())));
    let mut starts: Vec<_> = sip.iter().map(|packet| String::from_utf8_lossy(&packet.bytes[..3])).collect();
    starts.sort();
    assert_eq!(starts, ["ACK", "BYE", "INV", "SIP", "SIP"]);
    assert!(floor.iter().any(|packet| packet.from == LADDER.floor()));
    assert!(floor.iter().all(|packet| [packet.from, packet.to].contains(&LADDER.floor())));
}
