//! What a partner may say and be told, and member lists in a 403 (TS 24.379 10.1.1.4.1.1, RFC 5318).

use crate::support::*;

const PAIR: [Radio; 2] = [ENGINE, DISPATCH];
const LIST_TYPE: &str = "application/resource-lists+xml";

fn list(entries: &str) -> String {
    format!(
        "<resource-lists xmlns='urn:ietf:params:xml:ns:resource-lists' xmlns:gi='urn:3gpp:ns:mcpttGroupInfo:1.0'>\
         <list>{entries}</list></resource-lists>"
    )
}

fn entries(users: &[&str]) -> String {
    users.iter().map(|user| format!("<entry uri='{user}'/>")).collect()
}

fn handing_over(invitation: &Sip, body: &str) -> Sip {
    let refusal = PARTNER.response(invitation, 403).warning("128 isfocus already assigned");
    refusal.with(&format!("P-Refused-URI-List: <{PATROL}>")).with_body(LIST_TYPE, body)
}

/// The engine has called, dispatch rings, and the partner has answered its invitation in this way.
fn answered(group: Group, answer: impl Fn(&Sip) -> Sip) -> (World, Sip) {
    let mut world = Setup::new(group.made_of(&[PATROL])).partner("trust = 'partner'").start();
    world.dial(ENGINE, ENGINE.invite());
    let (invitation, ringing) = (world.expect(PARTNER, "INVITE"), world.ring(DISPATCH));
    world.send(PARTNER, &answer(&invitation));
    world.expect(PARTNER, "ACK");
    (world, ringing)
}

fn invited(invitations: &[Sip]) -> Vec<&str> {
    invitations.iter().map(|invitation| invitation.xml("mcptt-request-uri").unwrap()).collect()
}

#[test]
fn the_users_in_a_partners_list_are_invited_once_and_only_its_own() {
    let listed = entries(&[OFFICER, &CHIEF.id(), SERGEANT, "no URI", OFFICER, PATROL, "sip:x@elsewhere.example"]);
    let (mut world, _) = answered(Group::of(&PAIR), |invitation| handing_over(invitation, &list(&listed)));
    let invitations = world.take(PARTNER);
    world.expect_silence();
    assert_eq!(invited(&invitations), [OFFICER, SERGEANT]);
    assert_eq!(
        (invitations[0].uri(), invitations[0].xml("mcptt-calling-group-id")),
        ("sip:participating@police.example", Some(GROUP))
    );
    let mut officer = world.accept(PARTNER, &invitations[0]);
    world.connected(ENGINE);
    world.take_floor(&officer, 0);
    assert_eq!([world.speak(&officer, 1)], *world.heard_by(ENGINE));
    // A user whom the partner listed can re-join without the partner being asked.
    world.hang_up(&mut officer);
    world.join(PARTNER, &PARTNER.invite().replace(&PARTNER.id(), OFFICER));
}

#[test]
fn a_list_is_cut_to_the_maximum_count() {
    let listed = list(&entries(&[OFFICER, SERGEANT]));
    let (mut world, ringing) =
        answered(Group::of(&PAIR).set("max-participant-count", 3), |invitation| handing_over(invitation, &listed));
    assert_eq!(invited(&[world.reply_ok(PARTNER, "INVITE")]), [OFFICER]);
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["122"]);
    world.expect_silence();
    world.decline(DISPATCH, &ringing, 486);
    assert_eq!(invited(&world.take(PARTNER)), [SERGEANT]);
}

#[test]
fn a_required_member_whom_a_partner_may_not_name_is_missed_unless_in_the_call() {
    for (user, warnings) in [(CHIEF, &["111"][..]), (DISPATCH, &[]), (ENGINE, &[])] {
        let listed = list(&format!("<entry uri='{}'>{REQUIRED}</entry>", user.id()));
        let group = Group::of(&PAIR).on_expiry("proceed");
        let (mut world, ringing) = answered(group, |invitation| handing_over(invitation, &listed));
        world.accept(DISPATCH, &ringing);
        assert_eq!(world.connected(ENGINE).server.warning_codes(), warnings);
        world.expect_silence();
    }
    // A call from the constituent meanwhile does not count as that required user's presence.
    let listed = list(&format!("<entry uri='{}'>{REQUIRED}</entry>", CHIEF.id()));
    let group = Group::of(&PAIR).on_expiry("proceed");
    let (mut world, ringing) = answered(group, |invitation| handing_over(invitation, &listed));
    world.join(PARTNER, &from_partner("INVITE", PATROL, OFFICER));
    world.accept(DISPATCH, &ringing);
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["111"]);
}

#[test]
fn one_who_may_only_listen_is_listed_so_and_gets_no_floor() {
    let group = Group::of(&PAIR).mark(DISPATCH, "<gi:on-network-recvonly/>");
    let refusal = Setup::new(group).sharing("trusted-partner").start().ask(PARTNER, &regrouping(), "403");
    let listed = refusal.body().replace(&DISPATCH.id(), OFFICER);
    let (mut world, _) = answered(Group::of(&PAIR), |invitation| handing_over(invitation, &listed));
    let officer = world.answer(PARTNER);
    world.connected(ENGINE);
    world.packets.clear();
    world.press(&officer, 0);
    assert_eq!(world.expect_floor(PARTNER, DENY).cause(), 5);
}

#[test]
fn a_listed_member_who_is_required_is_awaited() {
    let listed = list(&format!("<entry uri='{OFFICER}'>{REQUIRED}</entry>"));
    let (mut world, ringing) = answered(Group::of(&PAIR), |invitation| handing_over(invitation, &listed));
    let invitation = world.ring(PARTNER);
    world.accept(DISPATCH, &ringing);
    world.expect_silence();
    world.accept(PARTNER, &invitation);
    assert!(world.connected(ENGINE).server.warnings().is_empty());
}

#[test]
fn a_malformed_or_huge_list_costs_only_the_partners_members() {
    let (valid, many) =
        (list(&entries(&[OFFICER])), (0..1001).map(|n| format!("<entry uri='sip:{n}@police.example'/>")));
    let (huge, deep) = (list(&many.collect::<String>()), list(&"<list>".repeat(5000)));
    let faults: [&dyn Fn(&Sip) -> Sip; 8] = [
        &|invitation| handing_over(invitation, &huge),
        &|invitation| handing_over(invitation, &deep),
        &|invitation| handing_over(invitation, &valid[..valid.len() - 5]),
        &|invitation| handing_over(invitation, &valid.replace("resource-lists'", "other'")),
        &|invitation| handing_over(invitation, &list("")),
        &|invitation| handing_over(invitation, &valid).replace(LIST_TYPE, "text/plain"),
        &|invitation| handing_over(invitation, &valid).without("P-Refused-URI-List"),
        &|invitation| handing_over(invitation, &valid).without("Warning"),
    ];
    for fault in faults {
        let (mut world, ringing) = answered(Group::of(&PAIR).on_expiry("abandon"), fault);
        world.accept(DISPATCH, &ringing);
        assert!(world.connected(ENGINE).server.warnings().is_empty());
        world.expect_silence();
        let (mut world, _) = answered(Group::of(&PAIR).on_expiry("abandon").entry(PATROL, REQUIRED), fault);
        assert_eq!(world.take(ENGINE)[0].warning_codes(), ["112"]);
    }
}

#[test]
fn a_trusted_partner_is_given_the_affiliated_members() {
    let group = Group::of(&[ENGINE, DISPATCH, LADDER]).requiring(DISPATCH).priority(ENGINE, 4);
    let setup = Setup::new(group).sharing("trusted-partner").set("mcptt.affiliation", "'explicit'");
    let mut world = setup.profile(affiliated(ENGINE)).profile(affiliated(DISPATCH)).start();
    let refusal = world.ask(PARTNER, &regrouping(), "403");
    assert_eq!((refusal.warning_codes(), refusal.header("Content-Type")), (vec!["128"], LIST_TYPE));
    let content_id = between(refusal.header("Content-ID"), "<", ">").unwrap();
    assert_eq!(refusal.header("P-Refused-URI-List"), format!("<{GROUP}>;members=\"<cid:{content_id}>\""));
    assert_eq!(
        between(refusal.body(), "<list>", "</list>").unwrap().replace("@mcptt.example.org", ""),
        "<entry uri=\"sip:dispatch\"><g:on-network-required/></entry><entry uri=\"sip:engine\"><g:user-priority>4</g:user-priority></entry>"
    );
    world.expect_all_clear();
}

#[test]
fn a_list_never_goes_to_one_who_is_not_trusted_with_it() {
    let other = ROUTER.at("127.0.0.3");
    let route = format!("[[route]]\ndomain = 'other.example'\nnext_hop = 'udp:{}'\ntrust = 'partner'", other.addr());
    let trusting = || Setup::new(Group::of(&PAIR)).sharing("trusted-partner").table(&route);
    let paged = regrouping().with("Muster-Page: 0");
    for (setup, sender, status) in [
        (Setup::new(Group::of(&PAIR)).sharing("partner"), PARTNER, "100"),
        (Setup::new(Group::of(&PAIR)).partner("trust = 'own'"), PARTNER, "100"),
        (Setup::new(Group::of(&PAIR)).partner("trust = 'trusted-partner'"), PARTNER, "403"),
        // Each of these claims to be the trusted partner, but sends from another address.
        (trusting(), other, "403"),
        (trusting(), ROUTER, "403"),
        (trusting(), UNTRUSTED, "403"),
    ] {
        let mut world = setup.start();
        world.send(sender, &paged.replace("branch=", "rport;branch="));
        let answers = world.take(sender);
        assert_eq!(answers[0].kind(), status);
        assert!(answers.iter().all(|answer| !answer.has("P-Refused-URI-List") && !answer.text.contains(&ENGINE.id())));
    }
}

#[test]
fn a_group_that_a_list_cannot_stand_for_is_called_from_here() {
    let large = (0..1000).fold(Group::of(&PAIR), |group, n| group.listing(&format!("sip:{n}@{DOMAIN}")));
    for group in [large, Group::of(&PAIR).listing(SERGEANT), Group::of(&PAIR).element("m:plain-phones", "")] {
        let mut world = Setup::new(group).sharing("trusted-partner").start();
        world.dial(PARTNER, regrouping());
        world.expect(ENGINE, "INVITE");
    }
    let mut world = Setup::new(Group::of(&PAIR)).sharing("trusted-partner").start();
    world.establish(PAIR);
    assert_eq!(world.join(PARTNER, &regrouping()).server.xml("floor-state"), Some("floor-idle"));
}

#[test]
fn a_partner_may_assert_only_its_own_users() {
    let group = Group::of(&PAIR).listing(OFFICER);
    let mut world =
        Setup::direct(group).partner("trust = 'partner'").set("mcptt.affiliation", "'all-members'").serving(&PAIR);
    let invitation = |psi: &str| {
        let invite = PARTNER.invite().replace(PSI, PARTICIPATING).replace(GROUP, &DISPATCH.id());
        invite.replace(":5060>", ":5060>;isfocus").asserted(psi)
    };
    let requests = [
        PARTNER.invite(),
        PARTNER.about_group("MESSAGE").param("alert-ind", "true"),
        PARTNER.about_group("SUBSCRIBE").with("Event: conference"),
        PARTNER.about_group("SUBSCRIBE").with("Event: presence"),
        PARTNER
            .request("PUBLISH", PSI)
            .with("Event: presence")
            .with_body(PIDF, &pidf(GROUP, &PARTNER.id(), "client", &["c"])),
        PARTNER.private_call(&DISPATCH.id()).asserted(&PARTNER.id()),
        PARTNER
            .request("REGISTER", PARTICIPATING)
            .replace(&format!("To: <{PARTICIPATING}>"), &format!("To: <{}>", PARTNER.id())),
        invitation(PARTNER_PSI).replace("prearranged", "private"),
        invitation(PARTNER_PSI).param("mcptt-calling-group-id", GROUP),
    ];
    for request in requests {
        let refusal = world.ask(PARTNER, &request.replace(&PARTNER.id(), &ENGINE.id()), "403");
        assert_eq!(refusal.warnings(), ["a partner may assert only its own users and groups"]);
    }
    world.ask(PARTNER, &invitation(PSI), "403");
    world.expect_silence();
    world.establish_with([PARTNER, ENGINE, DISPATCH], PARTNER.invite().replace(&PARTNER.id(), OFFICER));
}

#[test]
fn a_constituent_cannot_call_in_the_name_of_one_of_our_users() {
    let mut world = Setup::new(Group::of(&PAIR).made_of(&[PATROL])).partner("trust = 'partner'").start();
    let [_, engine, _] =
        world.establish_with([PARTNER, ENGINE, DISPATCH], from_partner("INVITE", PATROL, &DISPATCH.id()));
    assert_eq!(engine.server.xml("mcptt-calling-user-id"), Some(PATROL));
}

#[test]
fn a_partner_cannot_speak_for_another_group_of_ours() {
    let mut world = Setup::new(Group::of(&PAIR)).group(Group::of(&PAIR).named("command")).sharing("partner").start();
    for request in [regrouping(), from_partner("MESSAGE", TASK_FORCE, OFFICER).param("alert-ind", "true")] {
        world.ask(PARTNER, &request.replace(TASK_FORCE, "sip:command@mcptt.example.org"), "403");
    }
    world.expect_silence();
}

#[test]
fn the_proxy_does_not_carry_a_partners_claims_to_another_server() {
    for (trust, status) in [("own", "100"), ("partner", "403")] {
        let mut world = Setup::new(Group::of(&PAIR)).partner(&format!("trust = '{trust}'")).start();
        world.send(PARTNER, &PARTNER.invite().replace(&PARTNER.id(), &ENGINE.id()).replace(PSI, &MEDIC.id()));
        world.pass(200);
        world.expect(PARTNER, status);
        assert_eq!(world.take(MEDIC).is_empty(), trust == "partner");
    }
}

#[test]
fn the_leg_of_another_servers_user_is_not_latched_to_that_servers_own_media() {
    for trust in ["own", "partner"] {
        let mut world =
            Setup::new(Group::of(&[ENGINE]).listing(OFFICER)).partner(&format!("trust = '{trust}'")).start();
        world.dial(ENGINE, ENGINE.invite());
        let (invitation, officer) = (world.expect(PARTNER, "INVITE"), CHIEF.at("127.0.0.9"));
        world.send(PARTNER, &PARTNER.response(&invitation, 200).with_sdp(&officer.sdp()));
        let (stray, engine) = (Call::received(PARTNER, &invitation), world.connected(ENGINE));
        world.let_go(&stray);
        world.speak(&stray, 1);
        world.take_floor(&engine, 0);
        assert_eq!([world.speak(&engine, 1)], *world.heard_by(officer));
        assert!(world.packets.is_empty());
    }
}
