//! The functional model of route selection and redistribution, without I/O.
//!
//! It follows §5.3 of "Instability Free Routing: Beyond One Protocol Instance" by Le, Xie and
//! Zhang. Routes flow one way round a loop that cannot close:
//!
//! ```text
//! neighbours ─▶ RibIn / Eib ─Offer─▶ Rib ─▶ FIB
//!                                     └─Export─▶ RibOut ─▶ neighbours
//! ```
//!
//! An [`Export`] lacks what an [`Offer`] is made of.

mod claims;
mod counters;
mod eib;
mod fib;
mod interface;
mod manager;
mod offer;
mod protocol;
mod queue;
mod rib_in;
mod rib_out;
mod stream;
mod time;

pub use claims::{Claim, ClaimBatch, Mark};
pub use counters::InterfaceCounters;
pub use eib::{Database, Eib, Origin};
pub use fib::{FibUpdate, Forwarding, GroupId, Hop, MAX_HOPS};
pub use interface::{Address, Interface, Interfaces};
pub use manager::{ActiveRoute, Change, LARGE_GROUP, Resolution, Rib, RouteView, Status};
pub use offer::{NextHop, NextHops, Offer, OfferBatch, Reach};
pub use protocol::{Endpoint, Event, Packet, Page, Protocol, Start, Topic, Transmit, Transport};
pub use queue::PrefixQueue;
pub use rib_in::RibIn;
pub use rib_out::{Export, RibOut, RibOutUpdate};
pub use stream::{StreamCommand, StreamEvent, StreamId};
pub use time::Time;

/// A compact table of both families, ordered by prefix.
pub type PrefixMap<T> = prefix_trie::joint::JointPrefixMap<ipnet::IpNet, T>;

/// The entries of a table that sort after `prefix`; all of them if there is none.
pub fn entries_after<T>(
    table: &PrefixMap<T>,
    prefix: Option<ipnet::IpNet>,
) -> impl Iterator<Item = (ipnet::IpNet, &T)> {
    match prefix {
        Some(prefix) => table.iter_from(&prefix, false),
        None => table.iter(),
    }
}
