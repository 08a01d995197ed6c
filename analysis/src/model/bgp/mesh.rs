//! The sessions that come up, and the routes to their addresses, with some links down.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use routerd_bgp::Speaker;
use routerd_config::Family;
use routerd_config::bgp::{Neighbor, UpdateSource};
use routerd_ribmgr::Hop;

use super::Instance;
use crate::model::route::Hops;
use crate::model::{End, Forwarding, Graph, Model, Scenario, Solution};
use crate::network::{Port, PortId};
use crate::remark::Remark;

/// One direction of a session.
pub(super) struct Session<'n> {
    pub from: usize,
    pub to: usize,
    /// The receiver, in the sender's config.
    pub receiver: (IpAddr, &'n Neighbor),
    /// The sender, in the receiver's config and as its session knows it.
    pub sender: (Speaker, &'n Neighbor),
    /// The sender's next hop in each family.
    pub next_hops: [Option<IpAddr>; 2],
}

/// Where each router sends the packets to one address.
struct Ways<'n> {
    routes: Forwarding<'n>,
    graph: Option<Graph>,
}

#[derive(Default)]
pub(crate) struct Mesh<'n> {
    pub(super) sessions: Vec<Session<'n>>,
    /// By router, the sessions on which it sends and receives.
    pub(super) outbound: Vec<Vec<usize>>,
    pub(super) inbound: Vec<Vec<usize>>,
    /// A router, its neighbour, and why they have no session.
    pub faults: Vec<(usize, IpAddr, String)>,
    ways: BTreeMap<IpAddr, Ways<'n>>,
    /// What is not certain of the routes underneath.
    doubt: Option<Remark>,
}

impl Session<'_> {
    pub fn carries(&self, family: Family) -> bool {
        [self.receiver.1, self.sender.1].iter().all(|it| it.session.families.contains(&family))
    }
}

impl Model<'_> {
    pub fn port_with(&self, address: IpAddr) -> Option<PortId> {
        let index = self.destinations.covering(address.into());
        let mut ports = index.flat_map(|it| self.destinations.all[it].attachments.iter().copied());
        ports.find(|&at| self.network.port(at).has(address))
    }
}

fn first_address(port: &Port, family: Family) -> Option<IpAddr> {
    port.routable().map(|it| it.addr()).filter(|&it| Family::of(it) == family).min()
}

impl<'n> Mesh<'n> {
    /// `scenario` must leave BGP out meanwhile.
    pub(in crate::model) fn of(scenario: &mut Scenario<'_, 'n>) -> Self {
        let model = scenario.model;
        let none = vec![Vec::new(); model.routers().len()];
        let mut mesh = Self { outbound: none.clone(), inbound: none, ..Self::default() };
        let mut calls = Vec::new();
        for (router, instance) in model.bgp_instances() {
            for (&address, neighbor) in
                instance.rules.config.neighbors.iter().filter(|(_, it)| !it.shutdown)
            {
                if let Some(far) = model.port_with(address) {
                    calls.push((
                        router,
                        address,
                        mesh.call(scenario, (router, instance), (address, neighbor), far),
                    ));
                }
            }
        }
        for (router, address, outcome) in calls {
            let is_up = |mesh: &Self| {
                mesh.inbound[router].iter().any(|&it| mesh.sessions[it].sender.0.address == address)
            };
            if let Err(Some(why)) = outcome
                && !is_up(&mesh)
            {
                mesh.faults.push((router, address, why));
            }
        }
        mesh
    }

    /// The error is `None` if the session is meant to be down, or is the other end's to open.
    fn call(
        &mut self,
        scenario: &mut Scenario<'_, 'n>,
        (near, ours): (usize, Instance<'n>),
        (remote, callee): (IpAddr, &'n Neighbor),
        at: PortId,
    ) -> Result<(), Option<String>> {
        let (model, far) = (scenario.model, at.router);
        let name = &model.network.routers[far].name;
        let theirs = model.bgp_on(far).ok_or_else(|| format!("{name} runs no BGP"))?;
        self.explore(scenario, remote);
        let local = self.source(model, near, remote, callee)?;
        let caller = theirs.rules.config.neighbors.get(&local);
        let caller = caller.ok_or_else(|| {
            format!("{name} has no neighbour {local}, which is our address towards it")
        })?;
        self.explore(scenario, local);
        let (one, other) = (&callee.session, &caller.session);
        let is_in =
            |instance: Instance<'_>, number| instance.rules.config.autonomous_system == number;
        let has_same_id = ours.rules.config.router_id == theirs.rules.config.router_id;
        let flaw = match () {
            () if caller.shutdown || callee.passive && !caller.passive => return Err(None),
            () if callee.passive => Some("both are passive".into()),
            () if !is_in(theirs, one.autonomous_system) => Some(format!(
                "{name} is in AS {}, not {}",
                theirs.rules.config.autonomous_system, one.autonomous_system
            )),
            () if !is_in(ours, other.autonomous_system) => {
                Some(format!("{name} expects AS {}", other.autonomous_system))
            }
            () if one.key != other.key => Some("their keys differ".into()),
            () if one.families.is_disjoint(&other.families) => {
                Some("they have no family in common".into())
            }
            () if one.port != theirs.rules.config.port => {
                Some(format!("{name} does not listen on port {}", one.port))
            }
            () if has_same_id && !one.is_external => Some("they have the same router id".into()),
            () if other.update_source.is_some()
                && self.source(model, far, local, caller).ok() != Some(remote) =>
            {
                Some(format!("the `update-source` of {name} is not {remote}"))
            }
            () => [(near, remote, one.ttl), (far, local, other.ttl)].into_iter().find_map(
                |(from, to, ttl)| {
                    let from_name = &model.network.routers[from].name;
                    match self.distance(scenario, from, to) {
                        None => Some(format!("{from_name} cannot reach {to} without BGP")),
                        Some(hops)
                            if hops > ttl.into() || ttl == 1 && !is_on_link(scenario, from, to) =>
                        {
                            Some(format!(
                                "{to} is further from {from_name} than its `multihop` allows"
                            ))
                        }
                        Some(_) => None,
                    }
                },
            ),
        };
        flaw.map_or(Ok(()), |why| Err(Some(why)))?;
        if self.outbound[near].iter().all(|&it| self.sessions[it].receiver.0 != remote) {
            self.connect(scenario, (near, ours, local, caller), (far, remote, callee));
            self.connect(scenario, (far, theirs, remote, callee), (near, local, caller));
        }
        Ok(())
    }

    /// Each end comes with its address, and with its entry in the other's config.
    fn connect(
        &mut self,
        scenario: &mut Scenario<'_, 'n>,
        (from, instance, address, sender): (usize, Instance<'n>, IpAddr, &'n Neighbor),
        (to, remote, receiver): (usize, IpAddr, &'n Neighbor),
    ) {
        let model = scenario.model;
        let next_hops =
            [Family::Ipv4, Family::Ipv6].map(|family| match family == Family::of(address) {
                true => Some(address),
                false => first_address(model.network.port(model.port_with(address)?), family),
            });
        next_hops.into_iter().flatten().for_each(|next_hop| self.explore(scenario, next_hop));
        let (router_id, is_external) =
            (instance.rules.config.router_id, sender.session.is_external);
        let speaker = Speaker { address, router_id, is_external, ifindex: None };
        self.outbound[from].push(self.sessions.len());
        self.inbound[to].push(self.sessions.len());
        self.sessions.push(Session {
            from,
            to,
            receiver: (remote, receiver),
            sender: (speaker, sender),
            next_hops,
        });
    }

    fn explore(&mut self, scenario: &mut Scenario<'_, 'n>, address: IpAddr) {
        let model = scenario.model;
        self.ways.entry(address).or_insert_with(|| {
            let Some(index) = model.destinations.covering(address.into()).next() else {
                return Ways { routes: vec![None; model.routers().len()], graph: None };
            };
            let solution = scenario.solve(index);
            self.doubt = self.doubt.take().or(solution.doubt.clone());
            let routes = scenario.forwarding(index, solution.typical());
            Ways { graph: Some(scenario.graph(index, &routes, None)), routes }
        });
    }

    /// The address that a router calls a neighbour from.
    fn source(
        &self,
        model: &Model<'_>,
        router: usize,
        to: IpAddr,
        neighbor: &Neighbor,
    ) -> Result<IpAddr, String> {
        let own = &model.network.routers[router];
        match &neighbor.session.update_source {
            Some(UpdateSource::Address(address)) => own
                .owns(*address)
                .then_some(*address)
                .ok_or_else(|| format!("{address} is not our address")),
            Some(UpdateSource::Interface(name)) => {
                let port = own.ports.iter().find(|port| port.name == *name);
                port.and_then(|it| first_address(it, Family::of(to)))
                    .ok_or_else(|| format!("{name} has no address"))
            }
            None => {
                let route = self.ways[&to].routes[router].as_ref();
                let addresses = route.and_then(|(_, offer)| offer.hops.first()).and_then(|hop| {
                    let all = model.network.port(PortId::of(router, hop.ifindex)).routable();
                    let fitting = all.filter(|it| Family::of(it.addr()) == Family::of(to));
                    fitting.min_by_key(|it| !it.contains(&hop.gateway.unwrap_or(to)))
                });
                addresses
                    .map(|it| it.addr())
                    .ok_or_else(|| format!("{} cannot reach {to} without BGP", own.name))
            }
        }
    }

    /// How many links a packet crosses to an address, if it gets there.
    fn distance(
        &self,
        scenario: &Scenario<'_, 'n>,
        mut router: usize,
        to: IpAddr,
    ) -> Option<usize> {
        let (graph, model) = (self.ways[&to].graph.as_ref()?, scenario.model);
        let home = model.port_with(to)?;
        for hops in 0..model.routers().len() {
            if router == home.router {
                return Some(hops);
            }
            let Some(next) = graph.onward(router).next() else {
                let arrives =
                    graph.ends.contains(&(router, End::Arrives)) && !scenario.down.contains(&home);
                let is_beside = model.network.peers(home).any(|peer| peer.router == router);
                return (arrives && is_beside).then_some(hops + 1);
            };
            router = next;
        }
        None
    }

    /// The cost of a next hop, and the hops that it resolves to.
    pub(super) fn resolve(
        &self,
        model: &Model<'_>,
        router: usize,
        next_hop: IpAddr,
    ) -> Option<(u32, Hops)> {
        let (by, offer) = self.ways.get(&next_hop)?.routes[router].as_ref()?;
        let own = &model.network.routers[router];
        let is_default = model.destinations.all[*by].prefix.prefix_len() == 0;
        let toward = |hop: &Hop| Hop { gateway: hop.gateway.or(Some(next_hop)), ..*hop };
        (!own.owns(next_hop) && (!is_default || own.config.rib.resolve_via_default))
            .then(|| (offer.attributes.metric, offer.hops.iter().map(toward).collect()))
    }

    /// A doubt, if BGP's own route to a prefix changes how a session or a next hop is reached.
    pub(super) fn undermined(
        &self,
        model: &Model<'n>,
        prefix: IpNet,
        solution: &Solution<'n>,
    ) -> Option<Remark> {
        let state = solution.typical();
        let covered = self.ways.range(prefix.network()..=prefix.broadcast());
        let culprit = covered.into_iter().find_map(|(&address, ways)| {
            model.bgp_instances().find_map(|(router, instance)| {
                state.active(model, router).filter(|it| it.source == instance.rules.name)?;
                let matched =
                    ways.routes[router].as_ref().map(|(by, _)| model.destinations.all[*by].prefix);
                let is_longest = matched.is_none_or(|it| it.prefix_len() <= prefix.prefix_len());
                let counts = prefix.prefix_len() > 0
                    || model.network.routers[router].config.rib.resolve_via_default;
                let is_needed = instance.rules.config.neighbors.contains_key(&address)
                    || counts && self.may_be_next_hop(router, address);
                (is_longest && is_needed).then_some((router, instance, address))
            })
        });
        let remark = culprit.map(|(router, instance, address)| {
            let router = &model.network.routers[router];
            Remark::new(format!(
                "{} reaches {address}, a BGP neighbour or next hop, by BGP itself",
                router.name
            ))
            .at(router.label(instance.rules.name, &[], "this instance"))
            .help("carry such addresses in an IGP, or set `next-hop-self`")
        });
        remark.or(self.doubt.clone())
    }

    /// Next hops pass unchanged over internal sessions only.
    fn may_be_next_hop(&self, router: usize, address: IpAddr) -> bool {
        let is_internal = |session: &&Session<'_>| !session.sender.0.is_external;
        let heard = |router: usize| self.inbound[router].iter().map(|&it| &self.sessions[it]);
        let within = crate::graph::reach(self.inbound.len(), [router], |it| {
            heard(it).filter(is_internal).map(|it| it.from)
        });
        (0..within.len()).filter(|&it| within[it]).any(|entry| {
            let keeps_next_hop = |&it: &usize| {
                is_internal(&&self.sessions[it]) && !self.sessions[it].receiver.1.next_hop_self
            };
            let passes = |it: &Session<'_>| {
                entry == router
                    || is_internal(&it)
                    || self.outbound[entry].iter().any(keeps_next_hop)
            };
            heard(entry)
                .any(|session| session.next_hops.contains(&Some(address)) && passes(session))
        })
    }
}

fn is_on_link(scenario: &Scenario<'_, '_>, router: usize, address: IpAddr) -> bool {
    let (network, down) = (scenario.model.network, &scenario.down);
    let mut ports = network.port_ids(router).filter(|at| !down.contains(at));
    ports.any(|at| network.port(at).routable().any(|subnet| subnet.contains(&address)))
}
