//! One table for each instruction.
//!
//! A test or a lookup of a header is mapped symbolically: its ranges become the rules. Any other
//! instruction is explored: it gets a rule for each value that its operands can have by then.

use std::collections::{BTreeMap, BTreeSet};

use routerd_config::sfp::{Condition, Expression, Header, Ranges, Region, Statement, Step, Value};

use super::{MAX_RULES, TooLarge};
use crate::network::{Network, Outcome};
use crate::pipeline::{Action, Next, Pipeline, Rule, Table, Variables};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operand {
    Constant(Value),
    Header(Header),
    Variable(usize),
}

struct Lowering<'a> {
    network: &'a Network,
    tables: Vec<Table>,
    /// Until the end, `Next::Table` holds a label, and this has each label's table.
    labels: Vec<usize>,
    /// By variable, the values that it may have been given so far. The program's own come first.
    domains: Vec<BTreeSet<Value>>,
    /// How many of those the statement at hand uses.
    in_use: usize,
    line: usize,
    rules: usize,
}

fn go(label: usize) -> Action {
    Action { sets: Variables::new(), next: Next::Table(label) }
}

fn end(outcome: Outcome) -> Action {
    Action { sets: Variables::new(), next: Next::Done(outcome) }
}

pub(super) fn lower(network: &Network) -> Result<Pipeline, TooLarge> {
    let (tables, labels, in_use) = (Vec::new(), Vec::new(), network.program.variables);
    let domains = vec![BTreeSet::from([None]); in_use];
    let mut lowering = Lowering { network, tables, labels, domains, in_use, line: 1, rules: 0 };
    lowering.block(&network.program.body)?;
    lowering.add(Vec::new(), end(Outcome::Drop))?;
    for rule in lowering.tables.iter_mut().flat_map(|table| &mut table.rules) {
        if let Next::Table(label) = &mut rule.action.next {
            *label = lowering.labels[*label];
        }
    }
    Ok(Pipeline { tables: lowering.tables })
}

impl Lowering<'_> {
    fn label(&mut self) -> usize {
        self.labels.push(0);
        self.labels.len() - 1
    }

    /// Has a label stand for the next table.
    fn place(&mut self, label: usize) {
        self.labels[label] = self.tables.len();
    }

    fn add(&mut self, mut rules: Vec<Rule>, otherwise: Action) -> Result<(), TooLarge> {
        let rank = rules.last().map_or(0, |last| last.rank + 1);
        rules.push(Rule {
            rank,
            region: Region::default(),
            needs: Variables::new(),
            action: otherwise,
        });
        self.rules += rules.len();
        self.tables.push(Table { line: self.line, rules });
        if self.rules > MAX_RULES { Err(TooLarge::in_rules(self.line)) } else { Ok(()) }
    }

    fn block(&mut self, block: &[Statement]) -> Result<(), TooLarge> {
        let network = self.network;
        for Statement { line, step } in block {
            (self.line, self.in_use) = (*line, network.program.variables);
            match step {
                Step::Assign(variable, value) => self.assign(*variable, value)?,
                Step::If(branches) => {
                    let after = self.label();
                    for (condition, block) in branches {
                        let (yes, no) = (self.label(), self.label());
                        self.branch(condition, yes, no)?;
                        self.place(yes);
                        self.block(block)?;
                        self.add(Vec::new(), go(after))?;
                        self.place(no);
                    }
                    self.place(after);
                }
                Step::Drop => self.add(Vec::new(), end(Outcome::Drop))?,
                Step::Route => self.add(Vec::new(), end(Outcome::Route))?,
                Step::Federate(peers) => self.add(Vec::new(), end(network.leave(peers, None)))?,
                Step::Output(port) => {
                    let port = self.operand(port)?;
                    self.explore([port], |[port]| end(network.output(port)))?;
                }
                Step::ShortestPath(class, name) => {
                    let operands = [self.operand(class)?, self.operand(name)?];
                    self.explore(
                        operands,
                        |[class, name]| end(network.shortest_path(class, name)),
                    )?;
                }
            }
        }
        Ok(())
    }

    fn branch(&mut self, condition: &Condition, yes: usize, no: usize) -> Result<(), TooLarge> {
        match condition {
            Condition::Not(inner) => self.branch(inner, no, yes),
            Condition::All(parts) | Condition::Any(parts) => {
                let needs_all = matches!(condition, Condition::All(_));
                for part in parts {
                    let onward = self.label();
                    if needs_all {
                        self.branch(part, onward, no)
                    } else {
                        self.branch(part, yes, onward)
                    }?;
                    self.place(onward);
                }
                self.add(Vec::new(), go(if needs_all { yes } else { no }))
            }
            Condition::Within(key, ranges) => {
                self.in_use = self.network.program.variables;
                match self.operand(key)? {
                    Operand::Header(header) => {
                        self.add(Vec::from_iter(map(0, header, ranges, go(yes))), go(no))
                    }
                    key => self.explore([key], |[key]| {
                        go(if key.is_some_and(|it| ranges.contains(it.into())) { yes } else { no })
                    }),
                }
            }
        }
    }

    /// What is not plain is first put in a variable of its own.
    fn operand(&mut self, expression: &Expression) -> Result<Operand, TooLarge> {
        Ok(match *expression {
            Expression::Constant(value) => Operand::Constant(value),
            Expression::Header(header) => Operand::Header(header),
            Expression::Variable(variable) => Operand::Variable(variable),
            Expression::Lookup(..) | Expression::Binary(..) => {
                let variable = self.in_use;
                self.in_use += 1;
                self.domains.truncate(variable);
                self.domains.push(BTreeSet::new());
                self.assign(variable, expression)?;
                Operand::Variable(variable)
            }
        })
    }

    fn assign(&mut self, variable: usize, expression: &Expression) -> Result<(), TooLarge> {
        let (after, program) = (self.label(), &self.network.program);
        let set = |value| Action { sets: [(variable, value)].into(), next: Next::Table(after) };
        match expression {
            Expression::Lookup(table, key) => match (&program.tables[*table], self.operand(key)?) {
                (table, Operand::Header(header)) => {
                    let width =
                        |keys: &Ranges| Some(keys.parts().last()?.1 - keys.parts().first()?.0);
                    let ranks = table
                        .rows
                        .chunk_by(|one, other| width(&one.0) == width(&other.0))
                        .enumerate();
                    let rows =
                        ranks.flat_map(|(rank, rows)| rows.iter().map(move |row| (rank, row)));
                    let rules = rows
                        .filter_map(|(rank, (keys, value))| map(rank, header, keys, set(*value)));
                    self.add(rules.collect(), set(table.default))
                }
                (table, key) => self.explore([key], |[key]| set(table.get(key.map(u128::from)))),
            },
            Expression::Binary(operator, pair) => {
                let operands = [self.operand(&pair[0])?, self.operand(&pair[1])?];
                self.explore(operands, |[left, right]| set(operator.apply(left, right)))
            }
            plain => {
                self.operand(plain).and_then(|plain| self.explore([plain], |[value]| set(value)))
            }
        }?;
        let rules = self.tables.last().into_iter().flat_map(|table| &table.rules);
        self.domains[variable].extend(rules.flat_map(|rule| rule.action.sets.values()));
        self.place(after);
        Ok(())
    }

    /// Each value that an operand can have. A missing port comes last.
    fn cases(&self, operand: Operand) -> Vec<Value> {
        match operand {
            Operand::Constant(value) => vec![value],
            Operand::Variable(variable) => self.domains[variable].iter().copied().collect(),
            Operand::Header(header) => (0..=header.max() as u64)
                .map(Some)
                .chain(header.is_port().then_some(None))
                .collect(),
        }
    }

    /// Adds the table of an instruction with one or two operands.
    fn explore<const N: usize>(
        &mut self,
        operands: [Operand; N],
        act: impl Fn([Value; N]) -> Action,
    ) -> Result<(), TooLarge> {
        let cases = operands.map(|operand| self.cases(operand));
        let total = cases.iter().map(Vec::len).product();
        if total > 16 * MAX_RULES {
            return Err(TooLarge::in_rules(self.line));
        }
        // The last header's values are gathered into ranges, by all else and by what they lead to.
        let gathered = operands.iter().rposition(|operand| matches!(operand, Operand::Header(_)));
        let mut found = BTreeMap::<(usize, [Value; N], Action), Vec<(u128, u128)>>::new();
        for mut number in 0..total {
            let mut values = cases.each_ref().map(|cases| {
                let value = cases[number % cases.len()];
                number /= cases.len();
                value
            });
            let is_missing = |place: usize| {
                matches!(operands[place], Operand::Header(_)) && values[place].is_none()
            };
            let (missing, action) = ((0..N).filter(|&it| is_missing(it)).count(), act(values));
            let is_possible = operands[0] != operands[N - 1] || values[0] == values[N - 1];
            let ports = operands
                .iter()
                .filter(|it| matches!(it, Operand::Header(header) if header.is_port()));
            if is_possible && (missing == 0 || missing == ports.count()) {
                let point = gathered
                    .and_then(|place| values[place].take())
                    .map(|it| (it.into(), it.into()));
                found.entry((usize::from(missing > 0), values, action)).or_default().extend(point);
            }
            if found.len() > MAX_RULES {
                return Err(TooLarge::in_rules(self.line));
            }
        }
        let mut rules =
            Vec::from_iter(found.into_iter().filter_map(|((rank, values, action), points)| {
                let (mut region, mut needs) = (Region::default(), Variables::new());
                for (place, (operand, value)) in operands.into_iter().zip(values).enumerate() {
                    match (operand, value) {
                        (Operand::Variable(variable), _) => drop(needs.insert(variable, value)),
                        (Operand::Header(header), Some(it)) => {
                            region = region.with(header, &Ranges::between(it.into(), it.into()))?
                        }
                        (Operand::Header(header), None)
                            if gathered == Some(place) && !points.is_empty() =>
                        {
                            region = region.with(header, &points.iter().copied().collect())?;
                        }
                        _ => {}
                    }
                }
                Some(Rule { rank, region, needs, action })
            }));
        let otherwise = usual_action(&rules).unwrap_or_else(|| end(Outcome::Drop));
        // A rule for packets without ports would take those of a rule above it that was left out.
        let last_rank = rules.last().map(|rule| rule.rank);
        rules.retain(|rule| rule.action != otherwise || Some(rule.rank) != last_rank);
        self.add(rules, otherwise)
    }
}

fn map(rank: usize, header: Header, ranges: &Ranges, action: Action) -> Option<Rule> {
    Some(Rule {
        rank,
        region: Region::default().with(header, ranges)?,
        needs: Variables::new(),
        action,
    })
}

/// That of most rules of the last rank.
fn usual_action(rules: &[Rule]) -> Option<Action> {
    let (mut counts, rank) = (BTreeMap::<&Action, usize>::new(), rules.last()?.rank);
    rules
        .iter()
        .filter(|rule| rule.rank == rank)
        .for_each(|rule| *counts.entry(&rule.action).or_default() += 1);
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(action, _)| action.clone())
}
