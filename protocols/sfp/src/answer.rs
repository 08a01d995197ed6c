//! What a domain does with packets, with all trace of how gone.
//!
//! It is a pipeline in which each table cuts one header into ranges, in a fixed order of headers, and
//! no two tables are the same. There is only one such pipeline for a given behaviour.

use std::collections::BTreeMap;

use routerd_config::sfp::{Header, Packet, Ranges, Region};
use routerd_flows::space::TooComplex;

use crate::work::Work;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    /// Also for whatever was not asked about.
    Drop,
    /// Through these domains in turn.
    Transmit(Vec<String>),
    /// The peer may not ask this.
    Withheld,
    /// Only in a difference.
    Unchanged,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub(crate) labels: Vec<Label>,
    /// A packet starts at the last one. With none, all have the first label.
    pub(crate) tables: Vec<Table>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Table {
    pub header: Header,
    /// Where each range starts, from zero up. A table leads only to earlier ones, of later headers.
    pub cuts: Vec<(u128, Next)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Next {
    Label(u32),
    Table(u32),
}

impl Default for Answer {
    fn default() -> Self {
        Self { labels: vec![Label::Drop], tables: Vec::new() }
    }
}

impl Table {
    pub fn ranges(&self) -> impl Iterator<Item = ((u128, u128), Next)> {
        let ends = self.cuts.iter().skip(1).map(|(first, _)| first - 1).chain([self.header.max()]);
        self.cuts.iter().zip(ends).map(|(&(first, next), last)| ((first, last), next))
    }

    /// All the ranges that lead to each place, by their first.
    pub fn branches(&self) -> Vec<(Ranges, Next)> {
        let mut by_next = BTreeMap::<Next, Vec<_>>::new();
        self.ranges().for_each(|(range, next)| by_next.entry(next).or_default().push(range));
        let mut branches = Vec::from_iter(
            by_next.into_iter().map(|(next, ranges)| (Ranges::from_iter(ranges), next)),
        );
        branches.sort_unstable();
        branches
    }
}

impl Answer {
    pub(crate) const MAX_SIZE: usize = 500_000;

    /// In ranges, labels and the domains in those.
    pub fn size(&self) -> usize {
        let labels = self
            .labels
            .iter()
            .map(|label| if let Label::Transmit(path) = label { 1 + 4 * path.len() } else { 1 });
        labels.chain(self.tables.iter().map(|table| table.cuts.len())).sum()
    }

    pub(crate) fn root(&self) -> Next {
        self.tables.len().checked_sub(1).map_or(Next::Label(0), |last| Next::Table(last as u32))
    }

    pub fn label_for(&self, packet: &Packet) -> &Label {
        let mut next = self.root();
        loop {
            let Table { header, cuts } = match next {
                Next::Label(label) => return &self.labels[label as usize],
                Next::Table(table) => &self.tables[table as usize],
            };
            next =
                cuts[cuts.partition_point(|(first, _)| *first <= packet.0[*header as usize]) - 1].1;
        }
    }

    /// What turns this answer into `new`. It says nothing of the packets on which they agree.
    pub fn difference(&self, new: &Self) -> Result<Self, TooComplex> {
        self.joined(
            new,
            &Region::default(),
            |old, new, unchanged| if old == new { unchanged } else { new },
        )
    }

    /// What the difference says beyond the question is ignored, or a peer could draw any traffic.
    pub fn patched(&self, difference: &Self, question: &Region) -> Result<Self, TooComplex> {
        self.joined(
            difference,
            question,
            |old, new, unchanged| if new == unchanged { old } else { new },
        )
    }

    fn joined(
        &self,
        other: &Self,
        bounds: &Region,
        join: impl Fn(u32, u32, u32) -> u32,
    ) -> Result<Self, TooComplex> {
        let mut work = Work::new();
        let ([one, other], unchanged) = (
            [self, other].map(|it| work.load(it, Label::clone)),
            work.labels.number(Label::Unchanged),
        );
        let map = work.space.combine(one, other, |one, other| join(one, other, unchanged));
        let bounds = work.region(bounds, 1);
        let map = work.space.within(bounds, map);
        work.save(map)
    }
}
