//! An allocator that measures each test's thread, and refuses it memory beyond a cap.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

/// The most memory for the server and the test together. Past it the process aborts.
const CAP: isize = 64 << 20;

#[derive(Clone, Copy)]
pub struct Usage {
    /// Bytes that are still allocated.
    pub held: isize,
    pub peak: isize,
    /// All that was allocated, freed or not.
    pub total: usize,
}

const NONE: Usage = Usage { held: 0, peak: 0, total: 0 };

thread_local!(static USAGE: Cell<Usage> = const { Cell::new(NONE) });

struct Capped;

// SAFETY: both methods pass their arguments to the system's allocator or refuse, and the provided ones call these.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Capped {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Usage { held, peak, total } = USAGE.get();
        let held = held.saturating_add_unsigned(layout.size());
        if held > CAP {
            return std::ptr::null_mut();
        }
        USAGE.set(Usage { held, peak: peak.max(held), total: total + layout.size() });
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        USAGE.set(Usage { held: USAGE.get().held.saturating_sub_unsigned(layout.size()), ..USAGE.get() });
        // SAFETY: the pointer came from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Capped = Capped;

/// The memory that `work` uses.
pub fn usage_of(work: impl FnOnce()) -> Usage {
    let before = USAGE.replace(Usage { peak: USAGE.get().held, ..USAGE.get() });
    work();
    let after = USAGE.get();
    Usage { held: after.held - before.held, peak: after.peak - before.held, total: after.total - before.total }
}

/// Asserts that a flood's memory stops growing once the limits are reached. A leak of a few bytes a step would show.
#[track_caller]
pub fn expect_flat(steps: usize, mut step: impl FnMut(usize)) {
    (0..steps).for_each(&mut step);
    let growth = usage_of(|| (steps..2 * steps).for_each(step)).held;
    assert!(growth < 4 * steps as isize, "{steps} more steps hold {growth} more bytes");
}

#[test]
fn the_allocator_measures_and_refuses() {
    let mut bytes = Vec::<u8>::new();
    let usage = usage_of(|| bytes = std::hint::black_box(vec![0; 1000])[..10].to_vec());
    assert_eq!((usage.held, usage.peak, usage.total), (10, 1010, 1010));
    assert!(bytes.try_reserve(CAP as usize).is_err());
}
