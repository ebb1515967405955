//! The memory of an established leg in each function: what one engine gains as a call starts in each of its groups.

use std::time::Duration;

use crate::common::sample;
use crate::heap;
use crate::rig::{MEMBERS, Rig};

/// Finished transactions are forgotten within this time.
const SETTLING: Duration = Duration::from_secs(40);

/// The participating function's share is what signed-on clients add to members who are behind another server.
pub fn run() {
    let sessions = if sample::is_full() { 100_000 } else { 500 };
    let controlling = bytes_a_leg(Rig::with_groups(1, sessions), sessions);
    let both = bytes_a_leg(Rig::with_clients(sessions), sessions);
    sample::print("bytes a leg", "controlling function", controlling);
    sample::print("bytes a leg", "participating function", both - controlling);
}

/// This counts allocated bytes. Resident bytes would understate, since calls reuse what loading the groups has freed.
fn bytes_a_leg(mut rig: Rig, sessions: usize) -> f64 {
    let before = heap::bytes();
    (0..sessions).for_each(|_| _ = rig.start_group_call());
    rig.wait(SETTLING);
    let (gauges, after) = (rig.engine.gauges(), heap::bytes());
    assert_eq!((gauges.sessions, gauges.legs, gauges.transactions), (sessions, sessions * MEMBERS, 0));
    (after - before) as f64 / gauges.legs as f64
}
