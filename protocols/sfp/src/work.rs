//! One piece of work on sets of packets, within a budget.

use std::collections::BTreeMap;

use routerd_config::Family;
use routerd_config::sfp::{Header, Ranges, Region};
use routerd_flows::Field;
use routerd_flows::space::{Map, Space, TooComplex};
use rustc_hash::FxHashMap;

use crate::answer::{Answer, Label, Next, Table};

/// In steps: a second or two, and a few hundred megabytes at worst.
const BUDGET: usize = 12_000_000;
const FIELDS: [Field; 6] =
    [Field::Ipv6Dst, Field::Ipv6Src, Field::IpProto, Field::TcpSrc, Field::TcpDst, Field::IpDscp];

/// A map to labels gives their numbers here, and zero is [`Label::Drop`].
pub struct Work {
    pub space: Space,
    pub labels: Labels,
}

pub struct Labels {
    all: Vec<Label>,
    numbers: BTreeMap<Label, u32>,
}

impl Labels {
    pub fn number(&mut self, label: Label) -> u32 {
        *self.numbers.entry(label).or_insert_with_key(|label| {
            self.all.push(label.clone());
            self.all.len() as u32 - 1
        })
    }

    pub fn get(&self, number: u32) -> &Label {
        self.all.get(number as usize).unwrap_or(&Label::Drop)
    }
}

impl Work {
    pub fn new() -> Self {
        let mut labels = Labels { all: Vec::new(), numbers: BTreeMap::new() };
        labels.number(Label::Drop);
        Self { space: Space::new(BUDGET), labels }
    }

    /// `inside` for a region's packets, and zero for others.
    pub fn region(&mut self, region: &Region, inside: u32) -> Map {
        self.limited(region.limits(), Map::constant(inside))
    }

    /// A map that tests only later headers, within some limits, and zero outside them.
    pub fn limited<'a>(
        &mut self,
        limits: impl DoubleEndedIterator<Item = (Header, &'a Ranges)>,
        inside: Map,
    ) -> Map {
        limits.rev().fold(inside, |map, (header, ranges)| {
            self.of_ranges(header, ranges.parts().iter().map(|&range| (range, map)))
        })
    }

    /// The ranges are in order and apart, and all else gets zero.
    pub fn of_ranges(
        &mut self,
        header: Header,
        ranges: impl Iterator<Item = ((u128, u128), Map)>,
    ) -> Map {
        let ranges = Vec::from_iter(ranges.map(|((first, last), map)| (first..=last, map)));
        self.space.of_ranges(FIELDS[header as usize], &ranges, Map::NONE)
    }

    pub fn ranges(&mut self, map: Map, header: Header) -> Vec<((u128, u128), Map)> {
        let ranges = self.space.ranges(map, FIELDS[header as usize]).into_iter();
        ranges.map(|(range, map)| (range.into_inner(), map)).collect()
    }

    /// Those whose two addresses are of one family.
    pub fn real_packets(&mut self) -> Map {
        let maps = [Family::Ipv4, Family::Ipv6].map(Ranges::of_family).map(|own| {
            let region =
                Region::default().with(Header::Dst, &own).and_then(|it| it.with(Header::Src, &own));
            region.map_or(Map::NONE, |region| self.region(&region, 1))
        });
        self.space.first_of(&maps)
    }

    pub fn relabel(&mut self, map: Map, mut new: impl FnMut(u32) -> u32) -> Map {
        self.space.combine(map, Map::NONE, |old, _| new(old))
    }

    /// `read` gives the label to take for each of the answer's.
    pub fn load(&mut self, answer: &Answer, read: impl Fn(&Label) -> Label) -> Map {
        let labels = Vec::from_iter(
            answer.labels.iter().map(|label| Map::constant(self.labels.number(read(label)))),
        );
        let mut tables: Vec<Map> = Vec::with_capacity(answer.tables.len());
        let resolve = |next, tables: &[Map]| match next {
            Next::Label(label) => labels[label as usize],
            Next::Table(table) => tables[table as usize],
        };
        for table in &answer.tables {
            let map = self.of_ranges(
                table.header,
                table.ranges().map(|(range, next)| (range, resolve(next, &tables))),
            );
            tables.push(map);
        }
        resolve(answer.root(), &tables)
    }

    /// Equal maps give equal answers, whichever work made them.
    pub fn save(&mut self, map: Map) -> Result<Answer, TooComplex> {
        let mut answer = Answer { labels: Vec::new(), tables: Vec::new() };
        self.save_from(map, &Header::ALL, &mut answer, &mut FxHashMap::default());
        self.space.check()?;
        if answer.size() > Answer::MAX_SIZE { Err(TooComplex) } else { Ok(answer) }
    }

    fn save_from(
        &mut self,
        map: Map,
        headers: &[Header],
        answer: &mut Answer,
        saved: &mut FxHashMap<Map, Next>,
    ) -> Next {
        let next =
            match (saved.get(&map), headers.split_first().filter(|_| map.value().is_none())) {
                (Some(&known), _) => return known,
                (None, None) => {
                    answer.labels.push(self.labels.get(map.value().unwrap_or(0)).clone());
                    Next::Label(answer.labels.len() as u32 - 1)
                }
                (None, Some((&header, later))) => {
                    let ranges = self.ranges(map, header).into_iter();
                    let cuts = Vec::from_iter(ranges.map(|((first, _), map)| {
                        (first, self.save_from(map, later, answer, saved))
                    }));
                    if let [(_, only)] = cuts[..] {
                        return only;
                    }
                    answer.tables.push(Table { header, cuts });
                    Next::Table(answer.tables.len() as u32 - 1)
                }
            };
        saved.insert(map, next);
        next
    }
}
