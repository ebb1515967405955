//! Benchmarks of real shards on loopback, each beside the least that the kernel allows:
//! `cargo bench --bench sockets [-- relay|floor|timers]`.
//!
//! Under `cargo test` they run at a small scale, whose figures mean nothing.

#[path = "../common/mod.rs"]
#[allow(dead_code, reason = "the other benchmarks use the rest")]
mod common;
mod floor;
mod relay;
mod report;
mod rtpengine;
mod sys;
mod testbed;
mod timers;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone, Copy)]
struct Scale {
    is_full: bool,
}

impl Scale {
    fn pick<T>(self, full: T, small: T) -> T {
        if self.is_full { full } else { small }
    }
}

fn main() {
    let scale = Scale { is_full: common::sample::is_full() };
    for (name, run) in [("relay", relay::run as fn(Scale)), ("floor", floor::run), ("timers", timers::run)] {
        if common::sample::is_wanted(name) {
            run(scale);
        }
    }
}
