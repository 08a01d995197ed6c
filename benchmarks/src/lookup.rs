//! Longest-prefix match on random covered addresses, beside a tree bitmap.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use routerd_fastpath::{BATCH, InMemory};
use routerd_ribmgr::{FibUpdate, Forwarding, GroupId, Hop};
use treebitmap::IpLookupTable;

use crate::Settings;
use crate::prefixes::{Prefixes, covered_addresses};
use crate::report::{Bound, Comparison, millions_a_second};

/// Enough that the entries that they touch do not fit a cache.
pub const ADDRESSES: usize = 1 << 20;
/// Neighbouring prefixes differ in group, which leaves the trie nothing to merge.
const GROUPS: usize = 64;

pub fn run(settings: &Settings, prefixes: &Prefixes) -> Result<Vec<Comparison>> {
    let mut ours = router(prefixes)?;
    let ahead = |comparison: Comparison, times| {
        comparison.with_target("routerd, batched", Some("tree bitmap"), Bound::AtLeast(times))
    };
    Ok(vec![
        ahead(compare::<Ipv4Addr>(settings, &ours, &prefixes.ipv4)?, 5.0),
        ahead(compare::<Ipv6Addr>(settings, &ours, &prefixes.ipv6)?, 2.0),
        changes(settings, &mut ours, &prefixes.ipv4)?,
    ])
}

/// A router that has both tables, with every next hop resolved.
pub fn router(prefixes: &Prefixes) -> Result<InMemory> {
    let mut router = InMemory::new()?;
    for number in 0..GROUPS as u8 {
        let (ifindex, gateway) = (u32::from(number % 8 + 1), IpAddr::from([192, 0, 2, number]));
        router.add_neighbor(ifindex, gateway, [2, 0, 0, 0, 1, number]);
        let forwarding = Some(Forwarding::Hops([Hop { ifindex, gateway: Some(gateway) }].into()));
        router.apply(&[FibUpdate::Group { id: GroupId(number.into()), forwarding }]);
    }
    for (prefix, group) in routes(&prefixes.ipv4).chain(routes(&prefixes.ipv6)) {
        router.apply(&[FibUpdate::Route { prefix, group: Some(group) }]);
    }
    ensure!(!router.status().overflow, "the tables do not fit: {:?}", router.status());
    Ok(router)
}

fn routes(prefixes: &[IpNet]) -> impl Iterator<Item = (IpNet, GroupId)> {
    prefixes.iter().copied().zip((0..GROUPS as u32).map(GroupId).cycle())
}

trait Address: treebitmap::address::Address {
    const FAMILY: &str;
    /// As the fast path reads it from a packet.
    type Word;

    fn of(address: IpAddr) -> Option<Self>;
    fn word(self) -> Self::Word;
    fn find(router: &InMemory, words: &[Self::Word], groups: &mut [u16]);
}

impl Address for Ipv4Addr {
    const FAMILY: &str = "IPv4";
    type Word = u32;

    fn of(address: IpAddr) -> Option<Self> {
        if let IpAddr::V4(address) = address { Some(address) } else { None }
    }

    fn word(self) -> u32 {
        u32::from_le_bytes(self.octets())
    }

    fn find(router: &InMemory, words: &[u32], groups: &mut [u16]) {
        router.find_ipv4_groups(words, groups);
    }
}

impl Address for Ipv6Addr {
    const FAMILY: &str = "IPv6";
    type Word = u128;

    fn of(address: IpAddr) -> Option<Self> {
        if let IpAddr::V6(address) = address { Some(address) } else { None }
    }

    fn word(self) -> u128 {
        u128::from_le_bytes(self.octets())
    }

    fn find(router: &InMemory, words: &[u128], groups: &mut [u16]) {
        router.find_ipv6_groups(words, groups);
    }
}

fn compare<A: Address>(
    settings: &Settings,
    ours: &InMemory,
    prefixes: &[IpNet],
) -> Result<Comparison> {
    let mut peer = IpLookupTable::new();
    for (prefix, group) in routes(prefixes) {
        if let Some(address) = A::of(prefix.addr()) {
            peer.insert(address, prefix.prefix_len().into(), group);
        }
    }
    let theirs = |address| peer.longest_match(address).map(|(_, _, group)| *group);
    let addresses: Vec<_> = covered_addresses(prefixes).take(ADDRESSES).filter_map(A::of).collect();
    let words: Vec<_> = addresses.iter().copied().map(A::word).collect();

    let mut found = vec![0; words.len()];
    A::find(ours, &words, &mut found);
    let mut names = BTreeMap::new();
    for (&address, number) in addresses.iter().zip(found) {
        let group = theirs(address);
        ensure!(*names.entry(number).or_insert(group) == group, "the two tables disagree");
    }

    let in_batches = |size| {
        Ok(millions_a_second(settings.duration, || {
            let mut groups = [0; BATCH];
            for batch in words.chunks(size) {
                A::find(ours, batch, black_box(&mut groups[..batch.len()]));
            }
            words.len()
        }))
    };
    let mut tree_bitmap = || {
        Ok(millions_a_second(settings.duration, || {
            addresses.iter().for_each(|&address| _ = black_box(theirs(address)));
            addresses.len()
        }))
    };
    Comparison::measure(
        &format!("{} lookups of random covered addresses", A::FAMILY),
        "M/s",
        settings.rounds,
        &mut [
            ("tree bitmap", &mut tree_bitmap),
            ("routerd, singly", &mut || in_batches(1)),
            ("routerd, batched", &mut || in_batches(BATCH)),
        ],
    )
}

fn changes(settings: &Settings, ours: &mut InMemory, prefixes: &[IpNet]) -> Result<Comparison> {
    let routes: Vec<_> = routes(prefixes).collect();
    // A prime stride visits the table out of order.
    let mut scattered = (0..).step_by(7919).map(|index| routes[index % routes.len()]);
    let mut sample = || {
        Ok(millions_a_second(settings.duration, || {
            let changed = scattered.by_ref().take(1000).map(|(prefix, group)| {
                ours.apply(&[None, Some(group)].map(|group| FibUpdate::Route { prefix, group }));
                2
            });
            changed.sum()
        }))
    };
    let title = "IPv4 routes removed or added, one at a time";
    Comparison::measure(title, "M/s", settings.rounds, &mut [("routerd", &mut sample)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_internet_tables_fit_twice_over() {
        let Some(folder) = routerd_lab::testing::shared_data("tables") else { return };
        let status = router(&Prefixes::load(&folder).unwrap()).unwrap().status();
        assert_eq!((status.ipv4_routes, status.ipv6_routes), (901_899, 160_147));
        for blocks in [status.ipv4_blocks, status.ipv6_blocks] {
            assert!(2 * blocks.used < blocks.capacity, "{blocks:?}");
        }
    }
}
