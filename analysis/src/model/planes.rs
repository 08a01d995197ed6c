//! The routing processes of a network, who hears whom, and the planes that they form.

use std::net::IpAddr;

use ipnet::IpNet;
use routerd_config::{Exports, Policy, ProtocolConfig, Source, eigrp, ospf, rip};
use routerd_eigrp::Vector;
use routerd_ribmgr::Hop;

use super::adjacency;
use crate::graph::Components;
use crate::network::{Network, Port, PortId};

#[derive(Clone, Copy)]
pub(crate) enum Kind<'n> {
    Rip(&'n rip::Rip),
    Eigrp(&'n eigrp::Eigrp),
    Ospf(&'n ospf::Ospf),
}

/// One instance on one router.
pub(crate) struct Process<'n> {
    pub router: usize,
    pub name: &'n Source,
    pub kind: Kind<'n>,
    pub exports: &'n Exports,
    pub plane: usize,
    /// Those that hear it, or are meant to.
    pub listeners: Vec<Edge>,
    /// The processes that it hears.
    pub speakers: Vec<usize>,
}

/// One direction of an adjacency.
#[derive(Clone)]
pub(crate) struct Edge {
    pub listener: usize,
    /// The speaker's interface, and the listener's.
    pub out: PortId,
    pub into: PortId,
    /// The speaker's address, which is the listener's next hop.
    pub gateway: IpAddr,
    /// False if their settings keep them apart.
    pub works: bool,
    /// Whether the speaker keeps quiet on this link about routes that lead through it.
    pub splits_horizon: bool,
    pub weight: Weight,
}

/// What the listener's interface adds to a route.
#[derive(Clone, Copy)]
pub(crate) enum Weight {
    Rip(u32),
    Eigrp(Vector),
    Ospf(ospf::AreaId, u32),
}

impl Edge {
    pub fn hop(&self) -> Hop {
        Hop { gateway: Some(self.gateway), ifindex: self.into.ifindex() }
    }

    pub fn is_up(&self, down: &[PortId]) -> bool {
        !down.contains(&self.out) && !down.contains(&self.into)
    }

    pub fn is_live(&self, down: &[PortId]) -> bool {
        self.works && self.is_up(down)
    }
}

/// A mistake in the settings of two would-be neighbours.
pub(crate) struct Clash {
    pub ends: [(usize, PortId); 2],
    /// Follows the names of the two ends in a sentence.
    pub what: String,
    /// The key in their interface sections that is at fault.
    pub key: &'static str,
}

pub(crate) struct Planes<'n> {
    pub processes: Vec<Process<'n>>,
    /// Each router's processes.
    pub of_router: Vec<std::ops::Range<usize>>,
    /// Each plane's processes: all that are joined by adjacencies.
    pub members: Vec<Vec<usize>>,
    pub clashes: Vec<Clash>,
    /// Whether all are OSPF planes that take in nothing from each other.
    pub is_plain_link_state: bool,
}

impl<'n> Kind<'n> {
    pub fn import(self) -> &'n Policy {
        match self {
            Self::Rip(config) => &config.import,
            Self::Eigrp(config) => &config.import,
            Self::Ospf(config) => &config.import,
        }
    }

    pub fn export(self) -> Option<&'n Policy> {
        match self {
            Self::Rip(config) => Some(&config.export),
            Self::Eigrp(config) => Some(&config.export),
            Self::Ospf(_) => None,
        }
    }

    pub fn distance(self) -> u8 {
        match self {
            Self::Rip(config) => config.distance,
            Self::Eigrp(config) => config.distance,
            Self::Ospf(config) => config.distance,
        }
    }

    /// Whether the two would take each other's packets for their own.
    pub fn shares_channel(self, other: Kind<'_>) -> bool {
        match (self, other) {
            (Self::Rip(a), Kind::Rip(b)) => a.family == b.family,
            (Self::Eigrp(a), Kind::Eigrp(b)) => a.autonomous_system == b.autonomous_system,
            (Self::Ospf(a), Kind::Ospf(b)) => a.instance_id == b.instance_id,
            _ => false,
        }
    }

    pub fn interfaces(self) -> Box<dyn Iterator<Item = &'n String> + 'n> {
        match self {
            Self::Rip(config) => Box::new(config.interfaces.keys()),
            Self::Eigrp(config) => Box::new(config.interfaces.keys()),
            Self::Ospf(config) => Box::new(config.interfaces.keys()),
        }
    }

    /// Whether it is passive on an interface; `None` if it does not run there.
    pub fn is_passive_on(self, interface: &str) -> Option<bool> {
        match self {
            Self::Rip(config) => config.interfaces.get(interface).map(|it| it.passive),
            Self::Eigrp(config) => config.interfaces.get(interface).map(|it| it.passive),
            Self::Ospf(config) => config.interfaces.get(interface).map(|it| it.passive),
        }
    }

    /// The cost of one of its interfaces.
    pub fn weight(self, port: &Port) -> Weight {
        match self {
            Self::Rip(config) => Weight::Rip(config.interfaces[&port.name].cost.into()),
            Self::Eigrp(config) => {
                let settings = &config.interfaces[&port.name];
                Weight::Eigrp(Vector::of_link(settings.bandwidth, settings.delay, port.mtu))
            }
            Self::Ospf(config) => {
                let settings = &config.interfaces[&port.name];
                let repels = config.stub_router == ospf::StubRouter::Always;
                Weight::Ospf(settings.area, if repels { u16::MAX } else { settings.cost }.into())
            }
        }
    }

    pub fn splits_horizon(self, port: &Port) -> bool {
        match self {
            Self::Rip(config) => {
                config.interfaces[&port.name].split_horizon != rip::SplitHorizon::Off
            }
            Self::Eigrp(config) => config.interfaces[&port.name].split_horizon,
            Self::Ospf(_) => false,
        }
    }

    /// The prefix that it announces for one of its interfaces' addresses.
    pub fn network(self, port: PortId, address: IpNet) -> IpNet {
        match self {
            Self::Ospf(_) if port.port == 0 => address.addr().into(),
            _ => address.trunc(),
        }
    }
}

impl Process<'_> {
    /// Whether it passes a route on only while its router uses it.
    pub fn is_fib_aware(&self) -> bool {
        self.exports.fib_aware
    }

    pub fn is_link_state(&self) -> bool {
        matches!(self.kind, Kind::Ospf(_))
    }

    pub fn policies(&self) -> impl Iterator<Item = &Policy> {
        let rules = self.exports.redistribute.values().map(|rule| &rule.policy);
        rules.chain([self.kind.import()]).chain(self.kind.export())
    }
}

impl<'n> Planes<'n> {
    pub fn of(network: &'n Network) -> Self {
        let (mut processes, mut of_router) = (Vec::new(), Vec::new());
        for (index, router) in network.routers.iter().enumerate() {
            let first = processes.len();
            for (name, instance) in &router.config.instances {
                let kind = match instance {
                    ProtocolConfig::Rip(config) => Kind::Rip(config),
                    ProtocolConfig::Eigrp(config) => Kind::Eigrp(config),
                    ProtocolConfig::Ospf(config) => Kind::Ospf(config),
                    ProtocolConfig::Static(_)
                    | ProtocolConfig::Bgp(_)
                    | ProtocolConfig::Openflow(_)
                    | ProtocolConfig::Sfp(_) => continue,
                };
                let Some(Some(exports)) = router.config.rib.instances.get(name) else { continue };
                let (router, listeners, speakers) = (index, Vec::new(), Vec::new());
                processes.push(Process {
                    router,
                    name,
                    kind,
                    exports,
                    plane: 0,
                    listeners,
                    speakers,
                });
            }
            of_router.push(first..processes.len());
        }
        let is_plain = |it: &Process<'_>| it.is_link_state() && it.exports.redistribute.is_empty();
        let is_plain_link_state = processes.iter().all(is_plain);
        let (members, clashes) = Default::default();
        let mut planes = Self { processes, of_router, members, clashes, is_plain_link_state };
        let mut joined = Components::new(planes.processes.len());
        for segment in network.segments.iter() {
            for (speaker, edge) in adjacency::on_segment(network, &mut planes, segment) {
                joined.join(speaker, edge.listener);
                planes.processes[edge.listener].speakers.push(speaker);
                planes.processes[speaker].listeners.push(edge);
            }
        }
        let (plane_of, count) = joined.number();
        planes.members = vec![Vec::new(); count];
        for (id, plane) in plane_of.into_iter().enumerate() {
            planes.processes[id].plane = plane;
            planes.members[plane].push(id);
        }
        planes
    }

    pub fn on(&self, router: usize) -> impl Iterator<Item = (usize, &Process<'n>)> + Clone {
        self.of_router[router].clone().map(|id| (id, &self.processes[id]))
    }

    pub fn named(&self, router: usize, name: &Source) -> Option<usize> {
        self.on(router).find(|(_, process)| process.name == name).map(|(id, _)| id)
    }

    /// A plane goes by the name of its first instance.
    pub fn name(&self, plane: usize) -> &'n Source {
        self.processes[self.members[plane][0]].name
    }
}
