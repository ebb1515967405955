//! Forged tags, branches, session identities, media sources and asserted identities get nothing.

use muster::internal::base::{Counter, Gauges};

use crate::support::*;

const TOKEN_LENGTH: usize = 25;
/// A user who has an account, and is no member of the group.
const OUTSIDER: Radio = Radio { host: "198.51.100.7", ..CHIEF };

/// The token with each digit of its secret changed in turn.
fn guesses(token: &str) -> impl Iterator<Item = String> {
    assert_eq!(token.len(), TOKEN_LENGTH);
    (TOKEN_LENGTH - 16..TOKEN_LENGTH).map(move |at| {
        let changed = u8::from_str_radix(&token[at..=at], 16).unwrap() ^ 1;
        format!("{}{changed:x}{}", &token[..at], &token[at + 1..])
    })
}

fn tag_in<'a>(message: &'a Sip, header: &str) -> &'a str {
    message.header(header).split_once(";tag=").unwrap().1
}

/// Sends a request, and expects a refusal and nothing else for anybody.
#[track_caller]
fn refused(world: &mut World, from: Radio, request: &Sip) -> String {
    world.send(from, request);
    let replies: Vec<_> = world.take(from).into_iter().filter(|reply| reply.kind() != "100").collect();
    let [reply] = &replies[..] else { panic!("{replies:?} for {request:?}") };
    assert!(reply.kind().starts_with('4'), "{reply:?} for {request:?}");
    if request.kind() == "INVITE" {
        world.send(from, &request.ack_of(reply));
    }
    world.expect_silence();
    reply.kind().into()
}

#[test]
fn a_request_needs_all_three_parts_of_a_dialogs_id() {
    let (mut world, [mut engine, _]) = call_of([ENGINE, DISPATCH]);
    let ok = engine.server.clone();
    let (ours, theirs) = (tag_in(&ok, "To"), format!("tag={}", tag_in(&ok, "From")));
    for who in [ENGINE, UNTRUSTED] {
        let mut call = engine.clone();
        call.who = who;
        for method in ["BYE", "INVITE", "UPDATE", "INFO"] {
            for guess in guesses(ours) {
                refused(&mut world, who, &call.request(method).replace(ours, &guess));
            }
            refused(&mut world, who, &call.request(method).replace(&theirs, "tag=another"));
            refused(&mut world, who, &call.request(method).replace("Call-ID: ", "Call-ID: another"));
            world.pass(1000);
        }
    }
    // The forged requests have not advanced the dialog's CSeq, so the real BYE is accepted.
    world.hang_up(&mut engine);
    world.reply_ok(DISPATCH, "BYE");
    world.expect_all_clear();
}

#[test]
fn a_response_needs_the_secret_of_its_branch() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    world.dial(ENGINE, ENGINE.invite());
    let invitation = world.expect(DISPATCH, "INVITE");
    let branch = between(invitation.header("Via"), "z9hG4bK", ";").unwrap();
    for guess in guesses(branch) {
        for status in [200, 603] {
            world.send(UNTRUSTED, &UNTRUSTED.response(&invitation, status).replace(branch, &guess));
        }
    }
    world.expect_silence();
    assert_eq!(world.count(Counter::StrayResponses), 32);
    world.accept(DISPATCH, &invitation);
    world.connected(ENGINE);
}

#[test]
fn an_untrusted_peer_cannot_cancel_anothers_invite_even_with_a_copy_of_it() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    let invite = world.dial(ENGINE, ENGINE.invite());
    let invitation = world.ring(DISPATCH);
    refused(&mut world, UNTRUSTED, &invite.cancel());
    world.accept(DISPATCH, &invitation);
    world.connected(ENGINE);
}

#[test]
fn a_session_identity_that_is_guessed_or_stolen_opens_no_call_and_no_roster() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH, LADDER]));
    let [engine, _] = world.establish([ENGINE, DISPATCH]);
    let invitation = world.expect(LADDER, "INVITE");
    world.decline(LADDER, &invitation, 486);
    let identity = between(&engine.dialog.target, "sip:", "@").unwrap();
    let requests = |who: Radio, target: &str| {
        [who.invite(), who.about_group("SUBSCRIBE").with("Event: conference")]
            .map(|request| request.replace(PSI, target))
    };
    for request in guesses(identity).flat_map(|guess| requests(LADDER, &engine.dialog.target.replace(identity, &guess)))
    {
        assert_eq!(refused(&mut world, LADDER, &request), "404");
    }
    // The real session identity admits neither a non-member, nor a member's ID from an untrusted address.
    for thief in [MEDIC, LADDER.at(UNTRUSTED.host)] {
        for request in requests(thief, &engine.dialog.target) {
            assert_eq!(refused(&mut world, thief, &request), "403");
        }
    }
    assert_eq!((world.gauges().legs, world.gauges().subscriptions), (2, 0));
    world.join(LADDER, &requests(LADDER, &engine.dialog.target)[0]);
}

#[test]
fn packets_from_any_other_source_are_not_heard_and_move_no_floor() {
    let (mut world, [engine, dispatch]) = call_of([ENGINE, DISPATCH]);
    world.take_floor(&engine, 0);
    let [speech, floor] = ["audio", "application"].map(|kind| engine.server.media_port(kind).unwrap());
    // The holder's host at another port, another host at the holder's port, and the holder's two ports swapped.
    let (beside, elsewhere) = (Radio { port: 7000, ..ENGINE }, ENGINE.at(UNTRUSTED.host));
    let sources =
        [(beside.speech(), beside.floor()), (elsewhere.speech(), elsewhere.floor()), (ENGINE.floor(), ENGINE.speech())];
    for (speech_source, floor_source) in sources {
        world.send_packet(speech_source, speech, &rtp(ENGINE, 97, 1));
        for subtype in [RELEASE, REQUEST] {
            world.send_packet(floor_source, floor, &floor_message(ENGINE, subtype, &[0, 2, 255, 0]));
        }
    }
    assert!(world.packets.is_empty());
    assert_eq!(world.count(Counter::PacketsUnknownSource), 9);

    // A participant who uses the holder's SSRC is still only a listener.
    world.send_speech(&dispatch, &rtp(ENGINE, 97, 2));
    world.send_packet(DISPATCH.floor(), floor, &floor_message(ENGINE, RELEASE, &[]));
    assert!(world.heard_by(ENGINE).is_empty() && world.floor_messages(ENGINE).is_empty());
    let spoken = world.speak(&engine, 3);
    assert_eq!(world.heard_by(DISPATCH), [spoken]);
}

#[test]
fn an_offer_that_names_the_holders_address_does_not_take_its_leg() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH, LADDER]));
    let [engine, _, mut ladder] = world.establish([ENGINE, DISPATCH, LADDER]);
    world.take_floor(&engine, 0);
    world.join(LADDER, &ladder.request("INVITE").with_sdp(&ENGINE.sdp()));
    let spoken = world.speak(&engine, 1);
    assert_eq!(world.heard_by(DISPATCH), [spoken]);
}

#[test]
fn an_asserted_identity_counts_only_from_a_trusted_address() {
    let mut world = Setup::direct(Group::of(&[ENGINE, DISPATCH])).serving(&[ENGINE, DISPATCH]);
    let (impostor, before) = (ENGINE.at(UNTRUSTED.host), world.gauges());
    let subscribe = impostor.about_group("SUBSCRIBE").with("Event: conference");
    let alert = impostor.about_group("MESSAGE").param("alert-ind", "true");
    let as_a_client = [impostor.call(), impostor.publish(&[]), subscribe.by_client(ENGINE), alert.by_client(ENGINE)];
    for request in as_a_client.into_iter().chain([impostor.invite(), subscribe, alert]) {
        refused(&mut world, impostor, &request.asserted(&ENGINE.id()));
    }
    // The impostor cannot pass for a controlling function, or for the server itself.
    let invitation = impostor.invite().replace(PSI, PARTICIPATING).replace(GROUP, &DISPATCH.id()).asserted(PSI);
    refused(
        &mut world,
        impostor,
        &invitation.replace(&format!("<{}>", impostor.contact()), "<sip:f@c.example>;isfocus"),
    );
    refused(&mut world, impostor, &impostor.invite().replace("/UDP", "/INTERNAL").with("Muster-Source: 127.0.0.1:1"));
    assert_eq!(world.gauges(), before);
}

#[test]
fn a_user_who_proves_one_identity_cannot_act_as_another() {
    let mut world = Setup::direct(Group::of(&[ENGINE, DISPATCH])).serving(&[ENGINE, DISPATCH]);
    let claim = uri_param("mcptt-calling-user-id", &ENGINE.id());
    for request in [OUTSIDER.invite(), OUTSIDER.about_group("SUBSCRIBE").with("Event: conference")] {
        let request = request.by_client(OUTSIDER).replace("</mcptt-Params>", &format!("{claim}</mcptt-Params>"));
        let signed = world.authorised(OUTSIDER, &request.asserted(&ENGINE.id()));
        assert_eq!(refused(&mut world, OUTSIDER, &signed), "403");
    }
    let withdrawal =
        world.authorised(OUTSIDER, &OUTSIDER.publish(&[]).replace("entity='sip:chief", "entity='sip:engine"));
    assert_eq!(refused(&mut world, OUTSIDER, &withdrawal), "403");
    world.establish_as([ENGINE, DISPATCH], &ENGINE.call());
}

#[test]
fn a_record_route_token_serves_only_unchanged() {
    let mut world = Setup::bare().accounts(&[OUTSIDER]).start();
    world.register(OUTSIDER);
    world.dial(UNTRUSTED, UNTRUSTED.request("INVITE", &OUTSIDER.id()).replace("untrusted@mcptt", "untrusted@outside"));
    let forwarded = world.expect(OUTSIDER, "INVITE");
    world.reply(OUTSIDER, &forwarded, 200);
    let mut call = Call::placed(UNTRUSTED, &world.expect(UNTRUSTED, "200"));
    let token = between(forwarded.header("Record-Route"), "sip:", "@").unwrap();
    for at in 0..token.len() {
        let forged = format!("{}{}{}", &token[..at], if &token[at..=at] == "A" { 'B' } else { 'A' }, &token[at + 1..]);
        assert_eq!(refused(&mut world, UNTRUSTED, &call.request("BYE").replace(token, &forged)), "403");
    }
    world.send(UNTRUSTED, &call.request("BYE"));
    world.expect(OUTSIDER, "BYE");
}

#[test]
fn whatever_is_wrong_with_an_untrusted_request_its_refusal_keeps_no_state() {
    let mut world = Setup::direct(Group::of(&[ENGINE, DISPATCH])).start();
    let methods = ["FOO", "REFER", "BYE", "INFO", "PRACK"].map(|method| UNTRUSTED.request(method, PARTICIPATING));
    let headers = ["Require: x", "Content-Encoding: gzip", "Accept: a/b", "Supported: timer\nSession-Expires: 1"];
    let bodies = [UNTRUSTED.call().with_body("a/b", "c")];
    for request in methods.into_iter().chain(headers.map(|header| UNTRUSTED.call().with(header))).chain(bodies) {
        world.send(UNTRUSTED, &request);
        assert_eq!((world.take(UNTRUSTED).len(), world.gauges()), (1, Gauges::default()), "{request:?}");
    }
}
