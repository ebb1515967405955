//! The memory of an established leg: what one engine gains as a call starts in each of its groups.

use std::time::Duration;

use crate::common::sample;
use crate::heap;
use crate::rig::{MEMBERS, Rig};

/// Finished transactions are forgotten within this time.
const SETTLING: Duration = Duration::from_secs(40);

/// This counts allocated bytes. Resident bytes would understate, since calls reuse what loading the groups has freed.
pub fn run() {
    let sessions = if sample::is_full() { 100_000 } else { 500 };
    let mut rig = Rig::with_groups(1, sessions);
    let before = heap::bytes();
    (0..sessions).for_each(|_| _ = rig.start_group_call());
    rig.wait(SETTLING);
    let (gauges, after) = (rig.engine.gauges(), heap::bytes());
    assert_eq!((gauges.sessions, gauges.legs, gauges.transactions), (sessions, sessions * MEMBERS, 0));
    sample::print("bytes a leg", "Muster", (after - before) as f64 / gauges.legs as f64);
}
