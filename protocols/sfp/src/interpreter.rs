//! Runs a program on one packet. This is what the language means.

use routerd_config::sfp::{Condition, Expression, Packet, Statement, Step, Value};

use crate::network::{Network, Outcome};

struct Run<'a> {
    network: &'a Network,
    packet: &'a Packet,
    variables: Vec<Value>,
}

pub fn interpret(network: &Network, packet: &Packet) -> Outcome {
    let mut run = Run { network, packet, variables: vec![None; network.program.variables] };
    run.block(&network.program.body).unwrap_or(Outcome::Drop)
}

impl Run<'_> {
    fn block(&mut self, block: &[Statement]) -> Option<Outcome> {
        block.iter().find_map(|statement| match &statement.step {
            Step::Assign(variable, value) => {
                self.variables[*variable] = self.value(value);
                None
            }
            Step::If(branches) => {
                self.block(&branches.iter().find(|(condition, _)| self.holds(condition))?.1)
            }
            Step::Drop => Some(Outcome::Drop),
            Step::Route => Some(Outcome::Route),
            Step::Output(port) => Some(self.network.output(self.value(port))),
            Step::ShortestPath(class, name) => {
                Some(self.network.shortest_path(self.value(class), self.value(name)))
            }
            Step::Federate(peers) => Some(self.network.leave(peers, None)),
        })
    }

    fn holds(&self, condition: &Condition) -> bool {
        match condition {
            Condition::Within(key, ranges) => self.key(key).is_some_and(|key| ranges.contains(key)),
            Condition::Not(inner) => !self.holds(inner),
            Condition::All(parts) => parts.iter().all(|part| self.holds(part)),
            Condition::Any(parts) => parts.iter().any(|part| self.holds(part)),
        }
    }

    /// A value, or an address.
    fn key(&self, expression: &Expression) -> Option<u128> {
        match expression {
            Expression::Header(header) => self.packet.get(*header),
            other => self.value(other).map(u128::from),
        }
    }

    fn value(&self, expression: &Expression) -> Value {
        match expression {
            Expression::Constant(value) => *value,
            Expression::Header(header) => self.packet.get(*header).map(|it| it as u64),
            Expression::Variable(variable) => self.variables[*variable],
            Expression::Lookup(table, key) => {
                self.network.program.tables[*table].get(self.key(key))
            }
            Expression::Binary(operator, pair) => {
                operator.apply(self.value(&pair[0]), self.value(&pair[1]))
            }
        }
    }
}
