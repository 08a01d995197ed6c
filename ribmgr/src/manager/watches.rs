//! The addresses whose reachability instances have asked to be told.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use routerd_config::Source;

use super::{Change, Rib};
use crate::{Forwarding, Reach};

#[derive(Default)]
pub(super) struct Watches {
    /// With each watcher, what it was last told.
    watchers: BTreeMap<IpAddr, BTreeMap<Source, Option<Reach>>>,
    unchecked: BTreeSet<IpAddr>,
}

impl Watches {
    pub fn suspect(&mut self, prefix: IpNet) {
        let covered = self.watchers.range(prefix.network()..=prefix.broadcast());
        self.unchecked.extend(covered.map(|(address, _)| address));
    }

    pub fn suspect_all(&mut self) {
        self.unchecked.extend(self.watchers.keys());
    }

    pub fn forget(&mut self, source: &Source) {
        self.watchers.retain(|_, watchers| {
            watchers.remove(source);
            !watchers.is_empty()
        });
    }
}

impl Rib {
    /// Starts or ends watching each address. The next commit answers for those that start, and
    /// later ones whenever the answer changes. Watches end when their source is marked stale.
    pub fn watch(&mut self, source: &Source, addresses: &[(IpAddr, bool)]) {
        for &(address, starts) in addresses {
            let watchers = self.watches.watchers.entry(address).or_default();
            if starts {
                watchers.insert(source.clone(), None);
                self.watches.unchecked.insert(address);
            } else {
                watchers.remove(source);
                if watchers.is_empty() {
                    self.watches.watchers.remove(&address);
                }
            }
        }
    }

    fn reach(&self, address: IpAddr) -> Reach {
        let counts = |prefix: &IpNet| self.config.resolve_via_default || prefix.prefix_len() > 0;
        let route = self.covering(address.into()).filter(counts).find_map(|it| self.active(it));
        let usable = route.filter(|route| {
            !self.own_addresses.contains(&address)
                && self.forwarding(route.group) != Some(&Forwarding::Kernel)
        });
        Reach { address, cost: usable.map(|route| route.attributes.metric) }
    }

    pub(super) fn report_reach(&mut self, report: &mut impl FnMut(Change<'_>)) {
        for address in std::mem::take(&mut self.watches.unchecked) {
            let reach = self.reach(address);
            for (instance, told) in self.watches.watchers.get_mut(&address).into_iter().flatten() {
                if told.replace(reach) != Some(reach) {
                    report(Change::Reach { instance, reach });
                }
            }
        }
    }
}
