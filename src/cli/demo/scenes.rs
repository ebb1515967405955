//! The calls that the demo plays. Each step waits for what it expects, and fails on anything else.

use super::stage::{DISPATCH, ENGINE, MEDIC, OFFICER, Stage, Who};
use super::systems::PRIMARY;
use crate::cli::Outcome;
use crate::mcptt::info::Indications;
use crate::media::floor::FloorMessageKind;
use crate::sip::Status;

pub struct Scene {
    pub title: &'static str,
    /// From left to right.
    pub lifelines: [&'static str; 4],
    pub play: fn(&mut Stage) -> Outcome,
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
fn call(stage: &mut Stage, group: &str) -> Outcome {
    stage.calls(ENGINE, group)?;
    stage.gets(ENGINE, "100")?;
    stage.gets(DISPATCH, "INVITE")?;
    stage.gets(MEDIC, "INVITE")?;
    stage.answers(DISPATCH, Status::RINGING)?;
    answer(stage, MEDIC)
}

fn answer(stage: &mut Stage, who: Who) -> Outcome {
    stage.answers(who, Status::OK)?;
    stage.gets(who, "ACK")
}

fn connect(stage: &mut Stage, expected: &str, listeners: &[Who]) -> Outcome {
    stage.gets(ENGINE, expected)?;
    stage.sends(ENGINE, "ACK")?;
    granted(stage, ENGINE, listeners)
}

fn granted(stage: &mut Stage, who: Who, listeners: &[Who]) -> Outcome {
    stage.hears(who, "Floor Granted")?;
    listeners.iter().try_for_each(|&listener| stage.hears(listener, "Floor Taken"))
}

fn leave(stage: &mut Stage, who: Who) -> Outcome {
    stage.sends(who, "BYE")?;
    stage.gets(who, "200")
}

fn stop_ringing(stage: &mut Stage, who: Who) -> Outcome {
    stage.obeys(who, "CANCEL")?;
    stage.answers(who, Status::REQUEST_TERMINATED)?;
    stage.gets(who, "ACK")
}

fn all_answer(stage: &mut Stage) -> Outcome {
    call(stage, "rescue")?;
    answer(stage, DISPATCH)?;
    connect(stage, "200 OK", &[DISPATCH, MEDIC])?;
    stage.talks(ENGINE, &[DISPATCH, MEDIC])?;
    stage.presses(MEDIC, FloorMessageKind::Request, 5)?;
    stage.hears(MEDIC, "Queued")?;
    stage.presses(ENGINE, FloorMessageKind::Release, 0)?;
    granted(stage, MEDIC, &[ENGINE, DISPATCH])?;
    stage.talks(MEDIC, &[ENGINE, DISPATCH])?;
    stage.presses(MEDIC, FloorMessageKind::Release, 0)?;
    [ENGINE, DISPATCH, MEDIC].into_iter().try_for_each(|who| stage.hears(who, "Floor Idle"))?;
    leave(stage, ENGINE)?;
    leave(stage, MEDIC)?;
    stage.obeys(DISPATCH, "BYE")
}

fn proceed(stage: &mut Stage) -> Outcome {
    call(stage, "rescue")?;
    stage.waits_for(ENGINE, "TNG1 expires after 1 s")?;
    connect(stage, "200 OK 111", &[MEDIC])?;
    stage.talks(ENGINE, &[MEDIC])?;
    stage.answers(DISPATCH, Status::BUSY_HERE)?;
    stage.gets(DISPATCH, "ACK")?;
    leave(stage, MEDIC)?;
    stage.obeys(ENGINE, "BYE")
}

fn abandon(stage: &mut Stage) -> Outcome {
    call(stage, "hazmat")?;
    stage.waits_for(ENGINE, "TNG1 expires after 1 s")?;
    stage.gets(ENGINE, "480 Unavailable 112")?;
    stage.sends(ENGINE, "ACK")?;
    stage.obeys(MEDIC, "BYE")?;
    stop_ringing(stage, DISPATCH)
}

fn emergency(stage: &mut Stage) -> Outcome {
    call(stage, "rescue")?;
    answer(stage, DISPATCH)?;
    connect(stage, "200 OK", &[DISPATCH, MEDIC])?;
    stage.presses(DISPATCH, FloorMessageKind::Request, 200)?;
    stage.hears(DISPATCH, "Queued")?;
    stage.hears(ENGINE, "Floor Revoke")?;
    stage.presses(ENGINE, FloorMessageKind::Release, 0)?;
    granted(stage, DISPATCH, &[ENGINE, MEDIC])?;
    stage.invites(ENGINE, "rescue", Indications { emergency: Some(true), alert: Some(false), imminent_peril: None })?;
    stage.gets(ENGINE, "200 OK")?;
    stage.sends(ENGINE, "ACK")?;
    for who in [DISPATCH, MEDIC] {
        stage.gets(who, "INVITE emergency")?;
        answer(stage, who)?;
    }
    stage.hears(ENGINE, "Queued")?;
    stage.hears(ENGINE, "Floor Taken")?;
    stage.hears(DISPATCH, "Floor Revoke")?;
    stage.presses(DISPATCH, FloorMessageKind::Release, 0)?;
    granted(stage, ENGINE, &[DISPATCH, MEDIC])?;
    stage.talks(ENGINE, &[DISPATCH, MEDIC])?;
    stage.waits_for(ENGINE, "TNG2 expires after 1 s")?;
    for who in [ENGINE, DISPATCH, MEDIC] {
        stage.gets(who, "INVITE normal")?;
        answer(stage, who)?;
    }
    leave(stage, MEDIC)?;
    leave(stage, DISPATCH)?;
    stage.obeys(ENGINE, "BYE")
}

fn two_systems(stage: &mut Stage) -> Outcome {
    stage.calls(ENGINE, "incident")?;
    stage.gets(ENGINE, "100")?;
    ["INVITE", "100"].into_iter().try_for_each(|message| stage.crosses(message))?;
    stage.gets(OFFICER, "INVITE")?;
    answer(stage, OFFICER)?;
    ["200", "ACK"].into_iter().try_for_each(|message| stage.crosses(message))?;
    stage.notes(PRIMARY, "floor control and one stream of speech cross");
    connect(stage, "200 OK", &[OFFICER])?;
    stage.talks(ENGINE, &[OFFICER])?;
    stage.presses(OFFICER, FloorMessageKind::Request, 0)?;
    stage.hears(OFFICER, "Queued")?;
    stage.presses(ENGINE, FloorMessageKind::Release, 0)?;
    granted(stage, OFFICER, &[ENGINE])?;
    stage.talks(OFFICER, &[ENGINE])?;
    leave(stage, OFFICER)?;
    ["BYE", "200"].into_iter().try_for_each(|message| stage.crosses(message))?;
    stage.obeys(ENGINE, "BYE")
}
