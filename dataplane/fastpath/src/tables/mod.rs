//! The forwarding tables: address → group → adjacency → port and MAC address.
//!
//! They live in BPF array maps that this process has mapped, so the XDP program and the workers
//! read the same bytes. One writer changes them in place. Whatever does not fit reads as
//! `TableFull`, and goes through the kernel.

mod adjacencies;
mod groups;
pub(crate) mod layout;
pub(crate) mod lookup;
mod memory;
mod prefetch;
mod routes;
mod store;
#[cfg(test)]
mod tests;
mod trie;

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use ipnet::IpNet;
use routerd_ribmgr::FibUpdate;
use rustc_hash::FxHashMap;

use self::adjacencies::Adjacencies;
pub(crate) use self::adjacencies::{Neighbor, NeighborKey};
use self::groups::Groups;
use self::layout::{Family, LOCAL_ENDINGS, mac_word};
pub(crate) use self::memory::{Backing, Memory};
use self::routes::Routes;
use self::store::{Kind, Store};
use crate::status::TableStatus;

/// What readers need to know of a port.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PortEntry {
    pub ifindex: u32,
    pub mac: [u8; 6],
    pub flags: u32,
    /// By family.
    pub mtu: [u32; 2],
    /// Whether next hops may leave by it.
    pub sends: bool,
}

/// The writer.
pub(crate) struct Tables {
    store: Store,
    routes: Routes,
    groups: Groups,
    adjacencies: Adjacencies,
}

impl Tables {
    pub fn new(memory: Memory, backing: Backing) -> Tables {
        Tables::with_store(Store::new(Arc::new(memory), backing, Store::POOL_CAPACITY))
    }

    fn with_store(store: Store) -> Tables {
        let fixed = store.memory.fixed();
        Groups::write_reserved(fixed);
        fixed.seed.store(RandomState::new().hash_one(()) as u32, Relaxed);
        let (routes, groups, adjacencies) = Default::default();
        Tables { store, routes, groups, adjacencies }
    }

    pub fn memory(&self) -> &Arc<Memory> {
        &self.store.memory
    }

    pub fn apply(&mut self, updates: &[FibUpdate]) {
        let Tables { store, routes, groups, adjacencies } = self;
        for update in updates {
            match update {
                FibUpdate::Reset => {
                    store.memory.fixed().complete.store(0, Release);
                    store.wait_for_readers();
                    routes.clear(store);
                    groups.clear(store, adjacencies);
                }
                FibUpdate::Group { id, forwarding: Some(forwarding) } => {
                    groups.set(store, adjacencies, *id, forwarding);
                }
                FibUpdate::Group { id, forwarding: None } => groups.remove(store, adjacencies, *id),
                FibUpdate::Route { prefix, group } => {
                    routes.set(store, prefix.trunc(), group.map(|id| groups.leaf(id)));
                }
                FibUpdate::Complete => store.memory.fixed().complete.store(1, Release),
            }
            if matches!(update, FibUpdate::Reset | FibUpdate::Group { .. }) {
                store.memory.next_generation();
            }
        }
        routes.recover(store);
    }

    /// Replaces the prefixes that the kernel delivers to the router itself.
    pub fn set_local(&mut self, local: &BTreeSet<IpNet>) {
        self.routes.set_local(&mut self.store, local);
        let mut endings = [0; LOCAL_ENDINGS];
        // Loopback sources are refused before any lookup.
        for prefix in local.iter().filter(|prefix| !prefix.addr().is_loopback()) {
            if let IpNet::V4(prefix) = prefix {
                let ending = |address: Ipv4Addr| address.to_bits() as usize % LOCAL_ENDINGS;
                endings[ending(prefix.network())..=ending(prefix.broadcast())].fill(1);
            }
        }
        for (place, ours) in self.store.memory.fixed().local_endings.iter().zip(endings) {
            place.store(ours, Relaxed);
        }
    }

    pub fn set_neighbor(&mut self, key: NeighborKey, neighbor: Option<Neighbor>) {
        self.adjacencies.set_neighbor(&mut self.store, key, neighbor);
        self.store.memory.next_generation();
    }

    pub fn replace_neighbors(&mut self, neighbors: FxHashMap<NeighborKey, Neighbor>) {
        let known = self.adjacencies.neighbor_keys();
        for gone in known.filter(|key| !neighbors.contains_key(key)).collect::<Vec<_>>() {
            self.set_neighbor(gone, None);
        }
        neighbors.into_iter().for_each(|(key, neighbor)| self.set_neighbor(key, Some(neighbor)));
    }

    /// The neighbours that packets have needed since the last call, and the kernel is not probing.
    pub fn take_unconfirmed(&self) -> Vec<NeighborKey> {
        self.adjacencies.take_unconfirmed(self.store.memory.fixed())
    }

    /// Replaces the ports, which are given by slot.
    pub fn set_ports(&mut self, ports: &FxHashMap<u8, PortEntry>) {
        for (slot, place) in (0..=u8::MAX).zip(&self.store.memory.fixed().ports) {
            let port = ports.get(&slot).copied().unwrap_or_default();
            place.mac.store(mac_word(port.mac), Relaxed);
            place.mtu.iter().zip(port.mtu).for_each(|(place, mtu)| place.store(mtu, Relaxed));
            place.flags.store(port.flags, Release);
            place.ifindex.store(port.ifindex, Release);
        }
        let egress = ports.iter().filter(|(_, port)| port.sends);
        let egress = egress.map(|(&slot, port)| (port.ifindex, slot)).collect();
        self.adjacencies.set_egress(&mut self.store, egress);
        self.store.memory.next_generation();
    }

    pub fn status(&self) -> TableStatus {
        // The fuller of a family's two pools is the one that limits it.
        let blocks = |family: Family| {
            let [even, odd] =
                [0, 1].map(|byte| self.store.usage(Kind::Block { pool: family.pool(byte) }));
            if even.used >= odd.used { even } else { odd }
        };
        TableStatus {
            complete: self.store.memory.fixed().complete.load(Relaxed) != 0,
            overflow: self.routes.overflowed() || self.groups.overflowed(),
            ipv4_routes: self.routes.count(Family::Ipv4),
            ipv6_routes: self.routes.count(Family::Ipv6),
            ipv4_blocks: blocks(Family::Ipv4),
            ipv6_blocks: blocks(Family::Ipv6),
            groups: self.store.usage(Kind::Group),
            neighbors: self.store.usage(Kind::Adjacency),
        }
    }
}
