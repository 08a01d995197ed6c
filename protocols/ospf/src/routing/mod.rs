//! From the EIB to the offers.

mod externals;
mod table;
mod tree;

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};
use routerd_config::{Attributes, ospf};
use routerd_ribmgr::{NextHop, NextHops, Offer, OfferBatch, Origin, PrefixQueue, Time};

use self::externals::{Index, Path};
use self::table::Table;
pub use self::table::{Route, RouteKind, range_of};
use self::tree::Root;
use crate::Ospf;
use crate::database::{Eib, Key};
use crate::wire::lsa::Kind;

#[derive(Default)]
pub struct Routing {
    pub table: Table,
    externals: Index,
    /// Prefixes whose route the RIB manager has yet to hear of.
    unoffered: PrefixQueue,
    pub compute_at: Option<Time>,
    /// The first and the latest event of the present period of change.
    unrest: Option<(Time, Time)>,
    pub runs: u64,
}

impl Routing {
    /// Takes note that an LSA says something else. An external concerns only its own network.
    pub fn note_change(
        &mut self,
        now: Time,
        key: Key,
        old: Option<&[u8]>,
        new: Option<&[u8]>,
        config: &ospf::Ospf,
    ) {
        match key.kind {
            Kind::External if key.is_redistributed_by(&config.router_id) => {}
            Kind::External => {
                // Otherwise it waits for the SPF that reaches its router. Offering nothing now would
                // withdraw the route that is held from before a restart.
                let is_reachable = self.table.boundary_routers.contains_key(&key.router());
                for (body, is_added) in [(old, false), (new, true)] {
                    let network = body.and_then(|body| self.externals.note(key, body, is_added));
                    self.unoffered.extend(network.filter(|_| is_reachable).map(IpNet::V4));
                }
            }
            Kind::Summary | Kind::AsbrSummary if key.router() == config.router_id => {}
            _ => self.schedule(now, config),
        }
    }

    /// The back-off of RFC 8405 §5, with its states told apart by how long the unrest has lasted.
    pub fn schedule(&mut self, now: Time, config: &ospf::Ospf) {
        let timers = &config.timers;
        let began = self
            .unrest
            .filter(|&(_, latest)| now < latest + timers.spf_holddown)
            .map(|(began, _)| began);
        let delay = match began {
            None => timers.spf_initial,
            Some(began) if now < began + timers.spf_learn => timers.spf_short,
            Some(_) => timers.spf_long,
        };
        self.unrest = Some((began.unwrap_or(now), now));
        self.compute_at.get_or_insert(now + delay);
    }

    pub fn offer_all_again(&mut self) {
        let ranges = self.table.ranges.keys().map(|&(_, range)| range);
        let networks =
            self.table.networks.keys().copied().chain(ranges).chain(self.externals.networks());
        self.unoffered.extend(networks.map(IpNet::V4));
    }

    /// Withdraws every route.
    pub fn clear(&mut self) {
        self.offer_all_again();
        (self.table, self.externals) = Default::default();
    }
}

impl Ospf {
    pub(crate) fn eib(&self) -> Eib<'_> {
        Eib::new(&self.database, self.config.router_id)
    }

    pub(crate) fn compute_routes(&mut self) {
        let root = Root { id: self.config.router_id, links: &self.links, stubs: &self.stubs };
        let eib = Eib::new(&self.database, self.config.router_id);
        let new = Table::compute(&self.config, &eib, &root, &self.active_areas(), self.is_border());
        let Routing { table: old, externals, unoffered, .. } = &mut self.routing;
        let networks = old.networks.keys().chain(new.networks.keys());
        let networks = networks
            .filter(|network| old.networks.get(network) != new.networks.get(network))
            .copied();
        let ranges = old.ranges.keys().chain(new.ranges.keys()).map(|&(_, range)| range);
        unoffered.extend(
            networks.chain(ranges).chain(externals.affected(&eib, old, &new)).map(IpNet::V4),
        );
        *old = new;
        // Alone, a run costs nothing and routes nothing, so the first path need not wait.
        if !old.reaches_routers {
            self.routing.unrest = None;
        }
        self.routing.runs += 1;
        self.review_summaries();
    }

    pub(crate) fn offer_routes(&mut self, batch: &mut OfferBatch) {
        // Successive routes mostly share their next hops, which saves an allocation for each.
        let mut next_hops = NextHops::Blackhole;
        for prefix in self.routing.unoffered.take(OfferBatch::CAPACITY) {
            let IpNet::V4(network) = prefix else { continue };
            let offer = self.route(network).and_then(|Path { metric, tag, hops }| {
                let computed = Attributes { distance: self.config.distance, metric, tag };
                let members = hops.iter().copied().map(NextHop::OnLink);
                if hops.is_empty() {
                    next_hops = NextHops::Blackhole;
                } else if !next_hops.members().iter().copied().eq(members.clone()) {
                    next_hops = members.collect();
                }
                Some(Offer {
                    attributes: self.config.import.apply(prefix, &self.name, computed)?,
                    next_hops: next_hops.clone(),
                })
            });
            batch.push(prefix, offer.as_slice());
        }
    }

    /// A route without hops discards its packets.
    fn route(&self, network: Ipv4Net) -> Option<Path> {
        let table = &self.routing.table;
        // §11.1: what we advertise as a range, and do not have, must not loop back by a default route.
        let range = self.config.areas.iter().find_map(|(&id, area)| {
            table
                .ranges
                .get(&(id, network))
                .filter(|_| area.ranges.get(&network).is_some_and(|range| range.advertise))
        });
        let mut route = match (table.networks.get(&network), range) {
            (Some(route), _) => Path { metric: route.cost, tag: 0, hops: route.hops.clone() },
            (None, Some(&metric)) => {
                return Some(Path { metric, tag: 0, hops: Default::default() });
            }
            (None, None) => {
                let is_own = |address| self.is_own_address(address);
                self.routing.externals.route(network, &self.eib(), table, is_own)?
            }
        };
        // Our own networks are connected routes already.
        route.hops.retain(|hop| hop.gateway.is_some());
        (!route.hops.is_empty() && is_routable(network)).then_some(route)
    }

    fn is_own_address(&self, address: Ipv4Addr) -> bool {
        let mut own = self.interfaces.iter().flat_map(|interface| &interface.addresses);
        own.any(|own| own.local == address)
    }
}

fn is_routable(network: Ipv4Net) -> bool {
    !(network.addr().is_loopback() || network.addr().is_multicast())
}
