//! The text of call records: labels for ladder steps, and explanations of outcomes.

use std::time::Duration;

use super::{EndReason, EndedSession, LadderDirection, SessionlessCall, Signal};
use crate::base::text;
use crate::directory::{Member, MemberIndex, Urgency};
use crate::sip::Status;

/// An explanation names this many members, and counts the rest.
const MAX_NAMED: usize = 3;

pub(super) fn status(status: Status) -> String {
    format!("{} {}", status.code(), status.reason())
}

pub(super) fn duration(duration: Duration) -> String {
    let tenths = (duration.as_millis() + 50) / 100;
    match tenths {
        ..10 => format!("{} ms", duration.as_millis()),
        10..1200 => format!("{} s", tenths as f64 / 10.0),
        _ => format!("{} min {} s", tenths / 600, tenths % 600 / 10),
    }
}

pub fn label(signal: Signal) -> (LadderDirection, String) {
    let note = match signal {
        Signal::RequestIn(method) => return (LadderDirection::In, text::lossy(method.name()).into()),
        Signal::RequestOut(method) => return (LadderDirection::Out, text::lossy(method.name()).into()),
        Signal::ResponseIn(code) => return (LadderDirection::In, status(code)),
        Signal::ResponseOut(code) => return (LadderDirection::Out, status(code)),
        Signal::FloorGranted => return (LadderDirection::Out, "Floor Granted".into()),
        Signal::Unreachable => "cannot be reached",
        Signal::RingTimeout => "rang too long",
        Signal::UnusableAnswer => "the answer cannot be used",
        Signal::Lost => "lost without a BYE",
        Signal::Preempted => "pre-empted",
        Signal::Expelled => "expelled by the operator",
        Signal::Tng1Expired => "TNG1 expires",
        Signal::Tng2Expired => "TNG2 expires",
        Signal::Priority(Urgency::Emergency) => "emergency",
        Signal::Priority(Urgency::ImminentPeril) => "imminent peril",
        Signal::Priority(Urgency::Normal) => "back to normal priority",
        Signal::Resumed => "resumed from a checkpoint",
    };
    (LadderDirection::Note, note.into())
}

/// The display name, or else the user part of the MCPTT ID.
fn name(member: &Member) -> String {
    let user = || member.id.uri().map(|uri| text::lossy(uri.user).into_owned()).filter(|user| !user.is_empty());
    member.display_name.as_deref().map(String::from).or_else(user).unwrap_or_else(|| member.id.to_string())
}

/// Why a member was absent after `waited`. `None` if its invitation was still unanswered.
fn absence_cause(call: &EndedSession, index: MemberIndex, waited: Duration) -> Option<String> {
    let steps = call.log.steps.iter().filter(|step| step.index == Some(index));
    let mut in_time = steps.filter(|step| u128::from(step.after_ms) <= waited.as_millis());
    in_time.find_map(|step| match (step.signal, call.log.note_of(step)) {
        (Signal::ResponseIn(code), Some(note)) if code.class() > 2 => {
            Some(format!("refused with {} ({note})", status(code)))
        }
        (Signal::ResponseIn(code), None) if code.class() > 2 => Some(format!("refused with {}", status(code))),
        (Signal::RingTimeout, _) => Some(silence(Duration::from_millis(step.after_ms.into()))),
        (Signal::Unreachable, _) => Some("could not be reached".into()),
        (Signal::UnusableAnswer, _) => Some("gave an answer that could not be used".into()),
        (Signal::Lost | Signal::RequestIn(crate::sip::Method::Bye), _) => Some("answered, but left again".into()),
        _ => None,
    })
}

fn silence(waited: Duration) -> String {
    format!("did not answer in {}", duration(waited))
}

fn absence_causes(call: &EndedSession, indices: &[MemberIndex], role: &str) -> String {
    let waited = call.log.answered.unwrap_or(call.ended) - call.log.started;
    let mut causes: Vec<_> = indices.iter().map(|&index| (index, absence_cause(call, index, waited))).collect();
    // If one member's failure decided the call before TNG1 expired, do not blame those who were still ringing.
    let time_was_up = call.log.steps.iter().any(|step| step.signal == Signal::Tng1Expired);
    if !time_was_up && causes.iter().any(|(_, cause)| cause.is_some()) {
        causes.retain(|(_, cause)| cause.is_some());
    }
    let unnamed = causes.len().saturating_sub(MAX_NAMED);
    let describe = |(index, cause): (MemberIndex, Option<String>)| {
        format!("{}{role} {}", name(call.group.member(index)), cause.unwrap_or_else(|| silence(waited)))
    };
    let mut parts: Vec<_> = causes.into_iter().take(MAX_NAMED).map(describe).collect();
    parts.extend((unnamed > 0).then(|| format!("and {unnamed} more")));
    parts.join("; ")
}

fn too_few(call: &EndedSession) -> String {
    let mut absent: Vec<_> = call.log.steps.iter().filter_map(|step| step.index).collect();
    absent.sort_unstable();
    absent.dedup();
    absent.retain(|index| *index != call.caller && call.attended.binary_search(index).is_err());
    let (answered, needed) = (call.attended.len(), call.group.minimum_to_start);
    match (&absent[..], answered) {
        ([], 0) => "no other member is affiliated".into(),
        ([], _) => format!("only {answered} of the {needed} members needed are affiliated"),
        _ if call.group.is_private_call => absence_causes(call, &absent, ""),
        (_, 0) if needed <= 1 => format!("no member answered: {}", absence_causes(call, &absent, "")),
        _ => format!("it needed {needed} answers and had {answered}: {}", absence_causes(call, &absent, "")),
    }
}

pub fn explain(call: &EndedSession) -> String {
    let missing = || absence_causes(call, &call.log.missing, ", a required member,");
    let cause = match call.ending {
        EndReason::Abandoned(_) => missing(),
        EndReason::TooFew(_) => too_few(call),
        EndReason::CallerLeft if call.log.answered.is_none() => {
            return format!("cancelled: the caller gave up after {}", duration(call.ended - call.log.started));
        }
        EndReason::CallerLeft => "the caller left".into(),
        EndReason::NobodyLeft => "nobody was left to talk to".into(),
        EndReason::Inactive => "nobody had wanted the floor for too long".into(),
        EndReason::TooLong => "the call reached its longest duration".into(),
        EndReason::Operator => "the operator ended it".into(),
        EndReason::Shutdown => "the server stopped".into(),
        EndReason::Moved => "the group moved to another node".into(),
        EndReason::Outdated => "it could not be resumed, since its group was gone or had another call".into(),
        EndReason::Fault => "the server met a fault of its own".into(),
    };
    let Some(answered) = call.log.answered else { return format!("abandoned: {cause}") };
    let completed = format!("completed after {}: {cause}", duration(call.ended - answered));
    if call.log.missing.is_empty() { completed } else { format!("{completed}. It went ahead though {}", missing()) }
}

pub fn explain_sessionless(call: &SessionlessCall) -> String {
    match (&call.cause, call.answered) {
        (Some(cause), _) => format!("refused: {}", cause.trim_start_matches(|c: char| c.is_ascii_digit()).trim_start()),
        (None, Some(answered)) => {
            format!("completed after {}: another server controlled the call", duration(call.ended - answered))
        }
        (None, None) if call.status == Status::REQUEST_TERMINATED => {
            format!("cancelled: the caller gave up after {}", duration(call.ended - call.started))
        }
        (None, None) => format!("refused: the controlling server gave {}", status(call.status)),
    }
}
