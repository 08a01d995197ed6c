//! One configured neighbour: its connections, its session and its counters.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use routerd_config::Family;
use routerd_config::bgp::{Neighbor, UpdateSource};
use routerd_ribmgr::{Interface, Interfaces, StreamId, Time};
use serde::Serialize;
use tracing::warn;

use crate::Speaker;
use crate::adverts::Adverts;
use crate::wire::{Dialect, Open};

pub const FIRST_RETRY: Duration = Duration::from_secs(1);

pub struct Peer {
    pub address: IpAddr,
    pub config: Neighbor,
    /// At most one that each side has opened.
    pub connections: Vec<Connection>,
    pub session: Option<Session>,
    /// How to get to it, or what is in the way.
    pub approach: Result<Approach, String>,
    pub dial_at: Time,
    pub retry_delay: Duration,
    /// It has sent too many prefixes.
    pub barred_until: Option<Time>,
    pub counters: Counters,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Approach {
    /// The interface that it is on, unless it is further away.
    pub ifindex: Option<u32>,
    pub source: Option<IpAddr>,
}

pub struct Connection {
    pub id: StreamId,
    pub state: State,
    pub local: Option<IpAddr>,
    /// The start of a message whose rest has not come.
    pub inbound: Vec<u8>,
    pub owes_open: bool,
    pub owes_keepalive: bool,
    /// What the two sides agreed on; none at all if they agreed on zero.
    pub hold: Option<Duration>,
    pub heard_at: Time,
    pub keepalive_at: Option<Time>,
    /// When it last had room for more.
    pub flushed_at: Time,
}

#[derive(Clone, PartialEq, Eq)]
pub enum State {
    Connect,
    OpenSent,
    OpenConfirm(Open),
    Established,
}

pub struct Session {
    pub speaker: Rc<Speaker>,
    pub local: IpAddr,
    pub dialect: Dialect,
    pub families: BTreeSet<Family>,
    /// Our next hop in each family.
    pub own_addresses: [Option<IpAddr>; 2],
    pub since: Time,
    pub updated_at: Time,
    /// The families whose first, whole table it has yet to send.
    pub unfinished: BTreeSet<Family>,
    /// Routes in each family.
    pub received: [u32; 2],
    pub accepted: [u32; 2],
    pub adverts: Adverts,
}

#[derive(Default, Serialize)]
pub struct Counters {
    pub sent: u64,
    pub received: u64,
    pub neighbors_lost: u64,
    pub refused_connections: u64,
    /// UPDATEs whose routes were taken as withdrawn.
    pub malformed: u64,
    pub discarded_attributes: u64,
    /// Of a family that the session does not carry, or not unicast.
    pub ignored_prefixes: u64,
    pub last_problem: Option<String>,
}

impl Counters {
    /// A problem that stays the same is logged once.
    pub fn note(&mut self, address: IpAddr, problem: &str) {
        if self.last_problem.as_deref() != Some(problem) {
            warn!("neighbour {address}: {problem}");
            self.last_problem = Some(problem.to_owned());
        }
    }
}

impl Connection {
    /// `patience` is how long it may take to get to its next state.
    pub fn new(id: StreamId, now: Time, patience: Duration) -> Self {
        Self {
            id,
            state: State::Connect,
            local: None,
            inbound: Vec::new(),
            owes_open: false,
            owes_keepalive: false,
            hold: Some(patience),
            heard_at: now,
            keepalive_at: None,
            flushed_at: now,
        }
    }

    pub fn expiry(&self) -> Option<Time> {
        Some(self.heard_at + self.hold?)
    }
}

impl Peer {
    pub fn new(address: IpAddr, config: Neighbor, now: Time, interfaces: &Interfaces) -> Self {
        Self {
            approach: approach(address, &config, interfaces),
            address,
            config,
            connections: Vec::new(),
            session: None,
            dial_at: now,
            retry_delay: FIRST_RETRY,
            barred_until: None,
            counters: Counters::default(),
        }
    }

    pub fn connection(&mut self, id: StreamId) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|connection| connection.id == id)
    }

    pub fn dial_soon(&mut self, now: Time) {
        (self.dial_at, self.retry_delay) = (now, FIRST_RETRY);
    }

    /// When it is next to be called, if at all.
    pub fn next_dial(&self) -> Option<Time> {
        let is_due = self.connections.is_empty() && self.approach.is_ok() && !self.config.passive;
        (is_due && self.barred_until.is_none()).then_some(self.dial_at)
    }

    pub fn deadline(&self) -> Option<Time> {
        let timers = self.connections.iter().flat_map(|it| [it.expiry(), it.keepalive_at]);
        timers.chain([self.next_dial(), self.barred_until]).flatten().min()
    }
}

pub fn approach(
    address: IpAddr,
    config: &Neighbor,
    interfaces: &Interfaces,
) -> Result<Approach, String> {
    let is_on = |it: &&Interface| it.addresses.iter().any(|own| own.subnet.contains(&address));
    let ifindex = interfaces.iter().filter(is_on).find(|it| it.up).map(|it| it.index);
    if config.shutdown {
        return Err("it is shut down in the config".into());
    } else if interfaces.iter().flat_map(|it| &it.addresses).any(|own| own.local == address) {
        return Err("it is this router's own address".into());
    } else if config.session.ttl == 1 && ifindex.is_none() {
        return Err(match interfaces.iter().find(is_on) {
            Some(interface) => format!("{} is down", interface.name),
            None => "it is on no connected subnet, and `multihop` is not set".into(),
        });
    }
    let family = Family::of(address);
    let source = match &config.session.update_source {
        None => None,
        Some(UpdateSource::Address(source)) => Some(*source),
        Some(UpdateSource::Interface(name)) => {
            let source = interfaces.named(name).and_then(|it| first_address(it, family));
            Some(
                source
                    .ok_or_else(|| format!("its `update-source` {name} has no {family} address"))?,
            )
        }
    };
    Ok(Approach { ifindex, source })
}

/// Our next hop in each family: the session's own address, and else one of the same interface.
pub fn own_addresses(local: IpAddr, interfaces: &Interfaces) -> [Option<IpAddr>; 2] {
    let interface = interfaces.iter().find(|it| it.addresses.iter().any(|own| own.local == local));
    [Family::Ipv4, Family::Ipv6].map(|family| match family == Family::of(local) {
        true => Some(local),
        false => first_address(interface?, family),
    })
}

fn first_address(interface: &Interface, family: Family) -> Option<IpAddr> {
    let routable = interface.addresses.iter().filter(|it| it.is_routable());
    routable.map(|it| it.local).find(|&local| Family::of(local) == family)
}
