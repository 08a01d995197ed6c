//! What the RIB manager has said about next hops and neighbours, and what it has yet to be asked.

use std::collections::BTreeMap;
use std::net::IpAddr;

use routerd_ribmgr::{OfferBatch, Reach};

use crate::path::is_link_local;

#[derive(Default)]
pub struct Gateways {
    watched: BTreeMap<IpAddr, Watch>,
    unanswered: usize,
    requests: BTreeMap<IpAddr, bool>,
}

#[derive(Default)]
struct Watch {
    users: usize,
    answer: Option<Reach>,
}

impl Gateways {
    pub fn hold(&mut self, address: IpAddr) {
        if is_link_local(address) {
            return;
        }
        let watch = self.watched.entry(address).or_default();
        watch.users += 1;
        if watch.users == 1 {
            self.unanswered += 1;
            self.requests.insert(address, true);
        }
    }

    pub fn release(&mut self, address: IpAddr) {
        let Some(watch) = self.watched.get_mut(&address) else { return };
        watch.users -= 1;
        if watch.users == 0 {
            self.unanswered -= usize::from(watch.answer.is_none());
            self.watched.remove(&address);
            self.requests.insert(address, false);
        }
    }

    /// A link-local next hop is there for as long as its session is.
    pub fn cost(&self, address: IpAddr) -> Option<u32> {
        if is_link_local(address) { Some(0) } else { self.watched.get(&address)?.answer?.cost }
    }

    /// Tells whether the cost has changed.
    pub fn learn(&mut self, reach: Reach) -> bool {
        let Some(watch) = self.watched.get_mut(&reach.address) else { return false };
        let old = watch.answer.replace(reach);
        self.unanswered -= usize::from(old.is_none());
        old.and_then(|old| old.cost) != reach.cost
    }

    pub fn are_answered(&self) -> bool {
        self.unanswered == 0
    }

    /// The old answers stand until the new ones come.
    pub fn ask_again(&mut self) {
        self.requests = self.watched.keys().map(|&address| (address, true)).collect();
    }

    pub fn take_requests(&mut self) -> Vec<(IpAddr, bool)> {
        std::iter::from_fn(|| self.requests.pop_first()).take(OfferBatch::CAPACITY).collect()
    }
}
