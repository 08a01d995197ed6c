//! The stable states of a network, worked out one destination at a time without running it.
//!
//! Each protocol alone ends on its shortest paths, given who brings the destination into it and
//! who passes it on. Those [roles](route::Role) follow from each router's active route, which
//! follows from the protocols: a stable state is a choice of roles that leads back to itself.
//!
//! [`solve`] first settles every plane whose roles cannot depend on an unsettled one. If that
//! settles all, the network converges to that state in any order. [`search`] finds the stable
//! states of whatever is left. [`bgp`] lies over them all.

mod adjacency;
mod bgp;
mod destinations;
mod flows;
mod forwarding;
mod link_state;
mod planes;
mod possible;
mod route;
mod scenario;
mod search;
mod solve;
mod vector;

use std::net::IpAddr;

use routerd_config::{Family, Problem};
use routerd_flows::{Match, Routed, stand_in};
use rustc_hash::FxHashMap;

pub(crate) use self::bgp::Instance as BgpInstance;
pub(crate) use self::destinations::{Destination, Destinations};
pub(crate) use self::flows::Packet;
pub(crate) use self::forwarding::{End, Forwarding, Graph, Loss};
pub(crate) use self::planes::{Kind, Planes, Process};
pub(crate) use self::route::{Offer, Role, State};
pub(crate) use self::scenario::Scenario;
pub(crate) use self::solve::{Method, Solution};
use crate::network::{Network, PortId};
use crate::remark::Remark;

/// What no link failure changes.
pub(crate) struct Model<'n> {
    pub network: &'n Network,
    pub planes: Planes<'n>,
    /// By router, unless none runs BGP.
    pub bgp: Vec<Option<BgpInstance<'n>>>,
    pub destinations: Destinations,
    /// Where each router's interfaces begin in one numbering of all; and at the end, their count.
    first_ports: Vec<usize>,
    /// The flows' matches that tell packets to one destination apart.
    picky: Vec<(Match, Problem)>,
    /// The MAC address that each next hop of a flow in the RIB stands for.
    stand_ins: FxHashMap<IpAddr, [u8; 6]>,
}

impl<'n> Model<'n> {
    pub fn of(network: &'n Network) -> Self {
        let planes = Planes::of(network);
        let mut first_ports = vec![0];
        for router in &network.routers {
            first_ports.push(first_ports[first_ports.len() - 1] + router.ports.len());
        }
        let mut stand_ins = FxHashMap::default();
        let files = network.routers.iter().flat_map(|router| router.flows.values());
        for (_, flow) in files.flat_map(|file| file.flows.iter()) {
            if let Some(Routed::Out { mac: Some(mac), .. }) = Routed::of(&flow.instructions) {
                stand_ins.extend([Family::Ipv4, Family::Ipv6].map(|it| (stand_in(it, mac), mac)));
            }
        }
        let bgp = BgpInstance::all_of(network);
        let (destinations, picky) =
            (Destinations::of(network, &planes, &bgp), flows::picky_matches(network));
        Self { network, destinations, planes, bgp, first_ports, picky, stand_ins }
    }

    /// The packets to follow towards an address, in this network and in `other`. `None` stands for
    /// all of them, where there are no flows.
    pub fn packets(&self, other: &Self, address: IpAddr) -> Result<Vec<Option<Packet>>, Remark> {
        if !self.has_flows() && !other.has_flows() {
            return Ok(vec![None]);
        }
        let kinds = Packet::kinds(self.picky.iter().chain(&other.picky), address)?;
        Ok(kinds.into_iter().map(Some).collect())
    }

    pub fn has_flows(&self) -> bool {
        self.network.routers.iter().any(|router| !router.flows.is_empty())
    }

    pub fn is_stand_in(&self, gateway: IpAddr) -> bool {
        self.stand_ins.contains_key(&gateway)
    }

    pub fn routers(&self) -> std::ops::Range<usize> {
        0..self.network.routers.len()
    }

    fn port_number(&self, id: PortId) -> usize {
        self.first_ports[id.router] + id.port
    }

    fn port_numbered(&self, number: usize) -> PortId {
        let router = self.first_ports.partition_point(|&first| first <= number) - 1;
        PortId { router, port: number - self.first_ports[router] }
    }
}
