//! Reads the tables, as `bpf/lookup.h` does. Addresses are in the form of [`super::layout::words`].
//!
//! The trie is larger than the cache, so lookups are arranged for their misses to overlap. Vector
//! gathers are no help with that: they wait for the same misses, and were slower.

use std::hint::{cold_path, select_unpredictable};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::Memory;
use super::layout::{Family, Fixed, HOST_BUCKETS, Link, MAX_ADJACENCIES, MAX_GROUPS, MAX_HOPS};
use super::prefetch::prefetch;
use crate::verdict::Verdict;

/// The most packets that are handled together.
pub const BATCH: usize = 64;
/// How many IPv4 lookups are under way at once: about as many misses as a core can have.
const LOOKAHEAD: usize = 12;

fn is_block(entry: u16) -> bool {
    usize::from(entry) >= MAX_GROUPS
}

#[inline]
fn root(memory: &Memory, family: Family, address: u16) -> u16 {
    memory.fixed().roots[family as usize][usize::from(address.swap_bytes())].load(Acquire)
}

#[inline]
fn child(memory: &Memory, pool: usize, block: u16, byte: u8) -> u16 {
    memory.pools()[pool][usize::from(block)][usize::from(byte)].load(Acquire)
}

/// Each group's own number, for a lookup that the root has settled to read in place of a block.
static SETTLED: [AtomicU16; MAX_GROUPS] = {
    let mut numbers = [const { AtomicU16::new(0) }; MAX_GROUPS];
    let mut group = 0;
    while group < MAX_GROUPS {
        numbers[group] = AtomicU16::new(group as u16);
        group += 1;
    }
    numbers
};

/// An IPv4 lookup whose one likely cache miss is under way, so that other work can hide it.
#[derive(Clone, Copy)]
pub(crate) struct Ipv4Lookup<'a>(&'a AtomicU16);

impl<'a> Ipv4Lookup<'a> {
    #[inline]
    pub fn begin(memory: &'a Memory, address: u32) -> Self {
        let entry = root(memory, Family::Ipv4, address as u16);
        let block = &memory.pools()[Family::Ipv4.pool(2)][usize::from(entry)];
        let below = &block[usize::from((address >> 16) as u8)];
        let next =
            select_unpredictable(is_block(entry), below, &SETTLED[usize::from(entry) % MAX_GROUPS]);
        prefetch(next);
        Ipv4Lookup(next)
    }

    /// The group of the address's longest prefix.
    #[inline]
    pub fn finish(self, memory: &Memory, address: u32) -> u16 {
        match self.0.load(Acquire) {
            entry if is_block(entry) => {
                cold_path();
                child(memory, Family::Ipv4.pool(3), entry, (address >> 24) as u8)
            }
            group => group,
        }
    }
}

/// The group of each address's longest prefix.
#[inline]
pub(crate) fn find_ipv4_groups(memory: &Memory, addresses: &[u32], groups: &mut [u16]) {
    for (addresses, groups) in addresses.chunks(LOOKAHEAD).zip(groups.chunks_mut(LOOKAHEAD)) {
        let mut lookups = [Ipv4Lookup(&SETTLED[0]); LOOKAHEAD];
        for (lookup, &address) in lookups.iter_mut().zip(addresses) {
            *lookup = Ipv4Lookup::begin(memory, address);
        }
        for ((lookup, &address), group) in lookups.iter().zip(addresses).zip(groups) {
            *group = lookup.finish(memory, address);
        }
    }
}

/// The same for IPv6, level by level over a batch, with no branch that waits for a load.
pub(crate) fn find_ipv6_groups(memory: &Memory, addresses: &[u128], groups: &mut [u16]) {
    for (addresses, groups) in addresses.chunks(BATCH).zip(groups.chunks_mut(BATCH)) {
        let mut pending = [0u8; BATCH];
        let mut count = 0;
        for (index, (&address, group)) in addresses.iter().zip(&mut *groups).enumerate() {
            *group = root(memory, Family::Ipv6, address as u16);
            pending[count % BATCH] = index as u8;
            count += usize::from(is_block(*group));
        }
        for byte in 2..16 {
            let pool = Family::Ipv6.pool(byte);
            for &index in &pending[..count] {
                let index = usize::from(index);
                groups[index] =
                    child(memory, pool, groups[index], addresses[index].to_le_bytes()[byte]);
            }
            for position in 0..std::mem::take(&mut count) {
                let index = pending[position];
                pending[count % BATCH] = index;
                count += usize::from(is_block(groups[usize::from(index)]));
            }
            if count == 0 {
                break;
            }
        }
    }
}

/// Where a group's packets go, if that is one resolved neighbour.
pub(crate) fn only_link(fixed: &Fixed, group: u16) -> Option<Link> {
    let group = &fixed.groups[usize::from(group) % MAX_GROUPS];
    let count = group.count.load(Acquire);
    let adjacency = &fixed.adjacencies[usize::from(group.hops[0].load(Acquire)) % MAX_ADJACENCIES];
    Some(Link(adjacency.link.load(Acquire))).filter(|link| count == 1 && link.is(Verdict::Forward))
}

/// Where a packet of a group goes. The hash is asked for only if there is a choice.
#[inline]
pub(crate) fn find_link(
    fixed: &Fixed,
    group: u16,
    destination: u128,
    flow: impl FnOnce() -> Flow,
) -> Link {
    let group = &fixed.groups[usize::from(group) % MAX_GROUPS];
    let mut hop = &group.hops[0];
    if let count @ 2.. = group.count.load(Acquire) {
        hop = &group.hops[flow().choose(fixed.seed.load(Relaxed), count) % MAX_HOPS];
    }
    let adjacency = &fixed.adjacencies[usize::from(hop.load(Acquire)) % MAX_ADJACENCIES];
    let link = Link(adjacency.link.load(Acquire));
    if link.is(Verdict::OnLink) {
        find_host(fixed, adjacency.ifindex.load(Relaxed), destination)
    } else {
        link
    }
}

fn find_host(fixed: &Fixed, ifindex: u32, address: u128) -> Link {
    let halves = [address as u64, (address >> 64) as u64];
    fixed.hosts[host_bucket(ifindex, address)]
        .iter()
        .map(|way| &fixed.adjacencies[usize::from(way.load(Acquire)) % MAX_ADJACENCIES])
        .find(|host| {
            host.address.each_ref().map(|half| half.load(Relaxed)) == halves
                && host.ifindex.load(Relaxed) == ifindex
        })
        .map_or(Verdict::Unresolved.into(), |host| Link(host.link.load(Acquire)))
}

pub(super) fn host_bucket(ifindex: u32, address: u128) -> usize {
    (mix_address(ifindex.into(), address) >> 32) as usize % HOST_BUCKETS
}

/// What keeps packets on one path of several.
pub(crate) struct Flow {
    pub source: u128,
    pub destination: u128,
    pub protocol: u8,
    /// The bytes of both, read little-endian; zero but for TCP and UDP.
    pub ports: u32,
}

impl Flow {
    /// One of `count` paths.
    fn choose(&self, seed: u32, count: u16) -> usize {
        let state = mix_address(mix_address(seed.into(), self.source), self.destination);
        let hash = mix(state, u64::from(self.protocol) << 32 | u64::from(self.ports)) >> 32;
        ((hash * u64::from(count)) >> 32) as usize
    }
}

fn mix_address(state: u64, address: u128) -> u64 {
    mix(mix(state, address as u64), (address >> 64) as u64)
}

fn mix(state: u64, word: u64) -> u64 {
    let product = (state ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}
