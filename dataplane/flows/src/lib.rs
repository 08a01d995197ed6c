//! Flow tables with the meaning that OpenFlow 1.3 gives them, without I/O or a wire format.
//!
//! An agent sends [`Command`]s to a [`Plane`]. That publishes snapshots, which the threads that
//! carry packets read without a lock, so a batch of changes takes effect at once.

mod action;
mod classifier;
mod field;
mod frame;
mod matching;
mod pipeline;
mod plane;
mod routed;
pub mod shortest;
pub mod space;
mod switches;
mod syntax;

pub use action::{Action, Bucket, Instructions, port};
pub use classifier::Classifier;
pub use field::Field;
pub use frame::{finish_checksum, parse};
pub use matching::{Condition, Key, Match, Mismatch};
pub use pipeline::{Flow, FlowId, Scratch, TABLES};
pub use plane::{Command, Counts, Plane, Report};
pub use routed::{Routed, Rule, stand_in};
pub use switches::{AgentId, Exit, PacketIn, Shared, Switches};
pub use syntax::WrittenFlow;
