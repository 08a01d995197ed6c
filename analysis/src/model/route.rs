//! Routes to one destination, and what a router's choice among them means for its processes.

use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use routerd_config::{Attributes, Source};
use routerd_ribmgr::{Hop, MAX_HOPS};
use smallvec::SmallVec;

use super::adjacency::is_broadcast;
use super::bgp::Selections;
use super::{Kind, Model, Process};

pub(crate) type Hops = SmallVec<[Hop; 2]>;

/// Keeps the lowest, as the daemon does.
pub(super) fn join(hops: &mut Hops, more: &[Hop]) {
    for hop in more {
        if let Err(place) = hops.binary_search(hop) {
            hops.insert(place, *hop);
        }
    }
    hops.truncate(MAX_HOPS);
}

/// A usable route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Offer<'n> {
    pub source: &'n Source,
    pub attributes: Attributes,
    /// With none, it discards its packets.
    pub hops: Hops,
}

impl<'n> Offer<'n> {
    /// P1: the lowest wins.
    pub fn rank(&self) -> (u8, &'n Source) {
        (self.attributes.distance, self.source)
    }

    pub fn competes(&self) -> bool {
        self.attributes.distance < u8::MAX
    }

    pub fn is_connected(&self) -> bool {
        self.attributes.distance == 0
    }

    pub(super) fn active(&self) -> Active<'n> {
        let gateway = if let [only] = &self.hops[..] { only.gateway } else { None };
        Active { source: self.source, attributes: self.attributes, gateway }
    }
}

/// As much of an active route as redistribution sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Active<'n> {
    pub source: &'n Source,
    pub attributes: Attributes,
    pub gateway: Option<IpAddr>,
}

impl<'n> Active<'n> {
    pub fn rank(self) -> (u8, &'n Source) {
        (self.attributes.distance, self.source)
    }
}

/// What a process tells its neighbours of a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role<'n> {
    Silent,
    /// Its own best route, if it has one.
    Relay,
    Originate(Seed<'n>),
}

/// A redistributed route as it enters a plane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seed<'n> {
    pub source: &'n Source,
    pub metric: u32,
    pub tag: u32,
    /// OSPF's forwarding address.
    pub forward_to: Option<IpAddr>,
}

/// Every offer for a destination, at one moment.
#[derive(Clone)]
pub(crate) struct State<'n> {
    /// By router: the best of its connected routes, statics and flows in the RIB.
    pub local: Rc<[Option<Offer<'n>>]>,
    /// By process.
    pub learned: Vec<Option<Offer<'n>>>,
    pub bgp: Selections<'n>,
}

impl<'n> State<'n> {
    pub fn offers(&self, model: &Model<'_>, router: usize) -> impl Iterator<Item = &Offer<'n>> {
        let learned = &self.learned[model.planes.of_router[router].clone()];
        let bgp = self.bgp.get(router).into_iter().flatten().map(|selection| &selection.offer);
        learned
            .iter()
            .chain([&self.local[router]])
            .flatten()
            .chain(bgp)
            .filter(|offer| offer.competes())
    }

    pub fn active(&self, model: &Model<'_>, router: usize) -> Option<&Offer<'n>> {
        self.offers(model, router).min_by_key(|offer| offer.rank())
    }
}

impl<'n> Model<'n> {
    /// P2. `active` is `None` too if a preemptive plane has taken the prefix.
    pub(super) fn role(&self, id: usize, prefix: IpNet, active: Option<Active<'n>>) -> Role<'n> {
        let process = &self.planes.processes[id];
        let is_own = active.is_some_and(|active| active.source == process.name);
        let mut seed = active.filter(|_| !is_own).and_then(|active| {
            let Attributes { metric, tag, .. } =
                process.exports.admit(prefix, active.source, active.attributes)?;
            let forward_to = active.gateway.filter(|&gateway| self.is_on_lan(process, gateway));
            Some(Seed { source: active.source, metric, tag, forward_to })
        });
        if let Kind::Ospf(config) = process.kind
            && let Some(default) = config.default_originate.filter(|_| prefix.prefix_len() == 0)
            && process.exports.carries(prefix)
        {
            let own =
                Seed { source: process.name, metric: default.metric, tag: 0, forward_to: None };
            seed = (default.always || seed.is_some()).then_some(own);
        }
        let is_stub = matches!(process.kind, Kind::Eigrp(config) if config.stub);
        match seed {
            Some(seed) => Role::Originate(seed),
            None if is_stub || process.is_fib_aware() && !is_own => Role::Silent,
            None => Role::Relay,
        }
    }

    /// Whether OSPF would name a gateway as the forwarding address.
    fn is_on_lan(&self, process: &Process<'_>, gateway: IpAddr) -> bool {
        let Kind::Ospf(config) = process.kind else { return false };
        self.network.routers[process.router].ports[1..].iter().any(|port| {
            config.interfaces.get(&port.name).is_some_and(|settings| {
                port.routable().any(|address| address.contains(&gateway))
                    && !settings.passive
                    && is_broadcast(port, settings)
                    && config.areas[&settings.area].stub.is_none()
            })
        })
    }
}
