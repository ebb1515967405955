//! The location service: where each address-of-record can be reached.

use hashbrown::HashMap;

use crate::base::{Gauges, Time};
use crate::directory::Id;
use crate::journal::Binding;
use crate::timer::{TimerId, Wheel};

struct BindingSet {
    bindings: Box<[Binding]>,
    /// Fires when the earliest of the bindings expires.
    timer: TimerId,
}

#[derive(Default)]
pub struct Bindings {
    by_address: HashMap<Id, BindingSet>,
    timers: Wheel<Id>,
    count: usize,
}

impl Bindings {
    pub fn of(&self, address: &Id) -> &[Binding] {
        self.by_address.get(address).map_or(&[], |set| &set.bindings)
    }

    pub fn reserve(&mut self, addresses: usize) {
        self.by_address.reserve(addresses);
    }

    pub fn set(&mut self, address: &Id, bindings: Vec<Binding>) {
        if let Some(old) = self.by_address.remove(address) {
            self.count -= old.bindings.len();
            self.timers.stop(old.timer);
        }
        if let Some(first) = bindings.iter().map(|binding| binding.expires).min() {
            self.count += bindings.len();
            self.by_address.insert(
                address.clone(),
                BindingSet { bindings: bindings.into(), timer: self.timers.start(first, address.clone()) },
            );
        }
    }

    pub fn retain(&mut self, mut is_wanted: impl FnMut(&Id) -> bool) {
        for (_, set) in self.by_address.extract_if(|address, _| !is_wanted(address)) {
            self.count -= set.bindings.len();
            self.timers.stop(set.timer);
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(address) = self.timers.pop(now) {
            let unexpired = self.of(&address).iter().filter(|binding| binding.expires > now).cloned().collect();
            self.set(&address, unexpired);
        }
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        gauges.bindings += self.count;
        gauges.timers += self.timers.len();
    }
}
