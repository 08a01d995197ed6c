//! Tables of rules that lead forward to each other, with variables to carry what they have found.

use std::collections::{BTreeMap, BTreeSet};

use routerd_config::sfp::{Header, Ranges, Region, Value};
use routerd_flows::space::Map;

use crate::Outcome;
use crate::work::Work;

pub type Variables = BTreeMap<usize, Value>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pipeline {
    pub(crate) tables: Vec<Table>,
}

/// The first rule that fits decides. Unless the pipeline is reduced, some rule fits every packet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Table {
    /// Of the first statement in it.
    pub line: usize,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rule {
    /// It never falls along a table, and no packet fits two rules of one rank.
    pub rank: usize,
    pub region: Region,
    pub needs: Variables,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Action {
    pub sets: Variables,
    pub next: Next,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Next {
    Table(usize),
    Done(Outcome),
}

/// What a pipeline does with a set of packets.
pub(crate) struct Passage {
    /// One more than each packet's place in `outcomes`.
    pub map: Map,
    pub outcomes: Vec<Outcome>,
    /// The pipeline, less the rules that none of the packets meets.
    pub reduced: Pipeline,
}

impl Table {
    pub fn successors(&self) -> impl Iterator<Item = usize> {
        self.rules.iter().filter_map(|rule| {
            if let Next::Table(next) = rule.action.next { Some(next) } else { None }
        })
    }
}

impl Pipeline {
    pub fn table_count(&self) -> usize {
        self.tables.len()
    }

    pub fn rule_count(&self) -> usize {
        self.tables.iter().map(|table| table.rules.len()).sum()
    }

    /// By table, the variables whose values on the way in may still be read.
    pub(crate) fn live_variables(&self) -> Vec<BTreeSet<usize>> {
        let mut live = vec![BTreeSet::new(); self.tables.len()];
        for (number, table) in self.tables.iter().enumerate().rev() {
            let mut own = BTreeSet::new();
            for Rule { needs, action, .. } in &table.rules {
                own.extend(needs.keys());
                if let Next::Table(next) = action.next {
                    own.extend(live[next].iter().filter(|it| !action.sets.contains_key(it)));
                }
            }
            live[number] = own;
        }
        live
    }

    /// Follows a set of packets, all within `bounds`, along every path. Paths that arrive at a table
    /// with the same variables go on as one. Without `tells_apart`, the first rule with an action stands
    /// for all that have it, which is far less work.
    pub(crate) fn pass(
        &self,
        work: &mut Work,
        packets: Map,
        bounds: &Region,
        tells_apart: bool,
    ) -> Passage {
        let live = self.live_variables();
        let mut arrivals = vec![BTreeMap::<Variables, Vec<Map>>::new(); self.tables.len()];
        arrivals[0].insert(Variables::new(), vec![packets]);
        let (mut ends, mut outcomes, mut reduced) = (Vec::new(), BTreeMap::new(), Self::default());
        for (number, table) in self.tables.iter().enumerate() {
            let near =
                Vec::from_iter(table.rules.iter().filter(|rule| rule.region.and(bounds).is_some()));
            let (index, mut met) = (Index::new(&near), BTreeSet::new());
            let mut by_action = BTreeMap::new();
            let stand_in = |(place, rule): (usize, &&'_ Rule)| {
                if tells_apart {
                    place
                } else {
                    *by_action.entry(rule.action.clone()).or_insert(place)
                }
            };
            let stand_ins = Vec::from_iter(near.iter().enumerate().map(stand_in));
            let (mut firsts, mut arounds) = (BTreeMap::new(), BTreeMap::new());
            for (variables, sets) in std::mem::take(&mut arrivals[number]) {
                let fitting = index.fitting(&variables);
                let set = work.space.first_of(&sets);
                let first = *firsts.entry(fitting.clone()).or_insert_with(|| {
                    first_fitting(work, &near, &fitting, |it| stand_ins[it] as u32 + 1)
                });
                let winners = work.space.within(set, first);
                let mut onward = BTreeMap::<&Action, Vec<usize>>::new();
                ends.push(work.relabel(winners, |winner| {
                    let Some(place) = (winner as usize).checked_sub(1) else { return 0 };
                    met.insert(place);
                    let Next::Done(outcome) = &near[place].action.next else { return 0 };
                    let count = outcomes.len() as u32;
                    *outcomes.entry(outcome).or_insert(count) + 1
                }));
                for place in fitting.into_iter().filter(|&it| met.contains(&stand_ins[it])) {
                    onward.entry(&near[place].action).or_default().push(place);
                }
                for (action, places) in onward {
                    let Next::Table(next) = action.next else { continue };
                    let around = *arounds
                        .entry(places)
                        .or_insert_with_key(|places| first_fitting(work, &near, places, |_| 1));
                    let winners = work.space.within(around, winners);
                    let set = work.relabel(winners, |it| {
                        u32::from(it > 0 && near[it as usize - 1].action == *action)
                    });
                    let mut variables = variables.clone();
                    variables.extend(&action.sets);
                    variables
                        .retain(|variable, value| value.is_some() && live[next].contains(variable));
                    if set != Map::NONE {
                        arrivals[next].entry(variables).or_default().push(set);
                    }
                }
                if work.space.check().is_err() {
                    break;
                }
            }
            reduced.tables.push(Table {
                line: table.line,
                rules: met.into_iter().map(|it| near[it].clone()).collect(),
            });
        }
        let by_number: BTreeMap<u32, &Outcome> =
            outcomes.into_iter().map(|(outcome, it)| (it, outcome)).collect();
        Passage {
            map: work.space.first_of(&ends),
            outcomes: by_number.into_values().cloned().collect(),
            reduced,
        }
    }
}

/// For each packet, the `value` of the first of some rules that it fits.
///
/// Rules of one rank are apart, so those that differ only in their last header are laid out at once.
fn first_fitting(
    work: &mut Work,
    rules: &[&Rule],
    places: &[usize],
    value: impl Fn(usize) -> u32,
) -> Map {
    let (mut groups, everything) = (BTreeMap::<_, Vec<_>>::new(), Ranges::between(0, u128::MAX));
    for &place in places {
        let mut others = Vec::from_iter(rules[place].region.limits());
        let (header, ranges) = others.pop().unwrap_or((Header::Dst, &everything));
        let parts = ranges.parts().iter().map(|&range| (range, Map::constant(value(place))));
        groups.entry((rules[place].rank, header, others)).or_default().extend(parts);
    }
    let maps = groups.into_iter().map(|((_, header, others), mut ranges)| {
        ranges.sort_unstable();
        let last = work.of_ranges(header, ranges.into_iter());
        work.limited(others.into_iter(), last)
    });
    let maps = Vec::from_iter(maps);
    work.space.first_of(&maps)
}

/// The places of rules, by the variables that they read and the values that they need.
struct Index(BTreeMap<Vec<usize>, BTreeMap<Vec<Value>, Vec<usize>>>);

impl Index {
    fn new(rules: &[&Rule]) -> Self {
        let mut index = Self(BTreeMap::new());
        for (place, rule) in rules.iter().enumerate() {
            let (variables, values) =
                rule.needs.iter().map(|(&variable, &value)| (variable, value)).unzip();
            index.0.entry(variables).or_default().entry(values).or_default().push(place);
        }
        index
    }

    fn fitting(&self, variables: &Variables) -> Vec<usize> {
        let groups = self.0.iter().filter_map(|(read, rules)| {
            rules.get(&Vec::from_iter(read.iter().map(|it| variables.get(it).copied().flatten())))
        });
        let mut places: Vec<usize> = groups.flatten().copied().collect();
        places.sort_unstable();
        places
    }
}
