//! Many sessions, and large groups.

use crate::support::*;

#[test]
fn a_hundred_thousand_sessions_hold_tng1_at_once() {
    const SESSIONS: usize = 100_000;
    const A_MILLISECOND: usize = 250;
    let document = format!(
        "<group xmlns='urn:oma:xml:poc:list-service' xmlns:gi='urn:3gpp:ns:mcpttGroupInfo:1.0'><list-service uri='GROUP'>\
         <list><entry uri='{}'/><entry uri='{}'>{REQUIRED}</entry></list>\
         <gi:on-network-minimum-number-to-start>0</gi:on-network-minimum-number-to-start></list-service></group>",
        ENGINE.id(),
        DISPATCH.id()
    );
    let id = |index| format!("sip:g{index}@{DOMAIN}");
    let setup =
        Setup::new(Group::of(&[])).set("media.legs_per_port", "100000").set("mcptt.tng1", "'2s'").set("sip.t1", "'1m'");
    let mut world = (0..SESSIONS)
        .fold(setup, |setup, index| setup.file(&format!("groups/g{index}.xml"), document.replace("GROUP", &id(index))))
        .start();
    let template = ENGINE.invite().replace(GROUP, &id(99_999)).replace("Call-ID: ", "Call-ID: INDEX-").text;
    for index in 0..SESSIONS {
        // Spaces keep the body's length.
        let text = template
            .replace(&id(99_999), &format!("{:1$}", id(index), id(99_999).len()))
            .replace("INDEX", &index.to_string());
        world.send(ENGINE, &Sip { text, flow: None, at: 0 });
        world.pass(u64::from((index + 1) % A_MILLISECOND == 0));
    }
    assert_eq!(world.gauges().sessions, SESSIONS);
    assert!(world.engines.iter().all(|engine| engine.gauges().sessions > SESSIONS * 45 / 100));
    assert_eq!(world.take_all().len(), 2 * SESSIONS);
    world.pass(3000);
    let failures = world.take(ENGINE);
    assert_eq!(failures.len(), SESSIONS);
    for failure in failures {
        let index: usize = between(&failure.text, "Call-ID: ", "-").unwrap().parse().unwrap();
        assert_eq!((failure.kind(), failure.at), ("480", (index / A_MILLISECOND) as u64 + 2000));
    }
    // Nobody acknowledges or answers anything, and still nothing is left.
    world.now += std::time::Duration::from_secs(65 * 60);
    world.collect();
    world.take_all();
    world.expect_all_clear();
}
