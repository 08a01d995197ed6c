//! The update DAG.

use std::time::Duration;

use serde_json::{Value, json};

use crate::rule::{Place, Rule, Tables};
use crate::topology::Topology;
use crate::wire;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Adds or replaces a rule or, with none, deletes it.
    Write {
        switch: usize,
        place: Box<Place>,
        rule: Option<Rule>,
    },
    /// Done this long after its parents.
    Delay(Duration),
    /// Done once the switch's timed rules have gone.
    Expiry {
        switch: usize,
    },
    And,
    /// Unlike the others, it waits for only one of its parents.
    Or,
}

impl Step {
    pub(crate) fn write(switch: usize, place: &Place, rule: Option<&Rule>) -> Self {
        Self::Write { switch, place: Box::new(*place), rule: rule.cloned() }
    }

    pub fn switch(&self) -> Option<usize> {
        match *self {
            Self::Write { switch, .. } | Self::Expiry { switch } => Some(switch),
            Self::Delay(_) | Self::And | Self::Or => None,
        }
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Write { rule: Some(_), .. } => "put",
            Self::Write { rule: None, .. } => "delete",
            Self::Delay(_) => "delay",
            Self::Expiry { .. } => "expiry",
            Self::And => "and",
            Self::Or => "or",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    pub step: Step,
    /// Its parents, which come before it in the plan.
    pub after: Vec<usize>,
    /// What it is for, in a few words.
    pub purpose: &'static str,
}

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub nodes: Vec<Node>,
    /// What the operator should know of it.
    pub notes: Vec<String>,
}

impl Plan {
    pub(crate) fn add(
        &mut self,
        purpose: &'static str,
        step: Step,
        after: impl IntoIterator<Item = usize>,
    ) -> usize {
        let mut after: Vec<usize> = after.into_iter().collect();
        after.sort_unstable();
        after.dedup();
        self.nodes.push(Node { step, after, purpose });
        self.nodes.len() - 1
    }

    /// A node that is done when all of these are, unless there are none.
    pub(crate) fn join(&mut self, nodes: impl IntoIterator<Item = usize>) -> Option<usize> {
        match Vec::from_iter(nodes)[..] {
            [] => None,
            [only] => Some(only),
            ref nodes => Some(self.add("", Step::And, nodes.iter().copied())),
        }
    }

    /// Adds a plan that starts once this one has ended.
    pub(crate) fn then(&mut self, next: Self) {
        self.notes.extend(next.notes);
        if next.nodes.is_empty() {
            return;
        }
        let mut is_needed = vec![false; self.nodes.len()];
        for node in self.nodes.iter().filter(|node| node.step != Step::Or) {
            node.after.iter().for_each(|&parent| is_needed[parent] = true);
        }
        let end = self.join((0..is_needed.len()).filter(|&node| !is_needed[node]));
        let first = self.nodes.len();
        for mut node in next.nodes {
            node.after.iter_mut().for_each(|parent| *parent += first);
            if node.after.is_empty() {
                node.after.extend(end);
            }
            self.nodes.push(node);
        }
    }

    /// Makes the tables what they are once all of it is done.
    pub(crate) fn apply_to(&self, tables: &mut Tables) {
        for node in &self.nodes {
            match &node.step {
                Step::Write { switch, place, rule: Some(rule) } => {
                    _ = tables.0[*switch].insert(**place, rule.clone())
                }
                Step::Write { switch, place, rule: None } => _ = tables.0[*switch].remove(place),
                Step::Expiry { switch } => tables.0[*switch].retain(|_, rule| !rule.is_timed()),
                Step::Delay(_) | Step::And | Step::Or => {}
            }
        }
    }

    pub fn writes(&self) -> usize {
        self.nodes.iter().filter(|node| matches!(node.step, Step::Write { .. })).count()
    }

    /// For each write, how many others must be done in turn before it.
    pub fn chain_lengths(&self) -> Vec<usize> {
        let (mut through, mut lengths) = (Vec::<usize>::new(), Vec::new());
        for Node { step, after, .. } in &self.nodes {
            let parents = after.iter().map(|&parent| through[parent]);
            let before = if *step == Step::Or { parents.min() } else { parents.max() }.unwrap_or(0);
            let is_write = matches!(step, Step::Write { .. });
            lengths.extend(is_write.then_some(before));
            through.push(before + usize::from(is_write));
        }
        lengths
    }

    pub fn to_json(&self, topology: &Topology) -> Value {
        let node = |(id, Node { step, after, purpose }): (usize, &Node)| {
            let mut node = json!({ "id": id, "kind": step.kind(), "after": after });
            if let Some(switch) = step.switch() {
                node["switch"] = topology.switches[switch].name.as_str().into();
            }
            match step {
                Step::Write { place, rule, .. } => {
                    node["rule"] = wire::describe(place, rule.as_ref()).into();
                }
                Step::Delay(time) => node["seconds"] = time.as_secs_f64().into(),
                Step::Expiry { .. } | Step::And | Step::Or => {}
            }
            if !purpose.is_empty() {
                node["purpose"] = (*purpose).into();
            }
            node
        };
        let mut plan = json!({
            "writes": self.writes(),
            "longest_chain": self.chain_lengths().into_iter().max().unwrap_or(0),
            "notes": self.notes,
        });
        plan["nodes"] = self.nodes.iter().enumerate().map(node).collect();
        plan
    }
}
