//! Updates that change rules in place, in an order that avoids loops, drops or both.
//!
//! On each switch, the writes are ordered so that a packet goes from its old way to its new one at
//! one of them, the deciding write, and never gets a third.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use routerd_analysis::graph;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::forest::{self, Graph, Shape, Spot, Task};
use super::{NoPlan, helpers};
use crate::classes::{Arrival, Class, Classes, Found, Index};
use crate::dag::{Plan, Step};
use crate::rule::{FORWARDING, Place, Role, Tables, Way, differences};
use crate::topology::{Peer, Topology};

/// Up to this many switches get helper rules one by one, and then all that are stuck at once.
const PATIENT_ROUNDS: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Goal {
    pub loops: Option<Shape>,
    pub drop_free: bool,
}

pub(super) fn plan(
    topology: &Topology,
    old: &Tables,
    new: &Tables,
    goal: Goal,
) -> Result<Plan, NoPlan> {
    let classes = Classes::new(topology, &[old, new])?;
    let (mut helped, mut outcome) = (BTreeSet::new(), attempt(topology, &classes, old, new, goal));
    loop {
        let stuck = match outcome {
            Ok(plan) => return Ok(plan),
            Err(stuck) => stuck,
        };
        let more = if helped.len() < PATIENT_ROUNDS { 1 } else { usize::MAX };
        let more: Vec<usize> = stuck.difference(&helped).copied().take(more).collect();
        if more.is_empty() {
            let names =
                Vec::from_iter(stuck.iter().map(|&switch| &*topology.switches[switch].name))
                    .join(", ");
            return Err(NoPlan(format!(
                "the new rules of {names} make a loop, though no host's packets reach it"
            )));
        }
        helped.extend(more);
        let helpers::Detour { mut before, from, to, after } =
            helpers::detour(topology, &classes, [old, new], &helped)?;
        outcome = attempt(topology, &Classes::new(topology, &[&from, &to])?, &from, &to, goal).map(
            |flips| {
                before.then(flips);
                before.then(after);
                before
            },
        );
    }
}

/// The error is the switches whose writes wait for each other.
fn attempt(
    topology: &Topology,
    classes: &Classes,
    old: &Tables,
    new: &Tables,
    goal: Goal,
) -> Result<Plan, BTreeSet<usize>> {
    let mut work = Work {
        topology,
        indexes: [Index::new(old, classes), Index::new(new, classes)],
        spots: Spots::new(topology, [old, new]),
        writes: FxHashMap::default(),
        tasks: Vec::new(),
        ambiguous: BTreeSet::new(),
    };
    for (switch, (old, new)) in old.0.iter().zip(&new.0).enumerate() {
        for (place, rule) in differences(old, new, Role::Base) {
            work.writes.insert((switch, place), work.tasks.len());
            let purpose = if rule.is_some() { "new rules" } else { "old rules" };
            work.tasks.push(Task {
                step: Step::write(switch, place, rule),
                purpose,
                after: Vec::new(),
            });
        }
    }
    let graphs: Vec<Graph> =
        classes.all.iter().filter_map(|class| work.graph(class, goal.drop_free)).collect();
    if !work.ambiguous.is_empty() {
        return Err(work.ambiguous);
    }
    let graphs = if goal.loops.is_some() { &graphs[..] } else { &[] };
    forest::arrange(&work.tasks, graphs, goal.loops.unwrap_or(Shape::Tree)).map_err(|stuck| {
        stuck.into_iter().filter_map(|task| work.tasks[task].step.switch()).collect()
    })
}

/// The places at which a packet's way is chosen: a switch, or each of its [`distinct_ports`].
struct Spots {
    arrivals: Vec<Arrival>,
    /// By switch: its first spot, and for each port that has its own, that one.
    numbers: Vec<(usize, BTreeMap<u32, usize>)>,
}

impl Spots {
    fn new(topology: &Topology, tables: [&Tables; 2]) -> Self {
        let mut spots = Self { arrivals: Vec::new(), numbers: Vec::new() };
        for (switch, ports) in distinct_ports(topology, tables).into_iter().enumerate() {
            let first = spots.arrivals.len();
            spots
                .arrivals
                .extend(ports.iter().map(|port| Arrival::from((switch, port.unwrap_or(0)))));
            spots.numbers.push((first, ports.into_iter().flatten().zip(first..).collect()));
        }
        spots
    }

    fn number(&self, switch: usize, port: u32) -> usize {
        let (first, ports) = &self.numbers[switch];
        ports.get(&port).copied().unwrap_or(*first)
    }

    fn all_of(&self, switch: usize) -> Range<usize> {
        let (first, ports) = &self.numbers[switch];
        *first..first + ports.len().max(1)
    }
}

/// By switch: its ports if its rules or a neighbour's tell ports apart, and else `None` for all of
/// them. A neighbour's matter because a packet may be sent back the way it came.
pub(super) fn distinct_ports(topology: &Topology, tables: [&Tables; 2]) -> Vec<Vec<Option<u32>>> {
    let mut is_picky = vec![false; topology.switches.len()];
    for (switch, place, _) in tables.iter().flat_map(|tables| tables.rules()) {
        is_picky[switch] |= place.role() == Role::Base && place.port().is_some();
    }
    let is_to_picky =
        |peer: &Peer| matches!(*peer, Peer::Switch { switch, .. } if is_picky[switch]);
    let switches = topology.switches.iter().zip(&is_picky);
    let ports = switches.map(|(switch, &is_picky)| {
        match switch.ports.values().any(|peer| is_picky || is_to_picky(peer)) {
            true => switch.ports.keys().copied().map(Some).collect(),
            false => vec![None],
        }
    });
    ports.collect()
}

struct Work<'a> {
    topology: &'a Topology,
    indexes: [Index<'a>; 2],
    spots: Spots,
    /// The task of each place that changes.
    writes: FxHashMap<(usize, &'a Place), usize>,
    tasks: Vec<Task>,
    /// The switches on which an old and a new rule of one priority would take the same packet.
    ambiguous: BTreeSet<usize>,
}

impl<'a> Work<'a> {
    /// `None` if nothing changes for the class.
    fn graph(&mut self, class: &Class, drop_free: bool) -> Option<Graph> {
        let (mut spots, mut drops) = (Vec::new(), [Vec::new(), Vec::new()]);
        for number in 0..self.spots.arrivals.len() {
            let at = self.spots.arrivals[number];
            let found = self.indexes.each_ref().map(|index| index.best(FORWARDING, class, at));
            let ways = found.map(|found| found.map_or(&[][..], |(_, rule)| rule.ways()));
            let decider = self.order_writes(class, at, found).filter(|_| ways[0] != ways[1]);
            let is_by_port =
                found.iter().all(|it| it.is_some_and(|(place, _)| place.port().is_some()));
            for (drops, ways) in drops.iter_mut().zip(ways) {
                let is_dropped = |way: &Way| is_by_port && way.port == Some(at.port);
                drops.extend(ways.iter().all(is_dropped).then_some(number));
            }
            spots.push(Spot { next: ways.map(|ways| self.onward(at.switch, ways)), decider });
        }
        spots.iter().any(|spot| spot.decider.is_some()).then_some(())?;
        let mut graph = Graph(spots);
        if drop_free {
            self.order_drops(&graph, drops);
        }
        self.add_turns(&mut graph);
        Some(graph)
    }

    fn onward(&self, switch: usize, ways: &[Way]) -> SmallVec<[usize; 1]> {
        let spots = ways.iter().filter_map(|way| match self.topology.peer(switch, way.port?)? {
            Peer::Switch { switch, port, .. } => Some(self.spots.number(switch, port)),
            Peer::Host(_) => None,
        });
        spots.collect()
    }

    /// A switch drops what would leave by the port that it came in by. That counts as a loop, with
    /// whichever of the neighbour's spots sent it.
    fn add_turns(&self, graph: &mut Graph) {
        for (spot, at) in graph.0.iter_mut().zip(&self.spots.arrivals) {
            if let Some(Peer::Switch { switch, port, .. }) = self.topology.peer(at.switch, at.port)
            {
                let back = self.spots.number(switch, port);
                for next in spot.next.iter_mut().filter(|next| next.contains(&back)) {
                    next.extend(self.spots.all_of(switch).filter(|&other| other != back));
                }
            }
        }
    }

    /// Returns the deciding write, if the packet's rule changes.
    fn order_writes(
        &mut self,
        class: &Class,
        at: Arrival,
        [old, new]: [Option<Found<'a>>; 2],
    ) -> Option<usize> {
        let ((old, old_rule), (new, new_rule)) = old.zip(new).filter(|(old, new)| old != new)?;
        let write = |place: &'a Place| self.writes.get(&(at.switch, place)).copied();
        let from_priority = |index: &Index<'a>, floor: u16| {
            let rules =
                index.matching(FORWARDING, class, at).filter(|(place, _)| place.priority >= floor);
            Vec::from_iter(rules.filter_map(|(place, _)| write(place)))
        };
        if old.priority == new.priority && old != new {
            self.ambiguous.extend((old_rule != new_rule).then_some(at.switch));
        }
        // Writes of rules that the deciding one hides while it is there.
        let (decider, mut before, mut after) = if old == new {
            (write(new)?, Vec::new(), Vec::new())
        } else if old.priority >= new.priority {
            let mut hidden = from_priority(&self.indexes[0], new.priority);
            hidden.extend(write(new));
            (write(old)?, hidden, Vec::new())
        } else {
            let mut hidden = from_priority(&self.indexes[1], old.priority);
            hidden.extend(write(old));
            (write(new)?, Vec::new(), hidden)
        };
        before.retain(|&task| task != decider);
        after.retain(|&task| task != decider);
        self.tasks[decider].after.extend(before);
        after.into_iter().for_each(|task| self.tasks[task].after.push(decider));
        Some(decider)
    }

    /// A spot that comes to deliver changes before those that send to it, and one that ceases to
    /// changes last.
    fn order_drops(&mut self, graph: &Graph, drops: [Vec<usize>; 2]) {
        let [was_lost, is_lost] = [0, 1].map(|side| {
            let mut before = vec![Vec::new(); graph.0.len()];
            for (number, spot) in graph.0.iter().enumerate() {
                spot.next[side].iter().for_each(|&next| before[next].push(number));
            }
            graph::reach(before.len(), drops[side].iter().copied(), |number| before[number].clone())
        });
        let deciders = |lost: [bool; 2]| {
            let spots =
                graph.0.iter().enumerate().filter(|(it, _)| [was_lost[*it], is_lost[*it]] == lost);
            Vec::from_iter(spots.filter_map(|(_, spot)| spot.decider))
        };
        let (moving, closing) = (deciders([false, false]), deciders([false, true]));
        for (number, spot) in graph.0.iter().enumerate() {
            if let Some(task) = spot.decider.filter(|_| !was_lost[number] && !is_lost[number]) {
                forest::walk(graph, number, |onward, spot| {
                    let opening = spot.decider.filter(|&other| was_lost[onward] && other != task);
                    self.tasks[task].after.extend(opening);
                    [false, was_lost[onward]]
                });
            }
        }
        if !moving.is_empty() && !closing.is_empty() {
            let (gate, step) = (self.tasks.len(), Step::Delay(self.topology.drain));
            self.tasks.push(Task { step, purpose: "drain", after: moving });
            closing.iter().for_each(|&task| self.tasks[task].after.push(gate));
        }
    }
}
