//! The routes inside the OSPF domain (RFC 2328 §16.1, §16.2).

use std::cmp::{Ordering, Reverse};
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use routerd_config::ospf::{self, AreaId, BACKBONE};
use routerd_ribmgr::{Hop, MAX_HOPS};
use smallvec::SmallVec;

use super::tree::{self, Root};
use crate::database::{Eib, Key};
use crate::wire::lsa::{self, FLAG_BORDER, FLAG_BOUNDARY, Kind};

/// A hop without a gateway leads onto a network of our own.
pub type Hops = SmallVec<[Hop; 2]>;

/// Keeps the lowest, so that a set too large does not depend on the order of discovery.
pub fn join(hops: &mut Hops, more: &[Hop]) {
    hops.extend_from_slice(more);
    hops.sort_unstable();
    hops.dedup();
    hops.truncate(MAX_HOPS);
}

/// In order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteKind {
    IntraArea,
    InterArea,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub kind: RouteKind,
    pub area: AreaId,
    pub cost: u32,
    pub hops: Hops,
}

impl Route {
    /// §16.4.1, with RFC1583Compatibility off: externals prefer a path inside a non-backbone area.
    pub fn is_preferred_exit(&self) -> bool {
        self.kind == RouteKind::IntraArea && self.area != BACKBONE
    }
}

#[derive(Default)]
pub struct Table {
    pub networks: BTreeMap<Ipv4Net, Route>,
    /// The preferred route to each.
    pub boundary_routers: BTreeMap<Ipv4Addr, Route>,
    /// Our ranges that hold a reachable network, with their costs.
    pub ranges: BTreeMap<(AreaId, Ipv4Net), u32>,
    pub reaches_routers: bool,
}

/// The prefixes that contain this one, longest first.
fn covering(prefix: Ipv4Net) -> impl Iterator<Item = Ipv4Net> {
    std::iter::successors(Some(prefix), Ipv4Net::supernet)
}

/// The most specific of an area's ranges that holds a network.
pub fn range_of(config: &ospf::Ospf, area: AreaId, network: Ipv4Net) -> Option<Ipv4Net> {
    let ranges = &config.areas.get(&area).filter(|area| !area.ranges.is_empty())?.ranges;
    covering(network).find(|range| ranges.contains_key(range))
}

/// Keeps the better route, or joins the hops of equal ones.
fn add<K: Ord>(routes: &mut BTreeMap<K, Route>, key: K, route: Route) {
    match routes.entry(key) {
        Entry::Vacant(place) => drop(place.insert(route)),
        Entry::Occupied(mut place) => {
            match (route.kind, route.cost).cmp(&(place.get().kind, place.get().cost)) {
                Ordering::Less => drop(place.insert(route)),
                Ordering::Equal => join(&mut place.get_mut().hops, &route.hops),
                Ordering::Greater => {}
            }
        }
    }
}

impl Table {
    pub fn compute(
        config: &ospf::Ospf,
        eib: &Eib<'_>,
        root: &Root<'_>,
        areas: &BTreeSet<AreaId>,
        is_border: bool,
    ) -> Self {
        let mut table = Self::default();
        let (mut borders, mut boundaries) = (BTreeMap::new(), BTreeMap::new());
        for &area in areas {
            let tree = tree::grow(area, eib, root);
            table.reaches_routers |= !tree.routers.is_empty();
            tree.networks
                .into_iter()
                .for_each(|(network, route)| add(&mut table.networks, network, route));
            for (router, flags, route) in tree.routers {
                borders.extend((flags & FLAG_BORDER != 0).then(|| ((area, router), route.clone())));
                boundaries.extend((flags & FLAG_BOUNDARY != 0).then_some(((router, area), route)));
            }
        }
        if is_border {
            table.find_ranges(config);
        }
        // RFC 3509 §2.2: a border router that is cut off from the backbone listens to every area.
        let has_backbone = root
            .links
            .values()
            .any(|link| link.area() == BACKBONE && link.full_neighbors().next().is_some());
        for &area in areas.iter().filter(|&&area| area == BACKBONE || !(is_border && has_backbone))
        {
            for (key, entry) in eib.range(Key::all(area, Kind::Summary..=Kind::AsbrSummary)) {
                let metric = entry.content().and_then(lsa::summary_metric);
                let Some((metric, border)) = metric.zip(borders.get(&(area, key.router()))) else {
                    continue;
                };
                let route = Route {
                    kind: RouteKind::InterArea,
                    cost: border.cost.saturating_add(metric),
                    ..border.clone()
                };
                if key.kind == Kind::AsbrSummary {
                    add(&mut boundaries, (key.id(), area), route);
                } else if let Some(network) = lsa::prefix(key.id(), &entry.body)
                    && !areas.iter().any(|&area| table.ranges.contains_key(&(area, network)))
                {
                    add(&mut table.networks, network, route);
                }
            }
        }
        // §16.4 step 3
        let rank = |route: &Route| (!route.is_preferred_exit(), route.cost, Reverse(route.area));
        for ((router, area), route) in boundaries {
            let floods_externals = config.areas.get(&area).is_some_and(|area| area.stub.is_none());
            let is_best =
                table.boundary_routers.get(&router).is_none_or(|known| rank(&route) < rank(known));
            if router != root.id && floods_externals && is_best {
                table.boundary_routers.insert(router, route);
            }
        }
        table
    }

    fn find_ranges(&mut self, config: &ospf::Ospf) {
        for (&network, route) in &self.networks {
            if let Some(range) = range_of(config, route.area, network) {
                let cost = self.ranges.entry((route.area, range)).or_default();
                *cost =
                    config.areas[&route.area].ranges[&range].cost.unwrap_or(route.cost.max(*cost));
            }
        }
    }

    pub fn longest_match(&self, address: Ipv4Addr) -> Option<&Route> {
        covering(address.into()).find_map(|network| self.networks.get(&network))
    }
}
