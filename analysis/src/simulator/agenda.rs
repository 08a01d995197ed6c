//! What is to happen, in order of time.

use std::collections::BTreeMap;
use std::rc::Rc;

use routerd_ribmgr::Time;

use super::{Datagram, RouterId};

pub enum Due {
    Timer,
    Packet {
        ifindex: u32,
        datagram: Rc<Datagram>,
    },
    /// What waits in one direction of a stream.
    Delivery(u64),
}

/// The serial number keeps events of one moment in the order in which they were planned.
type Slot = (Time, u64);

/// A priority queue. It is a tree rather than a heap so that a timer can move.
#[derive(Default)]
pub struct Agenda {
    events: BTreeMap<Slot, (RouterId, Due)>,
    timers: BTreeMap<RouterId, Slot>,
    serial: u64,
}

impl Agenda {
    pub fn add_packet(&mut self, at: Time, router: RouterId, ifindex: u32, datagram: Rc<Datagram>) {
        self.add(at, router, Due::Packet { ifindex, datagram });
    }

    pub fn add_delivery(&mut self, at: Time, sender: RouterId, pipe: u64) {
        self.add(at, sender, Due::Delivery(pipe));
    }

    /// Replaces a router's one timer.
    pub fn set_timer(&mut self, router: RouterId, at: Option<Time>) {
        if self.timers.get(&router).map(|slot| slot.0) == at {
            return;
        }
        if let Some(old) = self.timers.remove(&router) {
            self.events.remove(&old);
        }
        if let Some(at) = at {
            let slot = self.add(at, router, Due::Timer);
            self.timers.insert(router, slot);
        }
    }

    pub fn pop(&mut self, limit: Time) -> Option<(Time, RouterId, Due)> {
        let first = self.events.first_entry().filter(|first| first.key().0 <= limit)?;
        let ((time, _), (router, due)) = first.remove_entry();
        if matches!(due, Due::Timer) {
            self.timers.remove(&router);
        }
        Some((time, router, due))
    }

    fn add(&mut self, at: Time, router: RouterId, due: Due) -> Slot {
        self.serial += 1;
        self.events.insert((at, self.serial), (router, due));
        (at, self.serial)
    }
}
