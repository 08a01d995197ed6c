//! Keeps each switch within its number of rules, by making additions wait for deletions.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::NoPlan;
use crate::dag::{Node, Plan, Step};
use crate::rule::Tables;
use crate::topology::Topology;

pub(super) fn enforce(
    plan: Plan,
    topology: &Topology,
    [old, new]: [&Tables; 2],
    limits: &[Option<usize>],
) -> Result<Plan, NoPlan> {
    let name = |switch: usize| &topology.switches[switch].name;
    let limit = |switch: usize| limits[switch].unwrap_or(usize::MAX);
    if let Some(switch) = (0..limits.len()).find(|&switch| new.0[switch].len() > limit(switch)) {
        let (name, needed, limit) = (name(switch), new.0[switch].len(), limit(switch));
        return Err(NoPlan(format!(
            "the new configuration needs {needed} rules on {name}, which may hold {limit}"
        )));
    }
    let (mut written, mut additions) = (FxHashMap::default(), vec![0; limits.len()]);
    let adds_on = |node: &Node| match &node.step {
        Step::Write { switch, place, rule } if limits[*switch].is_some() => {
            let was_there = written.insert((*switch, **place), rule.is_some());
            let is_new =
                rule.is_some() && !was_there.unwrap_or_else(|| old.0[*switch].contains_key(place));
            additions[*switch] += usize::from(is_new);
            is_new.then_some(*switch)
        }
        _ => None,
    };
    let adds: Vec<Option<usize>> = plan.nodes.iter().map(adds_on).collect();
    let free = Vec::from_iter(
        (0..limits.len()).map(|switch| limit(switch).saturating_sub(old.0[switch].len())),
    );
    if additions.iter().zip(&free).all(|(additions, free)| additions <= free) {
        return Ok(plan);
    }
    let excess = (0..limits.len()).map(|switch| old.0[switch].len().saturating_sub(limit(switch)));
    schedule(plan, &adds, free, excess.collect()).map_err(|switch| {
        let (name, limit) = (name(switch), limit(switch));
        NoPlan(format!(
            "the consistency and the limit of {limit} rules on {name} cannot both hold in any order that was found: \
             {name} must take a new rule before an old one can go"
        ))
    })
}

/// Plays the plan, adding a rule only when nothing else can be done. The error is a switch that is stuck.
fn schedule(
    mut plan: Plan,
    adds: &[Option<usize>],
    mut free: Vec<usize>,
    mut excess: Vec<usize>,
) -> Result<Plan, usize> {
    let mut children = vec![Vec::new(); adds.len()];
    for (id, node) in plan.nodes.iter().enumerate() {
        node.after.iter().for_each(|&parent| children[parent].push(id));
    }
    let mut awaited: Vec<usize> = plan.nodes.iter().map(|node| node.after.len()).collect();
    // The additions that are the nearest to letting something else happen go first.
    let rank = |id: usize| {
        children[id].iter().map(|&child| (awaited[child], child)).min().unwrap_or((usize::MAX, 0))
    };
    let ranks: Vec<_> = (0..adds.len()).map(rank).collect();
    let mut ready: Vec<usize> = (0..adds.len()).filter(|&id| awaited[id] == 0).collect();
    let mut waiting = vec![BTreeSet::new(); free.len()];
    // The deletions whose room is not taken yet; and those that bring a switch back within its limit.
    let (mut vacated, mut overdue) = (vec![Vec::new(); free.len()], vec![Vec::new(); free.len()]);
    let mut order = Vec::new();
    while order.len() < adds.len() {
        let id = match ready.pop() {
            Some(id) if let Some(switch) = adds[id] => {
                waiting[switch].insert((ranks[id], id));
                continue;
            }
            Some(id) => id,
            None => {
                let mut wanting = (0..free.len()).filter(|&switch| !waiting[switch].is_empty());
                let first = wanting.clone().next().unwrap_or(0);
                let switch = wanting
                    .find(|&switch| free[switch] + vacated[switch].len() > 0)
                    .ok_or(first)?;
                let (_, id) = waiting[switch].pop_first().ok_or(switch)?;
                match free[switch].checked_sub(1) {
                    Some(left) => free[switch] = left,
                    None => plan.nodes[id]
                        .after
                        .extend(vacated[switch].pop().iter().chain(&overdue[switch])),
                }
                id
            }
        };
        if let Step::Write { switch, rule: None, .. } = plan.nodes[id].step {
            if excess[switch] > 0 { &mut overdue[switch] } else { &mut vacated[switch] }.push(id);
            excess[switch] = excess[switch].saturating_sub(1);
        }
        order.push(id);
        for &child in &children[id] {
            awaited[child] -= 1;
            ready.extend((awaited[child] == 0).then_some(child));
        }
    }
    let (mut sorted, mut numbers) =
        (Plan { nodes: Vec::new(), notes: plan.notes }, vec![0; adds.len()]);
    for id in order {
        let Node { step, after, purpose } = &plan.nodes[id];
        numbers[id] =
            sorted.add(purpose, step.clone(), after.iter().map(|&parent| numbers[parent]));
    }
    Ok(sorted)
}
