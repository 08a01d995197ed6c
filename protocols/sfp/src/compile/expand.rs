//! Deep expansion: a table is merged into the rules that lead to it, if that makes no more rules.
//!
//! So a chain of tests becomes one table, and so do tables on the same header, whose rules mostly
//! exclude each other. Tables on different headers would multiply, and stay apart.

use std::collections::{BTreeMap, BTreeSet};

use super::{MAX_RULES, MAX_TABLES, TooLarge};
use crate::pipeline::{Action, Next, Pipeline, Rule, Table};

/// Of pairs of rules that one merge may look at.
const MAX_PAIRS: usize = 1_000_000;

struct Expansion {
    /// Those that are merged, or that nothing leads to, are empty.
    tables: Vec<Table>,
    sources: Vec<BTreeSet<usize>>,
}

pub(super) fn expand(pipeline: Pipeline) -> Result<Pipeline, TooLarge> {
    let mut expansion = Expansion::new(pipeline);
    // A switch has only so many tables, so ever dearer merges are taken until they fit.
    for growth in [0, 0, 4, 64, 1024, 16_384] {
        for table in 1..expansion.tables.len() {
            expansion.merge(table, growth);
        }
        expansion = Expansion::new(expansion.finish());
        if growth > 0 && expansion.tables.len() <= MAX_TABLES {
            break;
        }
    }
    let (pipeline, mut rules) = (Pipeline { tables: expansion.tables }, 0);
    for (number, table) in pipeline.tables.iter().enumerate() {
        rules += table.rules.len();
        if rules > MAX_RULES {
            return Err(TooLarge::in_rules(table.line));
        } else if number == MAX_TABLES {
            let why =
                format!("from this statement on, the policy takes more than {MAX_TABLES} tables");
            return Err(TooLarge { line: table.line, why });
        }
    }
    Ok(pipeline)
}

impl Expansion {
    fn new(Pipeline { mut tables }: Pipeline) -> Self {
        // What only passes packets on is skipped, so that long chains of tests stay cheap to merge.
        for number in (0..tables.len()).rev() {
            let (own, later) = tables[number..].split_at_mut(1);
            for action in own[0].rules.iter_mut().map(|rule| &mut rule.action) {
                if let Next::Table(next) = action.next
                    && let [only] = &later[next - number - 1].rules[..]
                {
                    *action = followed(action, &only.action);
                }
            }
        }
        let mut sources = vec![BTreeSet::new(); tables.len()];
        for number in 0..tables.len() {
            if number > 0 && sources[number].is_empty() {
                tables[number].rules.clear();
            }
            tables[number].successors().for_each(|next| _ = sources[next].insert(number));
        }
        Self { tables, sources }
    }

    fn merge(&mut self, number: usize, growth: usize) {
        let growth = if self.tables.len() > MAX_TABLES { growth } else { 0 };
        let (inner, mut replacements) = (&self.tables[number].rules, Vec::new());
        let leads_here = |rule: &&Rule| rule.action.next == Next::Table(number);
        let outer = || {
            self.sources[number].iter().flat_map(|&it| &self.tables[it].rules).filter(leads_here)
        };
        let mut room = outer().count() + inner.len() + growth;
        if outer().count() * inner.len() > MAX_PAIRS {
            return;
        }
        for rule in outer() {
            let merged = merged(rule, inner);
            let Some(left) = room.checked_sub(merged.len()) else { return };
            room = left;
            replacements.push(merged);
        }
        let mut replacements = replacements.into_iter();
        let gone = std::mem::take(&mut self.tables[number]);
        gone.successors().for_each(|next| _ = self.sources[next].remove(&number));
        for source in std::mem::take(&mut self.sources[number]) {
            let mut rules = Vec::new();
            for rule in std::mem::take(&mut self.tables[source].rules) {
                if leads_here(&&rule) {
                    let merged = replacements.next().unwrap_or_default();
                    for inner in &merged {
                        if let Next::Table(next) = inner.action.next {
                            self.sources[next].insert(source);
                        }
                    }
                    rules.extend(merged.into_iter().map(|inner| ((rule.rank, inner.rank), inner)));
                } else {
                    rules.push(((rule.rank, 0), rule));
                }
            }
            self.tables[source].rules = tidy(rules);
        }
    }

    /// Leaves out the tables that have gone, and the variables that nothing reads.
    fn finish(self) -> Pipeline {
        let mut pipeline = Pipeline { tables: Self::new(Pipeline { tables: self.tables }).tables };
        let live = pipeline.live_variables();
        let kept = pipeline.tables.iter().enumerate().filter(|(_, table)| !table.rules.is_empty());
        let numbers: BTreeMap<usize, usize> = kept.map(|(old, _)| old).zip(0..).collect();
        pipeline.tables.retain(|table| !table.rules.is_empty());
        for table in &mut pipeline.tables {
            for Action { sets, next } in table.rules.iter_mut().map(|rule| &mut rule.action) {
                sets.retain(|variable, _| matches!(*next, Next::Table(next) if live[next].contains(variable)));
                if let Next::Table(next) = next {
                    *next = numbers[next];
                }
            }
            table.rules = tidy(table.rules.drain(..).map(|rule| ((rule.rank, 0), rule)).collect());
        }
        pipeline
    }
}

fn followed(first: &Action, second: &Action) -> Action {
    let sets = first.sets.iter().chain(&second.sets).map(|(&variable, &value)| (variable, value));
    let goes_on = matches!(second.next, Next::Table(_));
    Action { sets: sets.filter(|_| goes_on).collect(), next: second.next.clone() }
}

/// The rules of a table, for the packets that one rule sends there.
fn merged(outer: &Rule, inner: &[Rule]) -> Vec<Rule> {
    let mut rules = Vec::new();
    for rule in inner {
        let mut needs = outer.needs.clone();
        let agrees = rule.needs.iter().all(|(&variable, value)| {
            value
                == outer
                    .action
                    .sets
                    .get(&variable)
                    .unwrap_or_else(|| needs.entry(variable).or_insert(*value))
        });
        let Some(region) = agrees.then(|| outer.region.and(&rule.region)).flatten() else {
            continue;
        };
        let takes_all = region == outer.region && needs == outer.needs;
        rules.push(Rule {
            rank: rule.rank,
            region,
            needs,
            action: followed(&outer.action, &rule.action),
        });
        if takes_all {
            break;
        }
    }
    rules
}

/// Ranks rules by their keys, and drops those just above the last that do the same as it.
fn tidy(mut rules: Vec<((usize, usize), Rule)>) -> Vec<Rule> {
    rules.sort_by_key(|(key, _)| *key);
    let Some(last) = rules.pop() else { return Vec::new() };
    let lowest_other =
        rules.iter().rev().find(|(_, rule)| rule.action != last.1.action).map(|(key, _)| *key);
    rules.retain(|(key, rule)| rule.action != last.1.action || Some(*key) < lowest_other);
    rules.push(last);
    let (mut rank, mut previous) = (0, None);
    let ranked = rules.into_iter().map(|(key, rule)| {
        rank += usize::from(previous.replace(key).is_some_and(|previous| previous != key));
        Rule { rank, ..rule }
    });
    ranked.collect()
}
