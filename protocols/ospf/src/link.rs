//! OSPF on one subnet of one interface (RFC 2328 §9).

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use routerd_config::ospf::{Interface as Settings, Network};
use routerd_ribmgr::Time;
use tracing::{debug, info};

use crate::database::{Entry, Key, Scope};
use crate::neighbor::{Adjacency, Neighbor, State};
use crate::wire::lsa::RawHeader;
use crate::wire::packet::{self, Kind, Sender};
use crate::wire::{ALL_DESIGNATED, ALL_ROUTERS, OPTION_E, auth};

const IP_HEADER_LEN: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub ifindex: u32,
    /// Ours; on an unnumbered link, one that is borrowed.
    pub address: Ipv4Addr,
}

/// What a link cannot change without starting again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub sender: Sender,
    pub network: Network,
    /// `None` if it is unnumbered.
    pub subnet: Option<Ipv4Net>,
    pub is_stub: bool,
}

/// A packet that goes at once, ahead of any flooding.
pub struct Outgoing {
    pub to: Ipv4Addr,
    pub kind: Kind,
    pub body: Vec<u8>,
}

pub struct Link {
    pub id: LinkId,
    pub identity: Identity,
    pub name: String,
    pub settings: Settings,
    pub mtu: u16,
    /// By address on a broadcast network, and by router id on a point-to-point one (§8.2).
    pub neighbors: BTreeMap<Ipv4Addr, Neighbor>,
    /// By address; unspecified if there is none.
    pub designated: Ipv4Addr,
    pub backup: Ipv4Addr,
    /// While this runs, it listens for a designated router before electing one.
    pub wait_until: Option<Time>,
    pub hello_at: Time,
    pub outbox: VecDeque<Outgoing>,
    pub to_flood: BTreeSet<Key>,
    pub delayed_acks: Vec<RawHeader>,
    pub ack_at: Option<Time>,
    /// When the present burst of updates ends, and how many it has had.
    pub burst: (Time, u32),
    /// Something has happened that our LSAs or our next hops may show.
    pub changed: bool,
    pub needs_election: bool,
    /// Ours, while we restart.
    pub grace_lsa: Option<Entry>,
    /// Adjacencies that have broken, and are yet to be counted.
    pub neighbors_lost: u64,
}

impl Link {
    pub fn new(now: Time, id: LinkId, identity: Identity, settings: Settings) -> Self {
        let waits = identity.network == Network::Broadcast && settings.priority > 0;
        Self {
            id,
            identity,
            name: String::new(),
            wait_until: waits.then(|| now + settings.dead),
            settings,
            mtu: 0,
            neighbors: BTreeMap::new(),
            designated: Ipv4Addr::UNSPECIFIED,
            backup: Ipv4Addr::UNSPECIFIED,
            hello_at: now,
            outbox: VecDeque::new(),
            to_flood: BTreeSet::new(),
            delayed_acks: Vec::new(),
            ack_at: None,
            burst: (Time::ZERO, 0),
            changed: true,
            needs_election: false,
            grace_lsa: None,
            neighbors_lost: 0,
        }
    }

    pub fn area(&self) -> Ipv4Addr {
        self.identity.sender.area
    }

    pub fn is_broadcast(&self) -> bool {
        self.identity.network == Network::Broadcast
    }

    pub fn is_designated(&self) -> bool {
        self.designated == self.id.address
    }

    pub fn is_backup(&self) -> bool {
        self.backup == self.id.address
    }

    pub fn options(&self) -> u8 {
        if self.identity.is_stub { 0 } else { OPTION_E }
    }

    pub fn carries(&self, scope: Scope) -> bool {
        scope == Scope::Area(self.area()) || scope == Scope::Domain && !self.identity.is_stub
    }

    /// What our router-LSA calls it (§12.4.1.1).
    pub fn data(&self) -> Ipv4Addr {
        if self.identity.subnet.is_some() { self.id.address } else { self.id.ifindex.into() }
    }

    /// The part that a router with this address plays on the link.
    pub fn role(&self, address: Ipv4Addr) -> &'static str {
        match address {
            _ if !self.is_broadcast() => "point-to-point",
            _ if address == self.designated => "dr",
            _ if address == self.backup => "backup",
            _ if address == self.id.address && self.wait_until.is_some() => "waiting",
            _ => "other",
        }
    }

    /// The bytes of an unfragmented packet's body.
    pub fn room(&self) -> usize {
        let overhead =
            IP_HEADER_LEN + packet::HEADER_LEN + auth::overhead(self.settings.keys.first());
        usize::from(self.mtu.max(576)) - overhead
    }

    /// Where packets for one neighbour go (§8.1).
    pub fn toward(&self, neighbor: &Neighbor) -> Ipv4Addr {
        if self.is_broadcast() { neighbor.address } else { ALL_ROUTERS }
    }

    /// Where floods and delayed acknowledgements go (§13.3).
    pub fn flood_address(&self) -> Ipv4Addr {
        if self.is_broadcast() && !self.is_designated() && !self.is_backup() {
            ALL_DESIGNATED
        } else {
            ALL_ROUTERS
        }
    }

    pub fn send(&mut self, to: Ipv4Addr, kind: Kind, body: Vec<u8>) {
        self.outbox.push_back(Outgoing { to, kind, body });
    }

    /// One that we help to restart passes for full.
    pub fn full_neighbors(&self) -> impl Iterator<Item = &Neighbor> {
        self.neighbors.values().filter(|it| it.state == State::Full || it.helped_until.is_some())
    }

    /// Whether some neighbour takes what is flooded, or will once it has restarted.
    pub fn has_listeners(&self) -> bool {
        self.neighbors.values().any(|it| it.state >= State::Exchange || it.helped_until.is_some())
    }

    /// Moves a neighbour to another state; `None` is Down.
    pub fn set_state(&mut self, now: Time, name: Ipv4Addr, state: Option<State>, why: &str) {
        let Some(neighbor) = self.neighbors.get_mut(&name) else { return };
        let (old, router, link) = (Some(neighbor.state), neighbor.router, &self.name);
        let crosses = |level| (old >= Some(level)) != (state >= Some(level));
        let new_name = state.map_or("down", State::name);
        if crosses(State::Full) {
            self.changed = true;
            self.neighbors_lost += u64::from(old == Some(State::Full));
            info!("neighbour {router} on {link} is {new_name}: {why}");
        } else {
            debug!("neighbour {router} on {link} is {new_name}: {why}");
        }
        self.needs_election |= crosses(State::TwoWay);
        if state.is_none() && neighbor.helped_until.is_some() {
            (self.changed, self.needs_election) = (true, true);
        }
        let Some(state) = state else { return drop(self.neighbors.remove(&name)) };
        (neighbor.state, neighbor.since) = (state, now);
        if state <= State::ExStart {
            neighbor.adjacency = Adjacency::default();
        }
        if state == State::ExStart {
            self.open_exchange(now, name);
        }
    }

    /// Makes or breaks the adjacency with a neighbour that hears us (§10.4).
    pub fn review_adjacency(&mut self, now: Time, name: Ipv4Addr) {
        let Some(neighbor) = self.neighbors.get(&name) else { return };
        let leads = |address| address == self.designated || address == self.backup;
        let wanted = !self.is_broadcast() || leads(self.id.address) || leads(neighbor.address);
        match neighbor.state {
            State::TwoWay if wanted => {
                self.set_state(now, name, Some(State::ExStart), "it hears us")
            }
            state if state > State::TwoWay && !wanted => {
                self.set_state(
                    now,
                    name,
                    Some(State::TwoWay),
                    "neither of us is a designated router",
                );
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Time {
        let timers = [self.wait_until, self.ack_at, self.next_update_at()].into_iter().flatten();
        timers.chain(self.neighbors.values().map(Neighbor::deadline)).fold(self.hello_at, Time::min)
    }

    pub fn handle_timeout(&mut self, now: Time) {
        let due = self.neighbors.iter().filter(|(_, neighbor)| neighbor.deadline() <= now);
        for name in due.map(|(name, _)| *name).collect::<Vec<_>>() {
            if self.neighbors[&name].dead_at <= now {
                self.set_state(now, name, None, "its hellos have stopped");
            } else if self.neighbors[&name].helped_until.is_some_and(|until| until <= now) {
                self.stop_helping(name, "its grace period has ended");
            } else {
                self.repeat_exchange(now, name);
            }
        }
        self.needs_election |= self.wait_until.take_if(|until| *until <= now).is_some();
        self.elect_if_needed(now);
        if self.hello_at <= now {
            self.send_hello(now);
        }
        if self.ack_at.take_if(|due| *due <= now).is_some() {
            let acks = std::mem::take(&mut self.delayed_acks);
            self.send_acks(self.flood_address(), &acks);
        }
    }
}
