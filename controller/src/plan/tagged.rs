//! The tagged version of a configuration: who must be sent through it, and the rules that they meet.

use std::collections::{BTreeMap, BTreeSet};

use routerd_analysis::graph;
use routerd_flows::Match;
use rustc_hash::FxHashSet;

use super::NoPlan;
use crate::classes::{Arrival, Classes, Index, Paths};
use crate::dag::{Plan, Step};
use crate::rule::{FORWARDING, Place, Role, Rule, STEERING, Tables, Tagging, Way, differences};
use crate::topology::{Peer, Topology};

const MAX_TAG: u16 = 4094;

/// A switch and port with a host, and a header of what it sends.
pub(super) type Traffic = ((usize, u32), Match);

/// The traffic that may meet a rule that changes, and that no lasting entry steers yet.
pub(super) fn affected(
    topology: &Topology,
    classes: &Classes,
    old: &Tables,
    new: &Tables,
) -> BTreeSet<Traffic> {
    let changes = old.0.iter().zip(&new.0).map(|(old, new)| {
        differences(old, new, Role::Base)
            .map(|(place, _)| (*place, Rule::sending(Default::default())))
            .collect()
    });
    let changes = Tables(changes.collect());
    let (old, changes) = (Index::new(old, classes), Index::new(&changes, classes));
    let (entrances, mut traffic) = (Vec::from_iter(topology.entrances()), BTreeSet::new());
    for class in &classes.all {
        let paths =
            Paths::untagged(topology, &old, class, entrances.iter().copied().map(Arrival::from));
        // For each arrival, the header of a change that it meets there or later.
        let mut met: Vec<Option<Match>> = Vec::new();
        for &at in &paths.arrivals {
            let floor = old.best(FORWARDING, class, at).map_or(0, |(place, _)| place.priority);
            let visible = changes
                .matching(FORWARDING, class, at)
                .filter(|(place, _)| place.priority >= floor);
            met.push(
                visible.max_by_key(|(place, _)| place.priority).map(|(place, _)| place.header()),
            );
        }
        let before = paths.predecessors();
        let mut open: Vec<usize> = (0..met.len()).filter(|&number| met[number].is_some()).collect();
        while let Some(number) = open.pop() {
            for &earlier in &before[number] {
                if met[earlier].is_none() {
                    met[earlier] = met[number];
                    open.push(earlier);
                }
            }
        }
        for (&entrance, header) in entrances.iter().zip(met) {
            let mut entries = old.matching(STEERING, class, entrance.into());
            if !entries.any(|(place, rule)| place.role() == Role::Entry && !rule.is_timed()) {
                traffic.extend(header.map(|header| (entrance, header)));
            }
        }
    }
    traffic
}

pub(super) struct Version {
    pub tag: u16,
    /// For each traffic, the nodes after which all of its paths are there.
    pub ready: BTreeMap<Traffic, Vec<usize>>,
    pub copies: Vec<(usize, Place)>,
}

impl Version {
    /// Adds the writes of just those rules of `new` that the traffic meets, under an unused tag.
    pub fn install(
        plan: &mut Plan,
        topology: &Topology,
        classes: &Classes,
        [old, new]: [&Tables; 2],
        traffic: &BTreeSet<Traffic>,
    ) -> Result<Self, NoPlan> {
        let used: BTreeSet<u16> =
            old.rules().flat_map(|(_, place, rule)| rule.tags().chain(place.tag())).collect();
        let tag = (1..=MAX_TAG)
            .find(|tag| !used.contains(tag))
            .ok_or(NoPlan("every tag is in use".into()))?;
        let mut by_header: BTreeMap<Match, Vec<(usize, u32)>> = BTreeMap::new();
        traffic
            .iter()
            .for_each(|&(entrance, header)| by_header.entry(header).or_default().push(entrance));

        let index = Index::new(new, classes);
        let mut needed = vec![BTreeMap::<&Place, &Rule>::new(); new.0.len()];
        let mut visited: BTreeMap<Traffic, FxHashSet<usize>> = BTreeMap::new();
        for class in &classes.all {
            for (header, entrances) in
                by_header.iter().filter(|(header, _)| header.takes(&class.example))
            {
                let paths = Paths::untagged(
                    topology,
                    &index,
                    class,
                    entrances.iter().copied().map(Arrival::from),
                );
                for &at in &paths.arrivals {
                    needed[at.switch].extend(
                        index.best(FORWARDING, class, at).filter(|it| it.0.role() == Role::Base),
                    );
                }
                for (start, &entrance) in entrances.iter().enumerate() {
                    let reached = graph::reach(paths.arrivals.len(), [start], |number| {
                        paths.successors(number)
                    });
                    let switches = paths
                        .arrivals
                        .iter()
                        .zip(reached)
                        .filter(|(_, is)| *is)
                        .map(|(at, _)| at.switch);
                    visited.entry((entrance, *header)).or_default().extend(switches);
                }
            }
        }

        let (mut copies, mut done) = (Vec::new(), Vec::new());
        for (switch, rules) in needed.into_iter().enumerate() {
            let write = |(place, rule): (&Place, &Rule)| {
                let place = place.with_tag(tag);
                let rule = Rule::sending(
                    rule.ways().iter().map(|way| tagged(topology, switch, way)).collect(),
                );
                copies.push((switch, place));
                plan.add("tagged rules", Step::write(switch, &place, Some(&rule)), [])
            };
            let writes: Vec<usize> = rules.into_iter().map(write).collect();
            done.push(plan.join(writes));
        }
        let nodes_of = |switches: FxHashSet<usize>| {
            switches.into_iter().filter_map(|switch| done[switch]).collect()
        };
        Ok(Self {
            tag,
            ready: visited.into_iter().map(|(it, switches)| (it, nodes_of(switches))).collect(),
            copies,
        })
    }
}

/// Hosts get their packets without the tag.
pub(super) fn tagged(topology: &Topology, switch: usize, way: &Way) -> Way {
    match way.port.and_then(|port| topology.peer(switch, port)) {
        Some(Peer::Host(_)) => Way { tagging: Tagging::Pop, ..*way },
        _ => *way,
    }
}
