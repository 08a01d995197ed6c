//! Header space: functions from packets to numbers, as reduced and ordered decision diagrams.
//!
//! Equal functions are the same [`Map`], however they were put together. The crates for such
//! diagrams either have only two leaves, or bring a parallel runtime with them.

use std::ops::RangeInclusive;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{Field, Key, Match};

/// The order in which fields are tested, each from its highest bit. A field that shares its place
/// in a key with one of these is tested as the end of that one.
const ORDER: [Field; 13] = {
    use Field::*;
    [
        InPort, Metadata, VlanVid, VlanPcp, EthType, Ipv6Dst, Ipv6Src, IpProto, TcpSrc, TcpDst,
        IpDscp, EthDst, EthSrc,
    ]
};
const LEAF: u32 = 1 << 31;
/// What a leaf tests: a bit after all others.
const NO_BIT: u16 = u16::MAX;

/// A function from packets to numbers below 2³¹, in the [`Space`] that made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Map(u32);

impl Map {
    /// The sets, as functions to zero and one, of no packet and of all.
    pub const NONE: Self = Self::constant(0);
    pub const ALL: Self = Self::constant(1);

    pub const fn constant(value: u32) -> Self {
        Self(value | LEAF)
    }

    /// Its value, if that is the same for every packet.
    pub fn value(self) -> Option<u32> {
        (self.0 & LEAF != 0).then_some(self.0 & !LEAF)
    }
}

/// A [`Space`] has outgrown its limit, and the maps made since mean nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooComplex;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Node {
    bit: u16,
    /// For a zero, and for a one.
    next: [Map; 2],
}

#[derive(Clone)]
pub struct Space {
    nodes: Vec<Node>,
    known: FxHashMap<Node, Map>,
    /// How many more steps of work it may do.
    budget: usize,
}

/// The numbers of a field's bits, from its highest.
fn bits_of(field: Field) -> std::ops::Range<u16> {
    let shared = ORDER.iter().position(|other| other.place() == field.place()).unwrap_or(0);
    let end: u32 = ORDER[..=shared].iter().map(|other| other.bits()).sum();
    (end - field.bits()) as u16..end as u16
}

/// The field that a bit is in, and the bit's worth there.
fn locate(bit: u16) -> (Field, u128) {
    let mut rest = u32::from(bit);
    for field in ORDER {
        match rest.checked_sub(field.bits()) {
            Some(beyond) => rest = beyond,
            None => return (field, 1 << (field.bits() - 1 - rest)),
        }
    }
    (Field::InPort, 0)
}

impl Space {
    /// Its work, and so its memory, is limited to about so many steps.
    pub fn new(budget: usize) -> Self {
        Self { nodes: Vec::new(), known: FxHashMap::default(), budget }
    }

    /// Call this before relying on any map.
    pub fn check(&self) -> Result<(), TooComplex> {
        if self.budget > 0 { Ok(()) } else { Err(TooComplex) }
    }

    fn spend(&mut self) -> bool {
        self.budget = self.budget.saturating_sub(1);
        self.budget > 0
    }

    fn node(&mut self, bit: u16, next: [Map; 2]) -> Map {
        if next[0] == next[1] || !self.spend() {
            return next[0];
        }
        *self.known.entry(Node { bit, next }).or_insert_with_key(|node| {
            self.nodes.push(*node);
            Map(self.nodes.len() as u32 - 1)
        })
    }

    fn first_bit(&self, map: Map) -> u16 {
        self.nodes.get(map.0 as usize).map_or(NO_BIT, |node| node.bit)
    }

    /// What is left of a map for each value of a bit, before which it tests none.
    fn branches(&self, map: Map, bit: u16) -> [Map; 2] {
        self.nodes
            .get(map.0 as usize)
            .filter(|node| node.bit == bit)
            .map_or([map; 2], |node| node.next)
    }

    /// `inside` for the packets that a match takes, and zero for the others.
    pub fn of_match(&mut self, matches: &Match, inside: u32) -> Map {
        let mut map = Map::constant(inside);
        for field in ORDER.into_iter().rev() {
            let (mask, value) = (matches.mask().get(field), matches.value().get(field));
            for (place, bit) in
                bits_of(field).rev().enumerate().filter(|(place, _)| mask >> place & 1 == 1)
            {
                let mut next = [Map::NONE; 2];
                next[(value >> place & 1) as usize] = map;
                map = self.node(bit, next);
            }
        }
        map
    }

    /// Each of the `ranges` of a field leads on to its map, which tests only later fields, and all
    /// other values lead to `rest`. The ranges are in order and apart.
    pub fn of_ranges(
        &mut self,
        field: Field,
        ranges: &[(RangeInclusive<u128>, Map)],
        rest: Map,
    ) -> Map {
        self.divide(bits_of(field).start, 0..=field.ones(), ranges, rest)
    }

    fn divide(
        &mut self,
        bit: u16,
        block: RangeInclusive<u128>,
        ranges: &[(RangeInclusive<u128>, Map)],
        rest: Map,
    ) -> Map {
        let (first, last) = block.into_inner();
        let ranges = &ranges[ranges.partition_point(|(range, _)| *range.end() < first)..];
        match &ranges[..ranges.partition_point(|(range, _)| *range.start() <= last)] {
            [] => rest,
            [(range, map), ..] if range.contains(&first) && range.contains(&last) => *map,
            ranges => {
                let middle = first.midpoint(last);
                let next = [first..=middle, middle + 1..=last]
                    .map(|half| self.divide(bit + 1, half, ranges, rest));
                self.node(bit, next)
            }
        }
    }

    /// The inverse of [`Self::of_ranges`], for a map that tests no earlier field: all of the field's
    /// values, in as few ranges as there can be.
    pub fn ranges(&mut self, map: Map, field: Field) -> Vec<(RangeInclusive<u128>, Map)> {
        let (bits, mut ranges) = (bits_of(field), Vec::<(RangeInclusive<u128>, Map)>::new());
        let mut open = vec![(map, bits.start, 0, field.ones())];
        while let Some((map, bit, first, last)) = open.pop().filter(|_| self.spend()) {
            if bit < bits.end && self.first_bit(map) < bits.end {
                let ([low, high], middle) = (self.branches(map, bit), u128::midpoint(first, last));
                open.extend([(high, bit + 1, middle + 1, last), (low, bit + 1, first, middle)]);
            } else if let Some((range, _)) = ranges.last_mut().filter(|(_, other)| *other == map) {
                *range = *range.start()..=last;
            } else {
                ranges.push((first..=last, map));
            }
        }
        ranges
    }

    /// The map that gives each packet `join` of its values in two others.
    pub fn combine(&mut self, one: Map, other: Map, mut join: impl FnMut(u32, u32) -> u32) -> Map {
        let mut leaves =
            |one: Map, other: Map| Some(Map::constant(join(one.value()?, other.value()?)));
        self.apply([one, other], &mut leaves, &mut FxHashMap::default())
    }

    /// `map` inside a set, and zero outside it.
    pub fn within(&mut self, set: Map, map: Map) -> Map {
        let mut settle = |set: Map, map: Map| match (set.value(), map) {
            (Some(0), _) | (_, Map::NONE) => Some(Map::NONE),
            (inside, _) => inside.map(|_| map),
        };
        self.apply([set, map], &mut settle, &mut FxHashMap::default())
    }

    /// For each packet, the first value of the maps that is not zero.
    pub fn first_of(&mut self, maps: &[Map]) -> Map {
        let (before, after) = match maps {
            [] => return Map::NONE,
            [only] => return *only,
            _ => maps.split_at(maps.len() / 2),
        };
        let halves = [self.first_of(before), self.first_of(after)];
        let mut settle = |one: Map, other: Map| match (one, other) {
            (Map::NONE, _) => Some(other),
            _ => (one.value().is_some() || other == Map::NONE).then_some(one),
        };
        self.apply(halves, &mut settle, &mut FxHashMap::default())
    }

    fn apply(
        &mut self,
        maps @ [one, other]: [Map; 2],
        settle: &mut impl FnMut(Map, Map) -> Option<Map>,
        done: &mut FxHashMap<[Map; 2], Map>,
    ) -> Map {
        if let Some(map) = done.get(&maps).copied().or_else(|| settle(one, other)) {
            return map;
        } else if !self.spend() {
            return Map::NONE;
        }
        let bit = self.first_bit(one).min(self.first_bit(other));
        let (one, other) = (self.branches(one, bit), self.branches(other, bit));
        let next = [0, 1].map(|side| self.apply([one[side], other[side]], settle, done));
        let map = self.node(bit, next);
        done.insert(maps, map);
        map
    }

    pub fn value_for(&self, mut map: Map, packet: &Key) -> u32 {
        while let Some(Node { bit, next }) = self.nodes.get(map.0 as usize) {
            let (field, worth) = locate(*bit);
            map = next[usize::from(packet.get(field) & worth != 0)];
        }
        map.0 & !LEAF
    }

    /// Each value that a map has, with the lowest packet that gets it.
    pub fn examples(&self, map: Map) -> Vec<(u32, Key)> {
        let (mut examples, mut seen, mut open) =
            (Vec::new(), FxHashSet::default(), vec![(map, Key::default())]);
        while let Some((map, packet)) = open.pop() {
            match self.nodes.get(map.0 as usize) {
                _ if !seen.insert(map) => {}
                None => examples.push((map.0 & !LEAF, packet)),
                Some(&Node { bit, next: [low, high] }) => {
                    let ((field, worth), mut with_bit) = (locate(bit), packet);
                    with_bit.set(field, packet.get(field) | worth);
                    open.extend([(high, with_bit), (low, packet)]);
                }
            }
        }
        examples
    }
}
