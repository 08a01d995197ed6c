//! The RIBin of every neighbour, with the decision for each prefix kept up to date.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use routerd_ribmgr::{Reach, RibIn};
use smallvec::SmallVec;

use crate::gateways::Gateways;
use crate::{Candidate, Path, Speaker, Standing, decide};

pub struct Route {
    /// Kept so that a new policy needs no help from the neighbour.
    pub received: Rc<Path>,
    pub accepted: Option<Rc<Path>>,
    /// Absent, it takes no part in the decision.
    pub standing: Option<Standing>,
}

impl Route {
    fn is_used(&self) -> bool {
        self.standing.is_some_and(Standing::is_used)
    }
}

#[derive(Default)]
pub struct Table {
    pub routes: RibIn<Rc<Speaker>, Route>,
    pub gateways: Gateways,
    pub multipath: u8,
    /// The prefixes whose chosen routes have changed.
    pub changed: Vec<IpNet>,
    /// By next hop and neighbour, so that losing either costs no more than its own routes.
    index: BTreeMap<(IpAddr, IpAddr), JointPrefixSet<IpNet>>,
}

impl Table {
    /// Returns the route that this one replaces.
    pub fn insert(
        &mut self,
        prefix: IpNet,
        from: &Rc<Speaker>,
        received: Rc<Path>,
        accepted: Option<Rc<Path>>,
    ) -> Option<Route> {
        let next_hop = received.next_hop;
        let prefixes = self.index.entry((next_hop, from.address)).or_insert_with(|| {
            self.gateways.hold(next_hop);
            JointPrefixSet::new()
        });
        prefixes.insert(prefix);
        let old =
            self.routes.insert(prefix, from.clone(), Route { received, accepted, standing: None });
        if let Some(old) = old.as_ref().filter(|old| old.received.next_hop != next_hop) {
            self.unindex(prefix, from, old);
        }
        self.decide(prefix, old.as_ref().is_some_and(Route::is_used));
        old
    }

    pub fn remove(&mut self, prefix: IpNet, from: &Rc<Speaker>) -> Option<Route> {
        let old = self.routes.remove(prefix, from)?;
        self.unindex(prefix, from, &old);
        self.decide(prefix, old.is_used());
        Some(old)
    }

    pub fn remove_all(&mut self, from: &Rc<Speaker>) {
        let theirs = self.index.extract_if(.., |(_, neighbor), _| *neighbor == from.address);
        for ((next_hop, _), prefixes) in theirs.collect::<Vec<_>>() {
            for prefix in prefixes.iter() {
                let old = self.routes.remove(prefix, from);
                self.decide(prefix, old.is_some_and(|old| old.is_used()));
            }
            self.gateways.release(next_hop);
        }
    }

    /// Lets `judge` say anew what is accepted of each route, and decides everything again.
    pub fn review(&mut self, mut judge: impl FnMut(IpNet, &Speaker, &Route) -> Option<Rc<Path>>) {
        for prefix in self.routes.after(None).map(|(prefix, _)| prefix).collect::<Vec<_>>() {
            let mut has_changed = false;
            for (from, route) in self.routes.routes_mut(prefix) {
                let accepted = judge(prefix, from, route);
                has_changed |= route.is_used() && accepted != route.accepted;
                route.accepted = accepted;
            }
            self.decide(prefix, has_changed);
        }
    }

    /// Tells whether it was news.
    pub fn learn(&mut self, reach: Reach) -> bool {
        let is_news = self.gateways.learn(reach);
        let index = std::mem::take(&mut self.index);
        let lowest = (reach.address, IpAddr::from([0; 4]));
        let users =
            index.range(lowest..).take_while(|((it, _), _)| is_news && *it == reach.address);
        users
            .flat_map(|(_, prefixes)| prefixes.iter())
            .for_each(|prefix| self.decide(prefix, false));
        self.index = index;
        is_news
    }

    /// The routes that are used, each with whether it is the best.
    pub fn chosen(&self, prefix: IpNet) -> impl Iterator<Item = (&Speaker, &Rc<Path>, bool)> {
        let used = self.routes.routes(prefix).iter().filter(|(_, route)| route.is_used());
        used.filter_map(|(from, route)| {
            Some((&**from, route.accepted.as_ref()?, route.standing == Some(Standing::Best)))
        })
    }

    fn unindex(&mut self, prefix: IpNet, from: &Speaker, route: &Route) {
        let key = (route.received.next_hop, from.address);
        let Some(prefixes) = self.index.get_mut(&key) else { return };
        prefixes.remove(&prefix);
        if prefixes.is_empty() {
            self.index.remove(&key);
            self.gateways.release(key.0);
        }
    }

    fn decide(&mut self, prefix: IpNet, mut has_changed: bool) {
        let routes = self.routes.routes_mut(prefix);
        let (mut places, mut candidates) = (SmallVec::<[_; 8]>::new(), SmallVec::<[_; 8]>::new());
        for (from, route) in routes.iter() {
            let candidate = route.accepted.as_deref().and_then(|path| {
                Some(Candidate { from, path, cost: self.gateways.cost(path.next_hop)? })
            });
            places.push(candidate.map(|_| candidates.len()));
            candidates.extend(candidate);
        }
        let standings = decide(&candidates, self.multipath);
        drop(candidates);
        for ((_, route), place) in routes.iter_mut().zip(places) {
            let standing = place.map(|place| standings[place]);
            let [was, is] = [route.standing, standing].map(|it| it.filter(|it| it.is_used()));
            has_changed |= was != is;
            route.standing = standing;
        }
        self.changed.extend(has_changed.then_some(prefix));
    }
}
