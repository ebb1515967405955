//! The calls that the demo plays. Each step waits for what it expects, and fails on anything else.

use super::driver::{DISPATCH, Demo, ENGINE, MEDIC, OFFICER, RadioId};
use super::systems::PRIMARY;
use crate::cli::Outcome;
use crate::mcptt::info::Indications;
use crate::media::floor::FloorMessageKind;
use crate::sip::Status;

pub struct Scene {
    pub title: &'static str,
    /// From left to right.
    pub lifelines: [&'static str; 4],
    pub play: fn(&mut Demo) -> Outcome,
}

const ONE_SYSTEM: [&str; 4] = [ENGINE.name, "muster", DISPATCH.name, MEDIC.name];

pub const ALL: [Scene; 5] = [
    Scene {
        title: "All answer. The caller waits for dispatch, a required member, and then the floor changes hands.",
        lifelines: ONE_SYSTEM,
        play: all_answer,
    },
    Scene {
        title: "Dispatch does not answer. This group proceeds without it when TNG1 expires.",
        lifelines: ONE_SYSTEM,
        play: proceed,
    },
    Scene {
        title: "Dispatch does not answer. This group abandons the call when TNG1 expires.",
        lifelines: ONE_SYSTEM,
        play: abandon,
    },
    Scene {
        title: "An emergency takes the floor from dispatch and raises the call's priority, until TNG2 expires.",
        lifelines: ONE_SYSTEM,
        play: emergency,
    },
    Scene {
        title: "A temporary group has a police group in it. The police's own Muster invites its members.",
        lifelines: [ENGINE.name, "muster", "police", OFFICER.name],
        play: two_systems,
    },
];

/// Engine 1 calls, the medic answers, and dispatch rings.
fn call(demo: &mut Demo, group: &str) -> Outcome {
    demo.calls(ENGINE, group)?;
    demo.gets(ENGINE, "100")?;
    demo.gets(DISPATCH, "INVITE")?;
    demo.gets(MEDIC, "INVITE")?;
    demo.answers(DISPATCH, Status::RINGING)?;
    answer(demo, MEDIC)
}

fn answer(demo: &mut Demo, who: RadioId) -> Outcome {
    demo.answers(who, Status::OK)?;
    demo.gets(who, "ACK")
}

fn connect(demo: &mut Demo, expected: &str, listeners: &[RadioId]) -> Outcome {
    demo.gets(ENGINE, expected)?;
    demo.sends(ENGINE, "ACK")?;
    granted(demo, ENGINE, listeners)
}

fn granted(demo: &mut Demo, who: RadioId, listeners: &[RadioId]) -> Outcome {
    demo.hears(who, "Floor Granted")?;
    listeners.iter().try_for_each(|&listener| demo.hears(listener, "Floor Taken"))
}

fn leave(demo: &mut Demo, who: RadioId) -> Outcome {
    demo.sends(who, "BYE")?;
    demo.gets(who, "200")
}

fn stop_ringing(demo: &mut Demo, who: RadioId) -> Outcome {
    demo.replies_ok(who, "CANCEL")?;
    demo.answers(who, Status::REQUEST_TERMINATED)?;
    demo.gets(who, "ACK")
}

fn all_answer(demo: &mut Demo) -> Outcome {
    call(demo, "rescue")?;
    answer(demo, DISPATCH)?;
    connect(demo, "200 OK", &[DISPATCH, MEDIC])?;
    demo.talks(ENGINE, &[DISPATCH, MEDIC])?;
    demo.presses(MEDIC, FloorMessageKind::Request, 5)?;
    demo.hears(MEDIC, "Queued")?;
    demo.presses(ENGINE, FloorMessageKind::Release, 0)?;
    granted(demo, MEDIC, &[ENGINE, DISPATCH])?;
    demo.talks(MEDIC, &[ENGINE, DISPATCH])?;
    demo.presses(MEDIC, FloorMessageKind::Release, 0)?;
    [ENGINE, DISPATCH, MEDIC].into_iter().try_for_each(|who| demo.hears(who, "Floor Idle"))?;
    leave(demo, ENGINE)?;
    leave(demo, MEDIC)?;
    demo.replies_ok(DISPATCH, "BYE")
}

fn proceed(demo: &mut Demo) -> Outcome {
    call(demo, "rescue")?;
    demo.waits_for(ENGINE, "TNG1 expires after 1 s")?;
    connect(demo, "200 OK 111", &[MEDIC])?;
    demo.talks(ENGINE, &[MEDIC])?;
    demo.answers(DISPATCH, Status::BUSY_HERE)?;
    demo.gets(DISPATCH, "ACK")?;
    leave(demo, MEDIC)?;
    demo.replies_ok(ENGINE, "BYE")
}

fn abandon(demo: &mut Demo) -> Outcome {
    call(demo, "hazmat")?;
    demo.waits_for(ENGINE, "TNG1 expires after 1 s")?;
    demo.gets(ENGINE, "480 Unavailable 112")?;
    demo.sends(ENGINE, "ACK")?;
    demo.replies_ok(MEDIC, "BYE")?;
    stop_ringing(demo, DISPATCH)
}

fn emergency(demo: &mut Demo) -> Outcome {
    call(demo, "rescue")?;
    answer(demo, DISPATCH)?;
    connect(demo, "200 OK", &[DISPATCH, MEDIC])?;
    demo.presses(DISPATCH, FloorMessageKind::Request, 200)?;
    demo.hears(DISPATCH, "Queued")?;
    demo.hears(ENGINE, "Floor Revoke")?;
    demo.presses(ENGINE, FloorMessageKind::Release, 0)?;
    granted(demo, DISPATCH, &[ENGINE, MEDIC])?;
    demo.invites(ENGINE, "rescue", Indications { emergency: Some(true), alert: Some(false), imminent_peril: None })?;
    demo.gets(ENGINE, "200 OK")?;
    demo.sends(ENGINE, "ACK")?;
    for who in [DISPATCH, MEDIC] {
        demo.gets(who, "INVITE emergency")?;
        answer(demo, who)?;
    }
    demo.hears(ENGINE, "Queued")?;
    demo.hears(ENGINE, "Floor Taken")?;
    demo.hears(DISPATCH, "Floor Revoke")?;
    demo.presses(DISPATCH, FloorMessageKind::Release, 0)?;
    granted(demo, ENGINE, &[DISPATCH, MEDIC])?;
    demo.talks(ENGINE, &[DISPATCH, MEDIC])?;
    demo.waits_for(ENGINE, "TNG2 expires after 1 s")?;
    for who in [ENGINE, DISPATCH, MEDIC] {
        demo.gets(who, "INVITE normal")?;
        answer(demo, who)?;
    }
    leave(demo, MEDIC)?;
    leave(demo, DISPATCH)?;
    demo.replies_ok(ENGINE, "BYE")
}

fn two_systems(demo: &mut Demo) -> Outcome {
    demo.calls(ENGINE, "incident")?;
    demo.gets(ENGINE, "100")?;
    ["INVITE", "100"].into_iter().try_for_each(|message| demo.crosses(message))?;
    demo.gets(OFFICER, "INVITE")?;
    answer(demo, OFFICER)?;
    ["200", "ACK"].into_iter().try_for_each(|message| demo.crosses(message))?;
    demo.notes(PRIMARY, "floor control and one stream of speech cross");
    connect(demo, "200 OK", &[OFFICER])?;
    demo.talks(ENGINE, &[OFFICER])?;
    demo.presses(OFFICER, FloorMessageKind::Request, 0)?;
    demo.hears(OFFICER, "Queued")?;
    demo.presses(ENGINE, FloorMessageKind::Release, 0)?;
    granted(demo, OFFICER, &[ENGINE])?;
    demo.talks(OFFICER, &[ENGINE])?;
    leave(demo, OFFICER)?;
    ["BYE", "200"].into_iter().try_for_each(|message| demo.crosses(message))?;
    demo.replies_ok(ENGINE, "BYE")
}
