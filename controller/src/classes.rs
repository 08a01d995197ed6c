//! Divides packets into the classes that no rule tells apart, and follows a class through tables.

use routerd_flows::space::{Map, Space, TooComplex};
use routerd_flows::{Field, Key, Match};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::rule::{Effect, FORWARDING, Place, Rule, STEERING, Tables, Tagging, Way};
use crate::topology::{Peer, Topology};

const BUDGET: usize = 20_000_000;
/// Classes times switches.
const MAX_WORK: usize = 20_000_000;

pub(crate) struct Class {
    pub example: Key,
    /// The headers that take it, by number, in order.
    pub headers: Vec<u32>,
}

/// A header is a match on the packet as a host sent it.
pub(crate) struct Classes {
    numbers: FxHashMap<Match, u32>,
    pub headers: Vec<Match>,
    /// Those of IPv4 come first, since they make the plainest examples.
    pub all: Vec<Class>,
}

impl Classes {
    pub fn new(topology: &Topology, tables: &[&Tables]) -> Result<Self, TooComplex> {
        let stated = topology.properties.iter().flat_map(|it| it.matches.iter().chain(&it.except));
        let stated = stated.chain(topology.demands.iter().map(|it| &it.matches)).copied();
        let of_rules =
            tables.iter().flat_map(|tables| tables.rules()).map(|(_, place, _)| place.header());
        let (mut numbers, mut headers) = (FxHashMap::default(), Vec::new());
        for header in stated.chain(of_rules).chain(Match::FAMILIES) {
            numbers.entry(header).or_insert_with(|| {
                headers.push(header);
                headers.len() as u32 - 1
            });
        }
        let mut space = Space::new(BUDGET);
        let (map, mut sets) = divide(&mut space, &headers, 0);
        space.check()?;
        let class = |(set, example): (u32, Key)| Class {
            example,
            headers: std::mem::take(&mut sets[set as usize]),
        };
        let mut all: Vec<Class> = space.examples(map).into_iter().map(class).collect();
        all.sort_by_key(|class| !Match::FAMILIES[0].takes(&class.example));
        if all.len() * topology.switches.len() > MAX_WORK {
            return Err(TooComplex);
        }
        Ok(Self { numbers, headers, all })
    }
}

/// A map from each packet to a place in a list of sets of headers. The first header has the number `first`.
fn divide(space: &mut Space, headers: &[Match], first: u32) -> (Map, Vec<Vec<u32>>) {
    if let [header] = headers {
        return (space.of_match(header, 1), vec![Vec::new(), vec![first]]);
    }
    let (before, after) = headers.split_at(headers.len() / 2);
    let (one, other) =
        (divide(space, before, first), divide(space, after, first + before.len() as u32));
    let (mut sets, mut places) = (Vec::new(), FxHashMap::default());
    let map = space.combine(one.0, other.0, |left, right| {
        *places.entry((left, right)).or_insert_with(|| {
            sets.push([&one.1[left as usize][..], &other.1[right as usize]].concat());
            sets.len() as u32 - 1
        })
    });
    sets.resize(sets.len().max(1), Vec::new());
    (map, sets)
}

/// A packet as it arrives at a switch. A tag of zero is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Arrival {
    pub switch: usize,
    pub port: u32,
    pub tag: u16,
}

impl From<(usize, u32)> for Arrival {
    fn from((switch, port): (usize, u32)) -> Self {
        Self { switch, port, tag: 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    Drop,
    Host(usize),
    Switch(Arrival),
    /// It would leave by the port that it came in by, and the switch drops it instead.
    TurnBack,
}

impl Topology {
    pub(crate) fn next(&self, at: Arrival, way: &Way) -> Next {
        let tag = match way.tagging {
            Tagging::Keep => at.tag,
            Tagging::Push(tag) => tag,
            Tagging::Pop => 0,
        };
        match way.port.and_then(|port| self.peer(at.switch, port)) {
            Some(Peer::Switch { .. }) if way.port == Some(at.port) => Next::TurnBack,
            Some(Peer::Switch { switch, port, .. }) => Next::Switch(Arrival { switch, port, tag }),
            Some(Peer::Host(host)) if way.port != Some(at.port) && tag == 0 => Next::Host(host),
            _ => Next::Drop,
        }
    }
}

pub(crate) type Found<'a> = (&'a Place, &'a Rule);

/// Tables whose rules can be found by class.
pub(crate) struct Index<'a> {
    /// By switch and header.
    rules: FxHashMap<(u32, u32), SmallVec<[Found<'a>; 1]>>,
}

impl<'a> Index<'a> {
    /// The classes must have been made with these tables among others.
    pub fn new(tables: &'a Tables, classes: &Classes) -> Self {
        let mut rules: FxHashMap<_, SmallVec<_>> = FxHashMap::default();
        for (switch, place, rule) in tables.rules() {
            if let Some(&header) = classes.numbers.get(&place.header()) {
                rules.entry((switch as u32, header)).or_default().push((place, rule));
            }
        }
        Self { rules }
    }

    /// The rules of a table that take a packet.
    pub fn matching(
        &self,
        table: u8,
        class: &Class,
        at: Arrival,
    ) -> impl Iterator<Item = Found<'a>> {
        let candidates = class
            .headers
            .iter()
            .filter_map(move |&header| self.rules.get(&(at.switch as u32, header)));
        candidates.flatten().copied().filter(move |(place, _)| {
            let is_guard = || place.matches.mask().get(Field::VlanVid) != 0;
            place.table == table
                && place.port().is_none_or(|port| port == at.port)
                && place.tag().map_or_else(|| !is_guard(), |tag| tag == at.tag)
        })
    }

    pub fn best(&self, table: u8, class: &Class, at: Arrival) -> Option<Found<'a>> {
        self.matching(table, class, at).max_by_key(|(place, _)| place.priority)
    }

    /// What both tables together do with a packet. There is at least one way.
    pub fn ways(&self, class: &Class, at: Arrival) -> SmallVec<[Way; 1]> {
        let mut ways: SmallVec<[Way; 1]> = match self
            .best(STEERING, class, at)
            .map(|(_, rule)| &rule.effect)
        {
            None => SmallVec::new(),
            Some(Effect::Send(ways)) => ways.clone(),
            Some(&Effect::Enter(stamp)) => {
                let found =
                    self.best(FORWARDING, class, Arrival { tag: stamp.unwrap_or(at.tag), ..at });
                let ways = found.iter().flat_map(|(_, rule)| rule.ways());
                ways.map(|way| stamp.map_or(*way, |tag| stamped(*way, tag))).collect()
            }
        };
        if ways.is_empty() {
            ways.push(Way::DROP);
        }
        ways
    }
}

/// The way of a tagged packet, with the tagging that comes before it.
pub(crate) fn stamped(way: Way, tag: u16) -> Way {
    let tagging = if way.tagging == Tagging::Pop { Tagging::Keep } else { Tagging::Push(tag) };
    Way { tagging, ..way }
}

/// All that can become of a class's packets from some entrances.
pub(crate) struct Paths {
    /// The entrances come first.
    pub arrivals: Vec<Arrival>,
    /// For each arrival.
    pub onward: Vec<SmallVec<[Onward; 1]>>,
}

/// Where an arrival may lead, and the number of that if it is an arrival too.
type Onward = (Next, Option<usize>);

impl Paths {
    pub fn new(
        topology: &Topology,
        entrances: impl Iterator<Item = Arrival>,
        mut ways: impl FnMut(Arrival) -> SmallVec<[Way; 1]>,
    ) -> Self {
        let mut paths = Self { arrivals: entrances.collect(), onward: Vec::new() };
        let mut numbers = FxHashMap::default();
        while let Some(&at) = paths.arrivals.get(paths.onward.len()) {
            let onward = ways(at).into_iter().map(|way| match topology.next(at, &way) {
                next @ Next::Switch(arrival) => {
                    let number = numbers.entry(arrival).or_insert_with(|| {
                        paths.arrivals.push(arrival);
                        paths.arrivals.len() - 1
                    });
                    (next, Some(*number))
                }
                next => (next, None),
            });
            let onward = onward.collect();
            paths.onward.push(onward);
        }
        paths
    }

    /// By the forwarding table alone, as if no entry tagged anything.
    pub fn untagged(
        topology: &Topology,
        index: &Index<'_>,
        class: &Class,
        entrances: impl Iterator<Item = Arrival>,
    ) -> Self {
        Self::new(topology, entrances, |at| {
            index.best(FORWARDING, class, at).map_or(&[][..], |(_, rule)| rule.ways()).into()
        })
    }

    pub fn successors(&self, number: usize) -> impl Iterator<Item = usize> {
        self.onward[number].iter().filter_map(|(_, number)| *number)
    }

    /// The arrivals that lead to each.
    pub fn predecessors(&self) -> Vec<SmallVec<[usize; 2]>> {
        let mut before = vec![SmallVec::new(); self.arrivals.len()];
        for number in 0..self.arrivals.len() {
            self.successors(number).for_each(|next| before[next].push(number));
        }
        before
    }
}
