//! The one interface between a routing protocol and whoever runs it.

use std::any::Any;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use routerd_config::{ProtocolConfig, Source};
use serde::{Deserialize, Serialize};

use crate::{
    ClaimBatch, Interfaces, OfferBatch, Reach, RibOutUpdate, StreamCommand, StreamEvent, StreamId,
    Time,
};

/// A routing protocol as a state machine. It opens no socket and reads no clock.
///
/// After each `handle_` call the host brings its sockets in line with `endpoints`, sends what
/// `poll_transmit` yields, and sets a timer by `poll_timeout`. It calls `poll_offers` only while
/// the RIB manager keeps up, so under pressure the changes to a prefix coalesce in the protocol.
pub trait Protocol: Any {
    fn handle_event(&mut self, now: Time, event: Event<'_>);

    /// Adds what has changed since the last call, up to [`OfferBatch::CAPACITY`] prefixes. Adding
    /// nothing means that the RIB manager has heard all.
    fn poll_offers(&mut self, batch: &mut OfferBatch);

    /// The same for the prefixes that it takes without selection, if it is a preemptive plane.
    fn poll_claims(&mut self, _batch: &mut ClaimBatch) {}

    /// The addresses that it now wants an [`Event::Reach`] for, or no longer does.
    fn poll_watches(&mut self) -> Vec<(IpAddr, bool)> {
        Vec::new()
    }

    /// Whether it has had time, since it started, to learn all that its neighbours know. The
    /// stale routes of an earlier run that it has not offered by then are dropped.
    fn is_converged(&self) -> bool;

    /// Whether it has restarted, and is still getting back the routes that its predecessor had.
    /// A RIB manager that is new too waits for those before it changes anything.
    fn is_recovering(&self) -> bool {
        false
    }

    /// The rows of a table that follow the cursor `after`, or `None` if it keeps no such table.
    fn show(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page>;

    /// How it chose among its own routes to a destination, if there is more to say than a metric.
    fn explain(&self, _destination: IpNet) -> Option<serde_json::Value> {
        None
    }

    /// Where it listens and sends. An endpoint that is no longer wanted stays for its goodbyes.
    fn endpoints(&self) -> Vec<Endpoint> {
        Vec::new()
    }

    /// Writes the next packet that is due into the empty `payload`.
    fn poll_transmit(&mut self, _now: Time, _payload: &mut Vec<u8>) -> Option<Transmit> {
        None
    }

    fn poll_stream_command(&mut self) -> Option<StreamCommand> {
        None
    }

    /// Adds a bounded share of what is due on an open stream, and tells whether there is more. It is
    /// called only when the stream has sent all that it was given.
    fn poll_stream(&mut self, _now: Time, _id: StreamId, _out: &mut Vec<u8>) -> bool {
        false
    }

    /// When `handle_timeout` is next due.
    fn poll_timeout(&self) -> Option<Time> {
        None
    }

    fn handle_timeout(&mut self, _now: Time) {}
}

/// What a protocol is given when it is made, beside its config.
#[derive(Clone, Debug)]
pub struct Start {
    pub name: Source,
    pub now: Time,
    /// The time since 1970 at `now`, for sequence numbers that must not fall across a restart.
    pub unix_time: Duration,
    /// Its only source of randomness.
    pub seed: u64,
    /// Its predecessor left without a goodbye, and the router still forwards by that one's routes.
    pub restarted: bool,
}

pub enum Event<'a> {
    /// A new config for this instance, always of its own protocol.
    Configure(ProtocolConfig),
    /// Every interface as it is now. Until the first of these there are none.
    Interfaces(&'a Interfaces),
    Packet(Packet<'a>),
    Stream(StreamId, StreamEvent<'a>),
    RibOut(&'a [RibOutUpdate]),
    Reach(&'a [Reach]),
    /// The RIB manager has restarted: offer every route, and watch every address, again.
    OfferAgain,
    /// Tell the neighbours goodbye. The host ends once `poll_timeout` is `None`, or soon anyway.
    Shutdown,
}

/// A socket on one interface.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoint {
    pub ifindex: u32,
    pub transport: Transport,
    /// The multicast group to join, which also gives the address family.
    pub group: IpAddr,
    pub second_group: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Transport {
    Udp {
        port: u16,
    },
    /// Straight on IPv4. Its packets have port 0.
    Ip {
        protocol: u8,
    },
}

impl Endpoint {
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        [self.group].into_iter().chain(self.second_group)
    }
}

impl Transport {
    pub fn port(self) -> u16 {
        match self {
            Self::Udp { port } => port,
            Self::Ip { .. } => 0,
        }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp { port } => write!(f, "UDP port {port}"),
            Self::Ip { protocol } => write!(f, "IP protocol {protocol}"),
        }
    }
}

/// A received packet, without its IP and transport headers.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub ifindex: u32,
    pub source: SocketAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub payload: &'a [u8],
}

/// Where a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmit {
    pub ifindex: u32,
    pub source: IpAddr,
    pub destination: SocketAddr,
    pub ttl: u8,
}

/// A table of `routerd show` that an instance fills.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Topic {
    Neighbors,
    /// The instance's interfaces, with its packet counters.
    Counters,
    RibIn,
    RibOut,
    Eib,
    Database,
    Flows,
}

/// Part of a table. Large tables go a page at a time, so that routing carries on meanwhile.
#[derive(Clone, Debug, Default)]
pub struct Page {
    /// Flat JSON objects with the same keys, in the order of the table's columns.
    pub rows: Vec<serde_json::Value>,
    /// The cursor for the next page, if there may be one.
    pub next: Option<String>,
}

impl Page {
    const ITEMS: usize = 1000;

    /// A page of the first items, each a cursor and the rows that belong to it.
    pub fn of<C, R>(items: impl IntoIterator<Item = (C, R)>) -> Self
    where
        C: ToString,
        R: IntoIterator<Item = serde_json::Value>,
    {
        let mut page = Self::default();
        for (count, (cursor, rows)) in (1..=Self::ITEMS).zip(items) {
            page.rows.extend(rows);
            page.next = (count == Self::ITEMS).then(|| cursor.to_string());
        }
        page
    }

    /// A table small enough for one page.
    pub fn whole(rows: impl IntoIterator<Item = serde_json::Value>) -> Self {
        Self { rows: rows.into_iter().collect(), next: None }
    }
}
