//! A policy program, with every name resolved.

use serde::{Deserialize, Serialize};

use super::{Header, Ranges};
use crate::problem::{Complaint, suggest};

/// What a variable holds: a number of 32 bits, a name, or nothing.
pub type Value = Option<u64>;

/// Names are numbered from here, in the order of [`Program::names`].
pub const FIRST_NAME: u64 = 1 << 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    pub body: Vec<Statement>,
    pub variables: usize,
    pub names: Vec<String>,
    pub tables: Vec<Lookup>,
    /// The switches' names. Everything else gives a switch by its place here.
    pub switches: Vec<String>,
    pub links: Vec<Link>,
    pub exits: Vec<Exit>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lookup {
    /// The first that holds a key decides. Rows of one size are apart, and the smaller come first.
    pub rows: Vec<(Ranges, Value)>,
    pub default: Value,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// Each is a switch and a port.
    pub ends: [(usize, u32); 2],
    pub weight: u32,
    /// Each way.
    pub capacity: Option<u64>,
    /// The classes of traffic that may use it; with none, all.
    pub classes: Vec<Value>,
}

/// Where packets leave the domain: to hosts, or to a peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Exit {
    pub name: u64,
    pub is_peer: bool,
    pub switch: usize,
    pub port: u32,
    pub mac: Option<u64>,
    pub capacity: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    pub line: usize,
    pub step: Step,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    Assign(usize, Expression),
    /// The first block whose condition holds is carried out.
    If(Vec<(Condition, Vec<Statement>)>),
    Drop,
    Route,
    Output(Expression),
    /// For a class of traffic, to the exit of that name.
    ShortestPath(Expression, Expression),
    /// To the best of these exits, which are peers, that carries the packet.
    Federate(Vec<usize>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expression {
    Constant(Value),
    Header(Header),
    Variable(usize),
    Lookup(usize, Box<Expression>),
    Binary(Operator, Box<[Expression; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    And,
    /// These give 1 or 0.
    Equal,
    Less,
    AtMost,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Within(Expression, Ranges),
    Not(Box<Condition>),
    /// With none, it holds.
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

impl Program {
    pub fn switch_named(&self, name: &str) -> Result<usize, Complaint> {
        self.switches.iter().position(|it| it.eq_ignore_ascii_case(name)).ok_or_else(|| {
            Complaint::new(
                format!("the policy has no switch `{name}`"),
                suggest(name, self.switches.iter().map(String::as_str)),
            )
        })
    }

    pub fn name(&self, name: u64) -> &str {
        &self.names[(name - FIRST_NAME) as usize]
    }
}

impl Lookup {
    pub fn get(&self, key: Option<u128>) -> Value {
        let row = self.rows.iter().find(|(keys, _)| key.is_some_and(|key| keys.contains(key)));
        row.map_or(self.default, |(_, value)| *value)
    }
}

impl Operator {
    /// Numbers wrap at 32 bits. Arithmetic on anything else, or a division by zero, gives nothing.
    pub fn apply(self, left: Value, right: Value) -> Value {
        let numbers = [left, right].map(|value| value.and_then(|it| u32::try_from(it).ok()));
        let result = match (self, numbers) {
            (Self::Equal, _) => u32::from(left.is_some() && left == right),
            (Self::Add, [Some(a), Some(b)]) => a.wrapping_add(b),
            (Self::Subtract, [Some(a), Some(b)]) => a.wrapping_sub(b),
            (Self::Multiply, [Some(a), Some(b)]) => a.wrapping_mul(b),
            (Self::Divide, [Some(a), Some(b)]) => a.checked_div(b)?,
            (Self::Remainder, [Some(a), Some(b)]) => a.checked_rem(b)?,
            (Self::And, [Some(a), Some(b)]) => a & b,
            (Self::Less, [Some(a), Some(b)]) => u32::from(a < b),
            (Self::AtMost, [Some(a), Some(b)]) => u32::from(a <= b),
            _ => return None,
        };
        Some(result.into())
    }
}
