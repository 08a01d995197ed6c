//! What the classes of planes guarantee, after "On the Co-Existence of Distributed and Centralized
//! Routing Control-Planes" by Vissicchio, Cittadini, Bonaventure, Xie and Vanbever.

use std::collections::{BTreeMap, BTreeSet};

use routerd_config::openflow::Install;
use routerd_config::{ProtocolConfig, Source};

use super::{Allowed, Plane};
use crate::graph;
use crate::model::{Kind, Model, Process, Solution};

/// The planes for which `carries` holds, and the statics, agents and BGP for which `holds` does. All
/// static routes count as one plane, and so do the other instances of one name.
pub(super) fn planes(
    model: &Model<'_>,
    carries: impl Fn(usize) -> bool,
    holds: impl Fn(usize, &Source) -> bool,
) -> Vec<Plane> {
    let mut planes = Vec::new();
    for (number, members) in model.planes.members.iter().enumerate().filter(|(it, _)| carries(*it))
    {
        let processes = members.iter().map(|&id| &model.planes.processes[id]);
        let routers = BTreeSet::from_iter(processes.clone().map(|process| process.router));
        let fib_aware = processes.clone().all(Process::is_fib_aware);
        let (name, routers) = (model.planes.name(number).to_string(), model.network.names(routers));
        planes.push(Plane { name, routers, fib_aware, preemptive: false });
    }
    let mut local: BTreeMap<(&Source, bool, bool), Vec<usize>> = BTreeMap::new();
    for (index, router) in model.network.routers.iter().enumerate() {
        for (name, instance) in
            router.config.instances.iter().filter(|(name, _)| holds(index, name))
        {
            let (aware, preemptive) = match instance {
                ProtocolConfig::Static(statics) if !statics.0.is_empty() => (false, false),
                // The routers between two distant neighbours need not use the route that those exchange.
                ProtocolConfig::Bgp(config) => {
                    let is_hop_by_hop = config
                        .neighbors
                        .values()
                        .all(|it| it.session.is_external && it.session.ttl == 1);
                    (is_hop_by_hop && !config.advertises_best, false)
                }
                ProtocolConfig::Openflow(agent) => {
                    (agent.fib_aware, agent.install == Install::Preemptive)
                }
                _ => continue,
            };
            local.entry((name, aware, preemptive)).or_default().push(index);
        }
    }
    planes.extend(local.into_iter().map(|((name, fib_aware, preemptive), routers)| Plane {
        name: name.to_string(),
        routers: model.network.names(routers),
        fib_aware,
        preemptive,
    }));
    planes
}

/// Guideline A2. Static routes and BGP are not known to lead everywhere.
pub(super) fn is_safety_net(plane: &Plane, routers: usize) -> bool {
    !plane.fib_aware
        && !plane.preemptive
        && plane.routers.len() == routers
        && plane.name != "static"
        && !plane.name.starts_with("bgp.")
}

/// Theorems 1 and 2. The paper's planes have a route on every router. A FIB-unaware one that has
/// not does to a FIB-aware plane what a preemptive one does.
pub(super) fn allowed(planes: &[Plane], routers: usize) -> Allowed {
    let displaces = |plane: &Plane| plane.preemptive || !plane.fib_aware;
    let mut pairs = (0..planes.len())
        .flat_map(|a| (0..planes.len()).filter(move |&b| a != b).map(move |b| (a, b)));
    Allowed {
        blackholes: !planes.iter().any(|plane| is_safety_net(plane, routers))
            && pairs.any(|(one, other)| planes[one].fib_aware && displaces(&planes[other])),
        loops: planes.iter().filter(|plane| !plane.fib_aware).count() > 1,
    }
}

/// Proves destinations safe whatever links fail.
pub(crate) struct Theorems<'m, 'n> {
    model: &'m Model<'n>,
    /// For each set of planes: the one that backs the others up, if the set is safe.
    known: BTreeMap<Vec<usize>, Option<usize>>,
}

impl<'m, 'n> Theorems<'m, 'n> {
    pub fn new(model: &'m Model<'n>) -> Self {
        Self { model, known: BTreeMap::new() }
    }

    /// The destination must be a subnet that planes announce and nothing else touches. One OSPF
    /// area on every link gives each router a route (Theorem 1); no other FIB-unaware plane is
    /// ever used, so there is no loop (Theorem 2); and all routers rank the FIB-aware planes alike,
    /// so there is no dispute wheel.
    pub fn prove(&mut self, index: usize, solution: &Solution<'n>) -> bool {
        let (model, destination) = (self.model, &self.model.destinations.all[index]);
        let plane_of = |id: usize| model.planes.processes[id].plane;
        if solution.is_redistributed() || !destination.holders.is_empty() || model.has_flows() {
            return false;
        }
        let carriers = BTreeSet::from_iter(destination.origins.iter().map(|&(id, _)| plane_of(id)));
        let net = *self
            .known
            .entry(carriers.into_iter().collect())
            .or_insert_with_key(|it| safety_net(model, it));
        let is_announced =
            |at| destination.origins.iter().any(|&(id, by)| by == at && Some(plane_of(id)) == net);
        net.is_some() && destination.attachments.iter().copied().all(is_announced)
    }
}

fn safety_net(model: &Model<'_>, carriers: &[usize]) -> Option<usize> {
    let planes = &model.planes;
    let members = |plane: usize| planes.members[plane].iter().map(|&id| &planes.processes[id]);
    let is_plain = |process: &Process<'_>| {
        let is_one_class = members(process.plane)
            .next()
            .is_some_and(|it| it.is_fib_aware() == process.is_fib_aware());
        is_one_class
            && process.policies().all(|policy| policy.is_transparent())
            && process.listeners.iter().all(|edge| edge.works)
            && !matches!(process.kind, Kind::Ospf(config) if config.areas.len() > 1)
    };
    carriers.iter().flat_map(|&plane| members(plane)).all(is_plain).then_some(())?;
    let mut beats = vec![BTreeSet::new(); planes.members.len()];
    for router in model.routers() {
        let here = planes.on(router).filter(|(_, it)| carriers.contains(&it.plane));
        for (id, one) in here.clone() {
            let is_worse = |other: &Process<'_>| {
                (one.kind.distance(), one.name) < (other.kind.distance(), other.name)
            };
            let rivals = here
                .clone()
                .filter(|(other, it)| *other != id && it.is_fib_aware() == one.is_fib_aware());
            beats[one.plane].extend(rivals.filter(|(_, it)| is_worse(it)).map(|(_, it)| it.plane));
        }
    }
    let aware = carriers.iter().copied().filter(|&plane| members(plane).all(Process::is_fib_aware));
    graph::cycles(beats.len(), aware, |plane| beats[plane].iter().copied())
        .is_empty()
        .then_some(())?;
    carriers.iter().copied().find(|&plane| {
        let is_on_every_link = |process: &Process<'_>| {
            model.network.port_ids(process.router).all(|at| {
                model
                    .network
                    .peers(at)
                    .all(|peer| process.listeners.iter().any(|it| (it.out, it.into) == (at, peer)))
            })
        };
        members(plane).map(|process| process.router).eq(model.routers())
            && members(plane).all(|it| {
                it.is_link_state() && it.kind.distance() < u8::MAX && is_on_every_link(it)
            })
            && beats.iter().all(|beaten| !beaten.contains(&plane))
    })
}
