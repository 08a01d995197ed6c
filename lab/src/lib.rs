//! Reads containerlab topologies and runs them in network namespaces.
//!
//! [`topology`] only reads. [`Lab`] runs what it has read, and is the harness of routerd's
//! end-to-end tests:
//!
//! ```no_run
//! use std::time::Duration;
//! use routerd_lab::{Lab, wait_for};
//!
//! let lab = Lab::start("triangle.clab.yml", "target/debug/routerd")?;
//! let route = wait_for("r1 to learn the far LAN", Duration::from_secs(30), || {
//!     lab["r1"].require_route("192.0.2.0/24")
//! })?;
//! assert!(route.is_via("10.0.12.2".parse()?));
//! lab["h1"].run("ping -c 1 192.0.2.10")?;
//! # anyhow::Ok(())
//! ```

pub mod cli;
mod daemon;
mod input;
mod interrupt;
mod lab;
mod network;
mod node;
mod process;
mod route;
mod sandbox;
mod scenario;
mod state;
pub mod testing;
pub mod topology;
mod wait;

pub use daemon::frr::frr_starts;
pub use input::InputError;
pub use lab::Lab;
pub use node::Node;
pub use route::{NextHop, Route};
pub use wait::{wait_for, wait_until};
