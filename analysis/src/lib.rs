//! Tells what a network of routerd routers will do, from its files alone.
//!
//! [`simulator`] runs the daemon's own protocols and RIB manager on virtual time. [`check`] finds
//! every state that they can end in, and [`migrate`] plans a way from one network to another.

pub mod check;
mod draft;
pub mod graph;
pub mod migrate;
mod model;
mod network;
mod predict;
pub mod protocols;
mod remark;
pub mod report;
pub mod simulator;

pub use network::{Files, Network};
pub use predict::{Outlook, Route};
pub use remark::Remark;
