//! Checks path properties on tables, for every packet.

use std::collections::VecDeque;
use std::fmt;

use routerd_analysis::graph;
use routerd_flows::Match;
use serde::Serialize;

use crate::classes::{Arrival, Class, Classes, Index, Next, Paths};
use crate::plan::NoPlan;
use crate::rule::Tables;
use crate::topology::{Claim, Peer, Topology};

const NO_LOOP: &str = "no loop";

/// A property that does not hold, and a packet that shows it.
#[derive(Debug, Serialize)]
pub struct Violation {
    pub property: String,
    pub packet: String,
    /// From the host that sends it, by each switch, to the host that gets it if one does.
    pub path: Vec<String>,
    /// `delivered`, `dropped` or `loops`.
    pub outcome: &'static str,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { property, packet, path, outcome } = self;
        let verb = if *outcome == "loops" { "" } else { "is " };
        write!(
            f,
            "`{property}` does not hold: the packet {packet} goes {} and {verb}{outcome}",
            path.join(" > ")
        )
    }
}

/// One violation for each property that has any. That no packet loops is always a property.
pub fn verify(topology: &Topology, tables: &Tables) -> Result<Vec<Violation>, NoPlan> {
    let classes = Classes::new(topology, &[tables])?;
    let (index, entrances) = (Index::new(tables, &classes), Vec::from_iter(topology.entrances()));
    let mut found: Vec<Option<Violation>> = (0..=topology.properties.len()).map(|_| None).collect();
    for class in &classes.all {
        let paths = Paths::new(topology, entrances.iter().copied().map(Arrival::from), |at| {
            index.ways(class, at)
        });
        let search = Search { topology, class, paths: &paths };
        let cycles = graph::cycles(paths.arrivals.len(), 0..entrances.len(), |number| {
            paths.successors(number)
        });
        if found[0].is_none() {
            found[0] = search.find_loop(entrances.len(), cycles.first());
        }
        for (property, found) in topology.properties.iter().zip(&mut found[1..]) {
            let takes = |list: &[Match]| list.iter().any(|matches| matches.takes(&class.example));
            if found.is_some() || !takes(&property.matches) || takes(&property.except) {
                continue;
            }
            let starts =
                (0..entrances.len()).filter(|&start| property.from.contains(&search.sender(start)));
            let is_passed = |at: Arrival| matches!(&property.claim, Claim::Waypoint(switches) if switches.contains(&at.switch));
            let is_wrong = |_, next| match (&property.claim, next) {
                (_, Next::Switch(_)) => false,
                (Claim::Reaches(hosts), Next::Host(host)) => !hosts.contains(&host),
                (Claim::Reaches(_), _) => true,
                (Claim::Dropped | Claim::Waypoint(_), next) => matches!(next, Next::Host(_)),
            };
            *found = search
                .shortest(starts, is_passed, is_wrong)
                .map(|(path, end)| search.violation(&property.name, &path, end));
        }
    }
    Ok(found.into_iter().flatten().collect())
}

struct Search<'a> {
    topology: &'a Topology,
    class: &'a Class,
    paths: &'a Paths,
}

impl Search<'_> {
    fn sender(&self, start: usize) -> usize {
        let Arrival { switch, port, .. } = self.paths.arrivals[start];
        if let Some(Peer::Host(host)) = self.topology.peer(switch, port) {
            host
        } else {
            usize::MAX
        }
    }

    fn find_loop(&self, entrances: usize, cycle: Option<&Vec<usize>>) -> Option<Violation> {
        let is_wrong =
            |number, next| cycle.map_or(next == Next::TurnBack, |cycle| cycle[0] == number);
        let (mut path, _) = self.shortest(0..entrances, |_| false, is_wrong)?;
        match cycle {
            Some(cycle) => path.extend(cycle[1..].iter().chain(&cycle[..1])),
            None => path.push(path[path.len().saturating_sub(2)]),
        }
        Some(self.violation(NO_LOOP, &path, Next::TurnBack))
    }

    /// The shortest path that ends wrongly before it has passed.
    fn shortest(
        &self,
        starts: impl Iterator<Item = usize>,
        is_passed: impl Fn(Arrival) -> bool,
        is_wrong: impl Fn(usize, Next) -> bool,
    ) -> Option<(Vec<usize>, Next)> {
        let mut before = vec![None; self.paths.arrivals.len()];
        let mut open: VecDeque<usize> = starts.collect();
        while let Some(number) = open.pop_front() {
            if is_passed(self.paths.arrivals[number]) {
                continue;
            }
            for &(next, onward) in &self.paths.onward[number] {
                if is_wrong(number, next) {
                    let mut path: Vec<usize> =
                        std::iter::successors(Some(number), |&at| before[at]).collect();
                    path.reverse();
                    return Some((path, next));
                } else if let Some(onward) = onward.filter(|&onward| before[onward].is_none()) {
                    before[onward] = Some(number);
                    open.push_back(onward);
                }
            }
        }
        None
    }

    fn violation(&self, property: &str, path: &[usize], end: Next) -> Violation {
        let Topology { hosts, switches, .. } = self.topology;
        let (receiver, outcome) = match end {
            Next::Host(host) => (Some(&hosts[host].name), "delivered"),
            Next::Drop => (None, "dropped"),
            Next::Switch(_) | Next::TurnBack => (None, "loops"),
        };
        let switches =
            path.iter().map(|&number| &switches[self.paths.arrivals[number].switch].name);
        let names = [&hosts[self.sender(path[0])].name].into_iter().chain(switches).chain(receiver);
        let packet = Match::describing(&self.class.example).to_string();
        Violation { property: property.to_owned(), packet, path: names.cloned().collect(), outcome }
    }
}
