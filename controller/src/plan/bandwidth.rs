//! Moves demands to the new version in stages, so that no link carries more than its capacity.
//!
//! Within a stage the switches change in any order, so a link must have room for each demand's larger
//! share, before or after. The shares come from a linear program, as in "Achieving High Utilization
//! with Software-Driven WAN" by Hong et al.

use std::collections::BTreeMap;

use microlp::{ComparisonOp, OptimizationDirection, Problem};

use super::NoPlan;
use super::tagged::tagged;
use super::versions::{self, TOP_PRIORITY, entry};
use crate::classes::{Arrival, Class, Classes, Index, Next, stamped};
use crate::dag::{Plan, Step};
use crate::rule::{Rule, Tables, Way, Ways};
use crate::topology::{Demand, Peer, Topology};

const MAX_STAGES: usize = 32;
/// What the weights of a split add up to.
const RESOLUTION: f64 = 10_000.0;
/// The share of its capacity by which rounded weights may overfill a link.
const TOLERANCE: f64 = 1e-3;

/// The traffic that leaves by each switch and port.
type Loads = BTreeMap<(usize, u32), f64>;

/// How a demand leaves its first switch, and what it puts on each link.
#[derive(PartialEq)]
struct Course {
    ways: Ways,
    loads: Loads,
}

pub(super) fn plan(topology: &Topology, old: &Tables, new: &Tables) -> Result<Plan, NoPlan> {
    if topology.demands.is_empty() {
        return Err(NoPlan("the topology states no demands".into()));
    }
    let classes = Classes::new(topology, &[old, new])?;
    let indexes = [old, new].map(|tables| Index::new(tables, &classes));
    let (mut moving, mut room) = (Vec::new(), capacities(topology));
    let mut totals = [Loads::new(), Loads::new()];
    for (number, demand) in (1..).zip(&topology.demands) {
        let [was, is] = indexes.each_ref().map(|index| course(topology, index, &classes, demand));
        let courses = was.zip(is).map(<[Course; 2]>::from).ok_or_else(|| {
            NoPlan(format!("the packets of demand {number} do not all go the same way; state it as several demands"))
        })?;
        for (total, course) in totals.iter_mut().zip(&courses) {
            course.loads.iter().for_each(|(link, load)| *total.entry(*link).or_default() += load);
        }
        if courses[0].loads != courses[1].loads {
            moving.push((demand, courses));
        }
    }
    for (which, total) in ["old", "new"].into_iter().zip(&totals) {
        let is_over = |(link, load): &(&(usize, u32), &f64)| {
            room.get(link).is_some_and(|it| **load > it * (1.0 + TOLERANCE))
        };
        if let Some((link @ &(switch, port), load)) = total.iter().find(is_over) {
            let (name, capacity) = (&topology.switches[switch].name, room[link]);
            return Err(NoPlan(format!(
                "the {which} configuration sends {load} by {name}:{port}, which carries {capacity}"
            )));
        }
    }
    room.iter_mut()
        .for_each(|(link, room)| *room = (*room - totals[0].get(link).unwrap_or(&0.0)).max(0.0));
    let growth: Vec<Loads> =
        moving.iter().map(|(_, [was, is])| difference(&is.loads, &was.loads)).collect();
    let stages = fewest_stages(&growth, &room).ok_or_else(|| {
        NoPlan(format!("no {MAX_STAGES} stages of partial moves keep within the capacities; some link needs more slack"))
    })?;

    // Each demand first gets an entry of its own that changes nothing.
    let place_of = |demand: &Demand| entry(demand.entrance, demand.matches, TOP_PRIORITY);
    let (mut plan, mut pinned) = (Plan::default(), old.clone());
    for (demand, [was, _]) in &moving {
        plan.add(
            "single out demands",
            Step::write(
                demand.entrance.0,
                &place_of(demand),
                Some(&Rule::sending(was.ways.clone())),
            ),
            [],
        );
    }
    plan.apply_to(&mut pinned);
    plan.then(versions::plan_with(topology, &classes, [&pinned, new], None, |plan, version| {
        let ready = moving
            .iter()
            .filter_map(|(demand, _)| version.ready.get(&(demand.entrance, demand.matches)));
        let (mut start, mut before) =
            (plan.join(ready.flatten().copied()), &vec![0.0; moving.len()]);
        for shares in &stages {
            let mut writes = Vec::new();
            for (number, (demand, [was, is])) in
                moving.iter().enumerate().filter(|(it, _)| shares[*it] != before[*it])
            {
                let switch = demand.entrance.0;
                let onto = is.ways.iter().map(|way| {
                    way.port.map_or(*way, |_| stamped(tagged(topology, switch, way), version.tag))
                });
                let rule = split(&was.ways, &onto.collect::<Ways>(), shares[number]);
                writes.push(plan.add(
                    "move a share",
                    Step::write(switch, &place_of(demand), Some(&rule)),
                    start,
                ));
            }
            if let Some(moved) = plan.join(writes) {
                start = Some(plan.add("drain", Step::Delay(topology.drain), [moved]));
            }
            before = shares;
        }
        start
    })?);
    plan.notes.extend(
        (!moving.is_empty())
            .then(|| format!("{} demands move in {} stages", moving.len(), stages.len())),
    );
    Ok(plan)
}

fn capacities(topology: &Topology) -> Loads {
    let ports = topology
        .switches
        .iter()
        .enumerate()
        .flat_map(|(switch, it)| it.ports.iter().map(move |port| (switch, port)));
    let limited = ports.filter_map(|(switch, (&port, peer))| match *peer {
        Peer::Switch { capacity, .. } => Some(((switch, port), capacity?)),
        Peer::Host(_) => None,
    });
    limited.collect()
}

/// `None` if its packets differ in that.
fn course(
    topology: &Topology,
    index: &Index<'_>,
    classes: &Classes,
    demand: &Demand,
) -> Option<Course> {
    let of_class = |class: &Class| {
        let (entrance, mut loads) = (Arrival::from(demand.entrance), Loads::new());
        let mut front = vec![(entrance, demand.rate)];
        // A packet that loops is followed about as far as its TTL would last.
        for _ in 0..u8::MAX {
            let mut onward = BTreeMap::new();
            for (at, rate) in std::mem::take(&mut front) {
                let ways = index.ways(class, at);
                for (way, share) in shares(&ways) {
                    if let (Next::Switch(next), Some(port)) = (topology.next(at, &way), way.port) {
                        *loads.entry((at.switch, port)).or_default() += rate * share;
                        onward
                            .entry((next.switch, next.port, next.tag))
                            .or_insert((next, 0.0))
                            .1 += rate * share;
                    }
                }
            }
            front.extend(onward.into_values());
        }
        let counts_hop = demand.matches.implies(routerd_flows::Field::IpProto);
        let ways = index
            .ways(class, entrance)
            .into_iter()
            .map(|way| Way { counts_hop: way.counts_hop && counts_hop, ..way });
        Course { ways: ways.collect(), loads }
    };
    let mut courses =
        classes.all.iter().filter(|class| demand.matches.takes(&class.example)).map(of_class);
    let first = courses.next()?;
    courses.all(|other| other == first).then_some(first)
}

fn shares(ways: &[Way]) -> impl Iterator<Item = (Way, f64)> {
    let total: f64 = ways.iter().map(|way| f64::from(way.weight)).sum();
    ways.iter().map(move |way| (*way, f64::from(way.weight) / total))
}

fn difference(new: &Loads, old: &Loads) -> Loads {
    let load = |loads: &Loads, link| loads.get(link).copied().unwrap_or(0.0);
    new.keys().chain(old.keys()).map(|link| (*link, load(new, link) - load(old, link))).collect()
}

/// Sends a share of the traffic the new ways.
fn split(old: &[Way], new: &[Way], share: f64) -> Rule {
    let parts = [(old, 1.0 - share), (new, share)].into_iter().flat_map(|(ways, part)| {
        shares(ways).map(move |(way, share)| Way {
            weight: (share * part * RESOLUTION).round() as u16,
            ..way
        })
    });
    Rule::sending(parts.filter(|way| way.weight > 0).collect())
}

/// For each stage, the share of each demand that has moved by its end. `growth` is what all of a
/// demand's move adds to each link.
fn fewest_stages(growth: &[Loads], room: &Loads) -> Option<Vec<Vec<f64>>> {
    let sizes = std::iter::successors(Some(1), |count| Some(count * 2))
        .take_while(|&count| count <= MAX_STAGES);
    let mut best = sizes.into_iter().find_map(|count| stages(growth, room, count))?;
    let mut too_few = best.len() / 2;
    while too_few + 1 < best.len() {
        let count = too_few.midpoint(best.len());
        match stages(growth, room, count) {
            Some(fewer) => best = fewer,
            None => too_few = count,
        }
    }
    Some(best)
}

fn stages(growth: &[Loads], room: &Loads, count: usize) -> Option<Vec<Vec<f64>>> {
    let mut problem = Problem::new(OptimizationDirection::Maximize);
    // The part of each link's room that is left unused, which is best as large as can be.
    let margin = problem.add_var(1.0, (0.0, 1.0));
    let bounds = |stage| (f64::from(stage == count), f64::from(stage > 0));
    let shares: Vec<Vec<_>> = (0..=count)
        .map(|stage| growth.iter().map(|_| problem.add_var(0.0, bounds(stage))).collect())
        .collect();
    for pair in shares.windows(2) {
        for (&before, &after) in pair[0].iter().zip(&pair[1]) {
            problem.add_constraint([(before, 1.0), (after, -1.0)], ComparisonOp::Le, 0.0);
        }
        for (link, &room) in room {
            let changes = || {
                growth.iter().enumerate().filter_map(|(demand, it)| Some((demand, *it.get(link)?)))
            };
            if changes().map(|(_, change)| change.max(0.0)).sum::<f64>() > room {
                let terms = changes()
                    .map(|(demand, change)| (pair[usize::from(change > 0.0)][demand], change));
                problem.add_constraint(
                    Vec::from_iter(terms.chain([(margin, room)])),
                    ComparisonOp::Le,
                    room,
                );
            }
        }
    }
    let solution = problem.solve().ok()?.into_solution().ok()?;
    let rounded = |&share| (solution.var_value(share) * RESOLUTION).round() / RESOLUTION;
    Some(shares[1..].iter().map(|stage| stage.iter().map(rounded).collect()).collect())
}
