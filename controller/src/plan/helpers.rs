//! Helper rules, which split a rule for several classes of packets so that each can change by itself.

use std::collections::{BTreeMap, BTreeSet};

use routerd_flows::{Field, Match};

use super::NoPlan;
use super::ordered::distinct_ports;
use crate::classes::{Arrival, Class, Classes, Index};
use crate::dag::{Plan, Step};
use crate::rule::{FORWARDING, Place, Role, Rule, Tables, differences};
use crate::topology::Topology;

/// Between `from` and `to`, the helped switches change only their helpers. No packet notices the
/// plans before and after that.
pub(super) struct Detour {
    pub before: Plan,
    pub from: Tables,
    pub to: Tables,
    pub after: Plan,
}

pub(super) fn detour(
    topology: &Topology,
    classes: &Classes,
    [old, new]: [&Tables; 2],
    helped: &BTreeSet<usize>,
) -> Result<Detour, NoPlan> {
    let mut detour = Detour {
        before: Plan::default(),
        from: old.clone(),
        to: new.clone(),
        after: Plan::default(),
    };
    let indexes = [old, new].map(|tables| Index::new(tables, classes));
    let ports = distinct_ports(topology, [old, new]);
    for &switch in helped {
        let changes: Vec<_> = differences(&old.0[switch], &new.0[switch], Role::Base).collect();
        let headers: BTreeSet<Match> = changes.iter().map(|(place, _)| place.header()).collect();
        let rules = [old, new].into_iter().flat_map(|tables| tables.0[switch].keys());
        let floor = rules
            .filter(|place| place.table == FORWARDING)
            .map(|place| place.priority)
            .max()
            .unwrap_or(0);
        // A helper takes the classes within its own too, so theirs stand higher.
        let mut layers: BTreeMap<u16, Vec<(Place, [Rule; 2])>> = BTreeMap::new();
        for class in
            classes.all.iter().filter(|class| headers.iter().any(|it| it.takes(&class.example)))
        {
            let priority = u16::try_from(usize::from(floor) + class.headers.len())
                .map_err(|_| NoPlan("no priority is left for helper rules".into()))?;
            for port in &ports[switch] {
                let matches = hull(classes, class).with(Field::VlanVid, 0);
                let matches = port.map_or(matches, |port| matches.with(Field::InPort, port.into()));
                let rules = indexes.each_ref().map(|index| {
                    let found =
                        index.best(FORWARDING, class, Arrival::from((switch, port.unwrap_or(0))));
                    Rule::sending(found.map_or(&[][..], |(_, rule)| rule.ways()).into())
                });
                layers
                    .entry(priority)
                    .or_default()
                    .push((Place { table: FORWARDING, priority, matches }, rules));
            }
        }
        detour.to.0[switch] = old.0[switch].clone();
        let mut last = None;
        for layer in layers.values().rev() {
            let mut writes = Vec::new();
            for (place, [was, is]) in layer {
                writes.push(detour.before.add(
                    "add helpers",
                    Step::write(switch, place, Some(was)),
                    last,
                ));
                detour.from.0[switch].insert(*place, was.clone());
                detour.to.0[switch].insert(*place, is.clone());
            }
            last = detour.before.join(writes);
        }
        let plan = &mut detour.after;
        let mut writes = Vec::from_iter(changes.iter().map(|(place, rule)| {
            plan.add("under the helpers", Step::write(switch, place, *rule), [])
        }));
        for layer in layers.values() {
            let last = plan.join(writes);
            writes = layer
                .iter()
                .map(|(place, _)| {
                    plan.add("remove helpers", Step::write(switch, place, None), last)
                })
                .collect();
        }
    }
    let names =
        Vec::from_iter(helped.iter().map(|&switch| &*topology.switches[switch].name)).join(", ");
    detour.before.notes.push(format!(
        "the rules depend on each other in a circle, so helper rules split them on {names}"
    ));
    Ok(detour)
}

/// The smallest match that the headers make and that takes all of a class.
fn hull(classes: &Classes, class: &Class) -> Match {
    let headers = class.headers.iter().map(|&header| &classes.headers[header as usize]);
    headers.fold(Match::default(), |hull, header| hull.and(header).unwrap_or(hull))
}
