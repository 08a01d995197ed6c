//! The RIBin, with the decision for each prefix kept up to date.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use routerd_ribmgr::Reach;
use smallvec::SmallVec;

use crate::gateways::Gateways;
use crate::rib_in::{RibIn, Route};
use crate::{Candidate, Path, Speaker, Standing, decide};

/// One prefix's, while they are changed. They are ordered by neighbour, so nothing can depend on
/// which came first.
type Routes = SmallVec<[Route; 8]>;

#[derive(Default)]
pub struct Table {
    pub routes: RibIn,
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
        let old = self.replace(
            prefix,
            from,
            Some(Route { from: from.clone(), received, accepted, standing: None }),
        );
        if let Some(old) = old.as_ref().filter(|old| old.received.next_hop != next_hop) {
            self.unindex(prefix, old);
        }
        old
    }

    pub fn remove(&mut self, prefix: IpNet, from: &Speaker) -> Option<Route> {
        self.replace(prefix, from, None).inspect(|old| self.unindex(prefix, old))
    }

    pub fn remove_all(&mut self, from: &Speaker) {
        let theirs = self.index.extract_if(.., |(_, neighbor), _| *neighbor == from.address);
        for ((next_hop, _), prefixes) in theirs.collect::<Vec<_>>() {
            prefixes.iter().for_each(|prefix| drop(self.replace(prefix, from, None)));
            self.gateways.release(next_hop);
        }
    }

    /// Lets `judge` say anew what is accepted of each route, and decides everything again.
    pub fn review(&mut self, mut judge: impl FnMut(IpNet, &Route) -> Option<Rc<Path>>) {
        for prefix in self.routes.after(None).map(|(prefix, _)| prefix).collect::<Vec<_>>() {
            let (mut routes, mut has_changed) = (self.copy(prefix), false);
            for route in &mut routes {
                let accepted = judge(prefix, route);
                has_changed |= route.is_used() && accepted != route.accepted;
                route.accepted = accepted;
            }
            self.decide(prefix, routes, has_changed);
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
            .for_each(|prefix| self.decide(prefix, self.copy(prefix), false));
        self.index = index;
        is_news
    }

    /// The routes that are used, each with whether it is the best.
    pub fn chosen(&self, prefix: IpNet) -> impl Iterator<Item = (&Speaker, &Rc<Path>, bool)> {
        let used = self.routes.routes(prefix).iter().filter(|route| route.is_used());
        used.filter_map(|route| {
            Some((&*route.from, route.accepted.as_ref()?, route.standing == Some(Standing::Best)))
        })
    }

    fn copy(&self, prefix: IpNet) -> Routes {
        self.routes.routes(prefix).iter().cloned().collect()
    }

    fn replace(&mut self, prefix: IpNet, from: &Speaker, new: Option<Route>) -> Option<Route> {
        let mut routes = self.copy(prefix);
        let place = routes.partition_point(|route| *route.from < *from);
        let old = routes
            .get(place)
            .is_some_and(|route| *route.from == *from)
            .then(|| routes.remove(place));
        routes.insert_many(place, new);
        self.decide(prefix, routes, old.as_ref().is_some_and(Route::is_used));
        old
    }

    fn unindex(&mut self, prefix: IpNet, route: &Route) {
        let key = (route.received.next_hop, route.from.address);
        let Some(prefixes) = self.index.get_mut(&key) else { return };
        prefixes.remove(&prefix);
        if prefixes.is_empty() {
            self.index.remove(&key);
            self.gateways.release(key.0);
        }
    }

    fn decide(&mut self, prefix: IpNet, mut routes: Routes, mut has_changed: bool) {
        let (mut places, mut candidates) = (SmallVec::<[_; 8]>::new(), SmallVec::<[_; 8]>::new());
        for Route { from, accepted, .. } in &routes {
            let candidate = accepted.as_deref().and_then(|path| {
                Some(Candidate { from, path, cost: self.gateways.cost(path.next_hop)? })
            });
            places.push(candidate.map(|_| candidates.len()));
            candidates.extend(candidate);
        }
        let standings = decide(&candidates, self.multipath);
        drop(candidates);
        for (route, place) in routes.iter_mut().zip(places) {
            let standing = place.map(|place| standings[place]);
            let [was, is] = [route.standing, standing].map(|it| it.filter(|it| it.is_used()));
            has_changed |= was != is;
            route.standing = standing;
        }
        self.routes.store(prefix, &routes);
        self.changed.extend(has_changed.then_some(prefix));
    }
}
