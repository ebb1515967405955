//! The location service: where each address-of-record can be reached.

use hashbrown::HashMap;

use crate::base::{Gauges, Time};
use crate::directory::Id;
use crate::journal::Binding;
use crate::timer::{TimerId, Wheel};

struct BindingSet {
    bindings: Box<[Binding]>,
    /// For the first of them to expire.
    timer: TimerId,
}

#[derive(Default)]
pub struct Bindings {
    records: HashMap<Id, BindingSet>,
    timers: Wheel<Id>,
    count: usize,
}

impl Bindings {
    pub fn of(&self, address: &Id) -> &[Binding] {
        self.records.get(address).map_or(&[], |record| &record.bindings)
    }

    pub fn set(&mut self, address: &Id, bindings: Vec<Binding>) {
        if let Some(old) = self.records.remove(address) {
            self.count -= old.bindings.len();
            self.timers.stop(old.timer);
        }
        if let Some(first) = bindings.iter().map(|binding| binding.expires).min() {
            self.count += bindings.len();
            self.records.insert(
                address.clone(),
                BindingSet { bindings: bindings.into(), timer: self.timers.start(first, address.clone()) },
            );
        }
    }

    pub fn retain(&mut self, mut is_wanted: impl FnMut(&Id) -> bool) {
        for (_, record) in self.records.extract_if(|address, _| !is_wanted(address)) {
            self.count -= record.bindings.len();
            self.timers.stop(record.timer);
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(address) = self.timers.pop(now) {
            let living = self.of(&address).iter().filter(|binding| binding.expires > now).cloned().collect();
            self.set(&address, living);
        }
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        gauges.bindings += self.count;
        gauges.timers += self.timers.len();
    }
}
