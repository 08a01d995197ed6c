//! The tables and the workers' pipeline without a kernel, for measuring them.

use std::io;
use std::net::IpAddr;

use routerd_ribmgr::FibUpdate;

use crate::status::TableStatus;
use crate::tables::lookup::{find_ipv4_groups, find_ipv6_groups};
use crate::tables::{Backing, Memory, Neighbor, PortEntry, Tables};
use crate::workers::pipeline::Pipeline;

/// A router whose interfaces have the indexes 1 to 255, which are also their port numbers.
pub struct InMemory {
    tables: Tables,
    pipeline: Pipeline,
}

impl InMemory {
    pub fn new() -> io::Result<InMemory> {
        let mut tables = Tables::new(Memory::private()?, Backing::default());
        let port = |slot: u8| {
            let mac = [2, 0, 0, 0, 0, slot];
            (slot, PortEntry { ifindex: slot.into(), mac, flags: 0, mtu: [1500; 2], sends: true })
        };
        tables.set_ports(&(1..=u8::MAX).map(port).collect());
        Ok(InMemory { pipeline: Pipeline::new(tables.memory().clone()), tables })
    }

    pub fn apply(&mut self, updates: &[FibUpdate]) {
        self.tables.apply(updates);
    }

    pub fn add_neighbor(&mut self, ifindex: u32, address: IpAddr, mac: [u8; 6]) {
        self.tables.set_neighbor((ifindex, address), Some(Neighbor { mac, stale: false }));
    }

    /// Numbers each address's group. An address is its bytes read little-endian.
    pub fn find_ipv4_groups(&self, addresses: &[u32], groups: &mut [u16]) {
        find_ipv4_groups(self.tables.memory(), addresses, groups);
    }

    /// The same for IPv6.
    pub fn find_ipv6_groups(&self, addresses: &[u128], groups: &mut [u16]) {
        find_ipv6_groups(self.tables.memory(), addresses, groups);
    }

    /// Rewrites up to [`crate::BATCH`] frames for their next hops, and gives each one's port if it
    /// has one. `ports` must be as long as `frames`.
    pub fn route(&mut self, frames: &mut [&mut [u8]], ports: &mut [Option<u8>]) {
        self.pipeline.route(frames, ports);
    }

    pub fn status(&self) -> TableStatus {
        self.tables.status()
    }
}

#[cfg(test)]
mod tests {
    use routerd_ribmgr::{Forwarding, GroupId, Hop};

    use super::*;

    /// The port and the last byte of the MAC address that a packet of this length leaves with.
    fn departure(router: &mut InMemory, length: u16) -> Option<(u8, u8)> {
        let mut frame = [0; 60];
        frame[12..18].copy_from_slice([[8, 0], [0x45, 0], length.to_be_bytes()].as_flattened());
        frame[22] = 64;
        let mut port = [None];
        router.route(&mut [&mut frame], &mut port);
        Some((port[0]?, frame[5]))
    }

    #[test]
    fn the_pipeline_follows_each_change_of_a_next_hop_at_once() {
        let (mut router, gateway) = (InMemory::new().unwrap(), IpAddr::from([192, 0, 2, 1]));
        let by_port = |ifindex| FibUpdate::Group {
            id: GroupId(1),
            forwarding: Some(Forwarding::Hops([Hop { ifindex, gateway: Some(gateway) }].into())),
        };
        let route =
            FibUpdate::Route { prefix: "0.0.0.0/0".parse().unwrap(), group: Some(GroupId(1)) };
        router.apply(&[by_port(1), route]);
        assert_eq!(departure(&mut router, 46), None);
        for mac in [7, 8] {
            router.add_neighbor(1, gateway, [mac; 6]);
            let departures = [46, 1501, 1500].map(|length| departure(&mut router, length));
            assert_eq!(departures, [Some((1, mac)), None, Some((1, mac))]);
        }
        router.apply(&[by_port(2)]);
        assert_eq!(departure(&mut router, 46), None);
    }
}
