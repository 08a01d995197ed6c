//! The flowset space: the rates at which some flows can cross the domain together.

use std::collections::BTreeMap;

use microlp::{ComparisonOp, OptimizationDirection, Problem};
use routerd_config::sfp::Packet;
use routerd_flows::space::TooComplex;
use serde::Serialize;

use crate::knowledge::Knowledge;
use crate::work::Work;
use crate::{Label, Outcome, Policy};

/// The rates of some flows, which are numbered from 1, add up to no more than this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Inequality {
    pub flows: Vec<u8>,
    pub at_most: u64,
}

/// A switch, a port, and whether the packets come in by it.
type Passage = (usize, u32, bool);

impl Policy {
    /// For flows that enter from a peer.
    pub(crate) fn bandwidth(
        &self,
        knowledge: &Knowledge<'_>,
        asker: &str,
        flows: &[Packet],
    ) -> Result<Vec<Inequality>, TooComplex> {
        let (mut users, mut bounds) =
            (BTreeMap::<Passage, (u64, Vec<u8>)>::new(), BTreeMap::<Vec<u8>, u64>::new());
        for (number, packet) in (1..).zip(flows) {
            match self.course(knowledge, asker, packet)? {
                Some(links) => links.into_iter().for_each(|(link, capacity)| {
                    users.entry(link).or_insert((capacity, Vec::new())).1.push(number)
                }),
                None => drop(bounds.insert(vec![number], 0)),
            }
        }
        for (capacity, flows) in users.into_values() {
            bounds
                .entry(flows)
                .and_modify(|known| *known = capacity.min(*known))
                .or_insert(capacity);
        }
        let mut all = Vec::from_iter(
            bounds.into_iter().map(|(flows, at_most)| Inequality { flows, at_most }),
        );
        all.sort_by_key(|it| it.flows.len());
        // A flow's own bottleneck stays, as in the paper, even where a shared one is tighter.
        for place in (0..all.len()).rev() {
            let candidate = all.remove(place);
            if candidate.flows.len() == 1 || !follows(&candidate, &all, flows.len()) {
                all.insert(place, candidate);
            }
        }
        Ok(all)
    }

    /// The links with a capacity that a flow takes, or `None` if it is dropped.
    fn course(
        &self,
        knowledge: &Knowledge<'_>,
        asker: &str,
        packet: &Packet,
    ) -> Result<Option<Vec<(Passage, u64)>>, TooComplex> {
        let (network, program) = (&self.network, &self.network.program);
        let first_domain = |label: &Label| match label {
            Label::Transmit(path) if path.iter().all(|it| it != asker) => {
                Some(path.first().cloned())
            }
            _ => None,
        };
        let (exit, class) = match self.interpret(packet) {
            Outcome::Drop => return Ok(None),
            Outcome::Port(_) => (None, None),
            Outcome::Host { exit, class } => (Some(exit), class),
            Outcome::Route => {
                let Some(peer) = first_domain(knowledge.routes.label_for(packet)) else {
                    return Ok(None);
                };
                (peer.and_then(|peer| network.peer_named(&peer)), None)
            }
            Outcome::Peers { exits, class } => {
                let mut work = Work::new();
                let best = self.best_among(&mut work, knowledge, &exits);
                let Some(Some(peer)) = first_domain(work.save(best)?.label_for(packet)) else {
                    return Ok(None);
                };
                (network.peer_named(&peer), class)
            }
        };
        let entrance = network.peer_named(asker).map(|it| &program.exits[it]);
        let mut links = Vec::from_iter(
            entrance.and_then(|it| Some(((it.switch, it.port, true), it.capacity?))),
        );
        let Some(exit) = exit else { return Ok(Some(links)) };
        let (ways, mut switch) =
            (network.ways(exit, class), entrance.map_or(network.switch, |it| it.switch));
        while let Some(port) = ways[switch] {
            let Some(link) = program.links.iter().find(|link| link.ends.contains(&(switch, port)))
            else {
                links.extend(
                    program.exits[exit].capacity.map(|capacity| ((switch, port, false), capacity)),
                );
                return Ok(Some(links));
            };
            links.extend(link.capacity.map(|capacity| ((switch, port, false), capacity)));
            switch = link.ends[usize::from(link.ends[0] == (switch, port))].0;
        }
        Ok(None)
    }
}

/// Whether rates that meet the others, and are not negative, always meet this one.
fn follows(inequality: &Inequality, others: &[Inequality], flows: usize) -> bool {
    let (mut problem, unit) =
        (Problem::new(OptimizationDirection::Maximize), inequality.at_most.max(1) as f64);
    let rates = Vec::from_iter(
        (1..=flows as u8)
            .map(|flow| problem.add_var(inequality.flows.contains(&flow).into(), (0.0, 2.0))),
    );
    for Inequality { flows, at_most } in others {
        let terms = Vec::from_iter(flows.iter().map(|&flow| (rates[usize::from(flow) - 1], 1.0)));
        problem.add_constraint(terms, ComparisonOp::Le, *at_most as f64 / unit);
    }
    let most = problem.solve().ok().and_then(|it| it.into_solution().ok()).map(|it| it.objective());
    most.is_some_and(|most| most <= inequality.at_most as f64 / unit + 1e-13)
}
