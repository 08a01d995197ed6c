//! From the tables that the switches have to those of a configuration.

mod bandwidth;
mod forest;
mod helpers;
mod limit;
mod ordered;
mod tagged;
mod versions;

use std::collections::BTreeSet;
use std::fmt;

use routerd_flows::space::TooComplex;

use crate::dag::{Plan, Step};
use crate::rule::{Role, STEERING, Tables, differences};
use crate::topology::Topology;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consistency {
    /// Every rule at once.
    None,
    /// A packet that both configurations deliver is never dropped.
    DropFree,
    /// With `tree`, a rule waits for all that change downstream of it, and else only for those it must.
    LoopFree {
        tree: bool,
        drop_free: bool,
    },
    PerPacket,
    /// A flow is over after `idle` seconds without a packet, and is moved anyway after `deadline`.
    /// Flows are told apart by so many bits of their source address.
    PerFlow {
        idle: u16,
        deadline: u16,
        bits: u32,
    },
    /// Per-packet, and no link carries more than its capacity.
    Bandwidth,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub consistency: Consistency,
    /// For each switch, the most rules that it may hold.
    pub limits: Vec<Option<usize>>,
}

impl Options {
    /// With the topology's limits.
    pub fn new(consistency: Consistency, topology: &Topology) -> Self {
        Self {
            consistency,
            limits: topology.switches.iter().map(|switch| switch.max_rules).collect(),
        }
    }
}

/// Why there is no plan.
#[derive(Debug)]
pub struct NoPlan(pub String);

impl fmt::Display for NoPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NoPlan {}

impl From<TooComplex> for NoPlan {
    fn from(_: TooComplex) -> Self {
        Self("the matches divide packets into too many classes to follow".into())
    }
}

/// `old` is a configuration, or whatever a plan has left of one.
pub fn plan(
    topology: &Topology,
    old: &Tables,
    new: &Tables,
    options: &Options,
) -> Result<Plan, NoPlan> {
    let mut plan = prepare(topology, old, new);
    let prepared = (!plan.nodes.is_empty()).then(|| {
        let mut tables = old.clone();
        plan.apply_to(&mut tables);
        tables
    });
    let now = prepared.as_ref().unwrap_or(old);
    let has_versions = now.rules().any(|(_, place, _)| place.role() == Role::Entry);
    plan.then(match options.consistency {
        Consistency::None => at_once(now, new),
        Consistency::DropFree | Consistency::LoopFree { .. } if has_versions => {
            let mut plan = versions::plan(topology, now, new, None)?;
            plan.notes
                .push("an earlier update left versions in use, so this one is per-packet".into());
            plan
        }
        Consistency::DropFree => {
            ordered::plan(topology, now, new, ordered::Goal { loops: None, drop_free: true })?
        }
        Consistency::LoopFree { tree, drop_free } => {
            let loops = Some(if tree { forest::Shape::Tree } else { forest::Shape::Minimal });
            ordered::plan(topology, now, new, ordered::Goal { loops, drop_free })?
        }
        Consistency::PerPacket => versions::plan(topology, now, new, None)?,
        Consistency::PerFlow { idle, deadline, bits } => {
            versions::plan(topology, now, new, Some(versions::Holding { idle, deadline, bits }))?
        }
        Consistency::Bandwidth => bandwidth::plan(topology, now, new)?,
    });
    limit::enforce(plan, topology, [old, new], &options.limits)
}

/// Clears away the versions that nothing leads to any more, and gives each switch its frame.
fn prepare(topology: &Topology, old: &Tables, new: &Tables) -> Plan {
    let mut plan = Plan::default();
    let in_use: BTreeSet<u16> = old.rules().flat_map(|(.., rule)| rule.tags()).collect();
    let mut drained = None;
    for (switch, place, _) in old.rules() {
        if matches!(place.role(), Role::Copy(tag) if !in_use.contains(&tag)) {
            let drained =
                *drained.get_or_insert_with(|| plan.add("drain", Step::Delay(topology.drain), []));
            plan.add("leftovers", Step::write(switch, place, None), [drained]);
        }
    }
    for (switch, (old, new)) in old.0.iter().zip(&new.0).enumerate() {
        // The first table's default comes last, since it leads to the others.
        let (last, first): (Vec<_>, Vec<_>) = differences(old, new, Role::Frame)
            .partition(|(place, _)| (place.table, place.priority) == (STEERING, 0));
        let mut write = |(place, rule), after: &[usize]| {
            plan.add("defaults", Step::write(switch, place, rule), after.iter().copied())
        };
        let first: Vec<usize> = first.into_iter().map(|change| write(change, &[])).collect();
        last.into_iter().for_each(|change| _ = write(change, &first));
    }
    plan
}

fn at_once(old: &Tables, new: &Tables) -> Plan {
    let mut plan = Plan::default();
    for (switch, (old, new)) in old.0.iter().zip(&new.0).enumerate() {
        let versions =
            old.keys().filter(|place| matches!(place.role(), Role::Entry | Role::Copy(_)));
        for (place, rule) in
            differences(old, new, Role::Base).chain(versions.map(|place| (place, None)))
        {
            plan.add("new rules", Step::write(switch, place, rule), []);
        }
    }
    plan
}
