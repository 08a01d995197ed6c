//! From a program to one table for each instruction, and from those to a few.

mod expand;
mod lower;

use crate::Pipeline;
use crate::network::Network;

/// Of a switch's 64, the first holds the version, and the last six the peers' answers.
pub const MAX_TABLES: usize = 57;
const MAX_RULES: usize = 200_000;

/// A program that no switch would hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TooLarge {
    pub line: usize,
    pub why: String,
}

impl TooLarge {
    fn in_rules(line: usize) -> Self {
        Self {
            line,
            why: format!("with this statement the policy takes more than {MAX_RULES} rules"),
        }
    }
}

pub fn compile(network: &Network) -> Result<Pipeline, TooLarge> {
    expand::expand(lower::lower(network)?)
}
