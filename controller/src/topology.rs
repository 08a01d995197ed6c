//! Switches, hosts and links, and what must hold of the traffic between them.

use std::collections::BTreeMap;
use std::time::Duration;

use routerd_config::openflow::{Channel, Tls};
use routerd_flows::{Field, Match};

use crate::rule::{Effect, FORWARDING, Place, Rule, STEERING, TAGGED, Table, Tagging, Way};

pub struct Topology {
    /// In the order of their names, as are the hosts.
    pub switches: Vec<Switch>,
    pub(crate) hosts: Vec<Host>,
    pub(crate) properties: Vec<Property>,
    pub(crate) demands: Vec<Demand>,
    /// The longest that a packet is in the network.
    pub(crate) drain: Duration,
    /// From a barrier's reply until the change is taken to be in effect.
    pub settle: Duration,
    pub(crate) counts_hops: bool,
    pub tls: Option<Tls>,
}

pub struct Switch {
    pub name: String,
    pub address: Option<Channel>,
    pub max_rules: Option<usize>,
    pub ports: BTreeMap<u32, Peer>,
}

/// What is at the far end of a port.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Peer {
    Host(usize),
    Switch { switch: usize, port: u32, weight: u32, capacity: Option<f64> },
}

pub(crate) struct Host {
    pub name: String,
    /// Each switch that it is on, and the port there.
    pub ports: Vec<(usize, u32)>,
    /// A match for each of its prefixes, with the length of that.
    pub prefixes: Vec<(Match, u8)>,
    pub mac: Option<u64>,
}

pub(crate) struct Property {
    pub name: String,
    pub from: Vec<usize>,
    pub matches: Vec<Match>,
    pub except: Vec<Match>,
    pub claim: Claim,
}

pub(crate) enum Claim {
    /// One of these hosts.
    Reaches(Vec<usize>),
    Dropped,
    /// Leaves the network only after one of these switches.
    Waypoint(Vec<usize>),
}

pub(crate) struct Demand {
    /// The switch and the port at which it enters.
    pub entrance: (usize, u32),
    pub matches: Match,
    pub rate: f64,
}

impl Topology {
    pub(crate) fn peer(&self, switch: usize, port: u32) -> Option<Peer> {
        self.switches[switch].ports.get(&port).copied()
    }

    /// Each switch and port that has a host.
    pub(crate) fn entrances(&self) -> impl Iterator<Item = (usize, u32)> {
        self.hosts.iter().flat_map(|host| host.ports.iter().copied())
    }

    /// How the untagged packets of a match leave by a port.
    pub(crate) fn way(&self, switch: usize, port: u32, matches: &Match, weight: u16) -> Way {
        let mac = match self.peer(switch, port) {
            Some(Peer::Host(host)) => self.hosts[host].mac,
            _ => None,
        };
        let counts_hop = self.counts_hops && matches.implies(Field::IpProto);
        Way { port: Some(port), tagging: Tagging::Keep, mac, counts_hop, weight }
    }

    /// The rules that a switch has whatever the configuration.
    pub(crate) fn frame(&self, switch: usize) -> Table {
        let default = |table| Place { table, priority: 0, matches: Match::default() };
        let drop = || Rule::sending(Default::default());
        let hosts =
            self.switches[switch].ports.iter().filter(|(_, peer)| matches!(peer, Peer::Host(_)));
        let guards = hosts.map(|(&port, _)| {
            let matches = Match::default().with(Field::InPort, port.into()).with_bits(
                Field::VlanVid,
                TAGGED,
                TAGGED,
            );
            (Place { table: STEERING, priority: u16::MAX, matches }, drop())
        });
        let defaults = [
            (default(STEERING), Rule::lasting(Effect::Enter(None))),
            (default(FORWARDING), drop()),
        ];
        guards.chain(defaults).collect()
    }
}
