//! Federation between separately run networks, after "SFP: Toward a Scalable, Efficient, Stable
//! Protocol for Federation of Software Defined Networks" by Le, Leet, Makaya, Rio, Wang and Yang.
//!
//! A domain's program is compiled once, to a [`Pipeline`] of tables. The switch's flows are that
//! pipeline, and so are the answers to peers: cut to the question, reduced to the rules that it
//! reaches, and then rebuilt as an [`Answer`], which depends only on which packets are transmitted.

mod answer;
mod bandwidth;
mod compile;
mod flows;
mod instance;
mod interpreter;
mod knowledge;
mod network;
mod pipeline;
mod policy;
mod rows;
mod wire;
mod work;

pub use self::answer::{Answer, Label};
use self::bandwidth::Inequality;
pub use self::compile::TooLarge;
pub use self::flows::VERSION_BITS;
pub use self::instance::{Errand, Request, Sfp};
pub use self::network::Outcome;
pub use self::pipeline::Pipeline;
pub use self::policy::Policy;
use self::wire::Question;
pub use self::wire::Refusal;
