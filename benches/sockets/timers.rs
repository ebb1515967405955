//! How late TNG1 and TNG2 fire on real shards, beside a bare sleep to the same deadlines.
//!
//! A deadline is counted from just before the INVITE is sent, and an expiry is when the kernel
//! delivers its 480 or re-INVITE. So the lateness includes the way in and the way out.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use muster::internal::sip::{Message, Method, Name, Status};

use crate::common::radio::{self, Radio};
use crate::report::{self, percentile};
use crate::testbed::{self, Testbed};
use crate::{Scale, sys};

const SHARDS: usize = 2;
/// The time between calls. It is no multiple of the wheel's tick, so deadlines fall at all points of a tick.
const SPACING: Duration = Duration::from_micros(817);
const GOAL_MS: f64 = 2.0;

/// Even calls wait out TNG1, because their required member only rings. Odd ones are emergencies that TNG2 ends.
fn is_emergency(call: usize) -> bool {
    call % 2 == 1
}

#[derive(Clone, Copy, Default)]
struct Seen {
    /// When the first response came. The timer was running by then.
    started: Option<SystemTime>,
    expired: Option<SystemTime>,
}

pub fn run(scale: Scale) {
    let each = scale.pick(10_000, 50);
    let calls = 2 * each;
    let duration = Duration::from_secs((SPACING * calls as u32).as_secs() + 2);
    let (testbed, speech) = (Testbed::start(SHARDS, calls, 2, duration), testbed::socket());
    let radio = Radio { sip: testbed::addr(&testbed.sip), speech: testbed::addr(&speech), floor: None };
    sys::enable_timestamps(&testbed.sip);
    let (deadlines, sleeps, seen) = thread::scope(|scope| {
        let peer = scope.spawn(|| answer(&testbed, radio, calls));
        let deadlines: Vec<_> = offer(&testbed, radio, calls).into_iter().map(|sent| sent + duration).collect();
        let sleep = |&deadline: &SystemTime| {
            thread::sleep(deadline.duration_since(SystemTime::now()).unwrap_or_default());
            lateness(deadline, SystemTime::now())
        };
        let sleeps: Vec<_> = deadlines.iter().map(sleep).collect();
        (deadlines, sleeps, peer.join().unwrap())
    });
    let last_start = seen.iter().map(|seen| seen.started.unwrap()).max();
    assert!(last_start < seen.iter().map(|seen| seen.expired.unwrap()).min(), "the timers did not all run at once");

    let of_kind = |emergency| -> Vec<f64> {
        let calls = (0..calls).filter(|&call| is_emergency(call) == emergency);
        calls.map(|call| lateness(deadlines[call], seen[call].expired.unwrap())).collect()
    };
    let (tng1, tng2) = (of_kind(false), of_kind(true));
    let title =
        format!("Lateness of {each} TNG1 and {each} TNG2 timers of {duration:?}, all at once on {SHARDS} shards");
    report::heading(&title, &["early", "least ms", "p50 ms", "p99 ms", "most ms"]);
    for (name, samples) in [("TNG1", &tng1), ("TNG2", &tng2), ("bare sleep", &sleeps)] {
        let mut cells = vec![samples.iter().filter(|&&late| late < 0.0).count().to_string()];
        cells.extend([0, 50, 99, 100].map(|percent| format!("{:.3}", percentile(samples, percent))));
        report::row(name, &cells);
    }
    let excess = percentile(&tng1, 99).max(percentile(&tng2, 99)) - percentile(&sleeps, 99);
    report::verdict(&format!("p99 at most {GOAL_MS} ms above the sleep's; it is {excess:.3} ms"), excess <= GOAL_MS);
    assert!(tng1.iter().chain(&tng2).all(|&late| late >= 0.0), "a timer fired early");
}

/// How late `at` is, in milliseconds. It is negative if early.
fn lateness(deadline: SystemTime, at: SystemTime) -> f64 {
    1e3 * at.duration_since(deadline).map_or_else(|early| -early.duration().as_secs_f64(), |late| late.as_secs_f64())
}

/// Calls each group once, and returns when each INVITE was sent.
fn offer(testbed: &Testbed, radio: Radio, calls: usize) -> Vec<SystemTime> {
    let start = Instant::now();
    let place = |call| {
        let invite = radio.group_invite(call, call, is_emergency(call));
        thread::sleep((SPACING * call as u32).saturating_sub(start.elapsed()));
        let sent = SystemTime::now();
        testbed.send(&invite);
        sent
    };
    (0..calls).map(place).collect()
}

/// Plays every caller and member until all timers have fired.
fn answer(testbed: &Testbed, radio: Radio, calls: usize) -> Vec<Seen> {
    let (mut seen, mut running, mut buffer) = (vec![Seen::default(); calls], calls, [0; 4096]);
    while running > 0 {
        let Ok((bytes, at)) = sys::receive_stamped(&testbed.sip, &mut buffer) else {
            let first = seen.iter().position(|seen| seen.expired.is_none());
            panic!("{running} timers never fired, the first in call {first:?}");
        };
        let message = Message::parse(bytes).unwrap();
        let respond = |status| testbed.send(&radio.respond(&message, status));
        let has = |text: &str| memchr::memmem::find(bytes, text.as_bytes()).is_some();
        let mut expire = |seen: &mut Seen| {
            running -= usize::from(seen.expired.is_none());
            seen.expired.get_or_insert(at);
        };
        // A member's leg has a Call-ID of the server's making.
        match (radio::kind_of(&message), radio::call_number(&message).map(|call| &mut seen[call])) {
            ((Method::Invite, Some(Status::TRYING)), Some(seen)) => _ = seen.started.get_or_insert(at),
            ((Method::Invite, Some(Status::OK)), Some(_)) => testbed.send(&radio::follow_up(&message, Method::Ack)),
            ((Method::Invite, Some(Status::TEMPORARILY_UNAVAILABLE)), Some(seen)) if has("\"112 ") => {
                expire(seen);
                testbed.send(&radio::follow_up(&message, Method::Ack));
            }
            ((Method::Invite, None), Some(seen)) => {
                assert_eq!(message.header(Name::ResourcePriority), Some(&b"mcpttp.0"[..]));
                expire(seen);
                respond(Status::OK);
            }
            // Only an emergency's invitation, and the re-INVITE that ends the emergency, have this.
            ((Method::Invite, None), None) if has("<emergency-ind") => respond(Status::OK),
            ((Method::Invite, None), None) => respond(Status::RINGING),
            ((Method::Cancel, None), None) => {
                respond(Status::OK);
                testbed
                    .send(&radio.respond(&message, Status::REQUEST_TERMINATED).replace(" CANCEL\r\n", " INVITE\r\n"));
            }
            ((Method::Ack, None), _) => {}
            _ => panic!("unexpected: {}", bytes.escape_ascii()),
        }
    }
    seen
}
