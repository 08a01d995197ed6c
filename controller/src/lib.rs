//! Consistent updates of a network of OpenFlow switches, without I/O.
//!
//! It follows "Consistent Updates for Software-Defined Networks" by Reitblatt, Foster, Rexford and
//! Walker, and "On Consistent Updates in Software Defined Networks" by Mahajan and Wattenhofer.
//!
//! A configuration compiles to [`Tables`], and so do the flows that a [`Session`] reads from a switch.
//! [`plan`] leads from any tables that an earlier plan may have left to a configuration, so an
//! interrupted update needs no record of its own.

mod classes;
mod conversation;
mod dag;
mod files;
mod picture;
mod plan;
mod progress;
mod rule;
mod session;
mod swap;
mod topology;
mod verify;
mod wire;

pub use dag::{Node, Plan, Step};
pub use picture::Picture;
pub use plan::{Consistency, NoPlan, Options, plan};
pub use progress::Progress;
pub use rule::{Effect, Life, Place, Rule, Table, Tables, Tagging, Way};
pub use session::{News, Session, Trouble};
pub use swap::Swap;
pub use topology::{Peer, Switch, Topology};
pub use verify::{Violation, verify};
