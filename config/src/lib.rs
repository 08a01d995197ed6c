//! routerd's configuration: the TOML format, its cross-checks, policies, and what a reload changes.
//!
//! A [`Config`] is canonical: two files that mean the same load as equal values.

pub mod bgp;
mod diff;
mod edits;
pub mod eigrp;
mod instances;
mod keys;
mod log;
mod net;
pub mod openflow;
pub mod ospf;
mod path;
mod place;
mod policy;
mod problem;
pub mod reader;
mod redistribute;
pub mod rip;
mod router;
mod schema;
pub mod sfp;
mod source;
mod statics;
mod text;

pub use diff::Difference;
pub use edits::{Edit, edits};
pub use keys::{Algorithm, Key, Secret};
pub use log::{Log, LogLevel};
pub use net::{Family, PrefixList, parse_prefix, read_prefix};
pub use policy::{Alteration, Attributes, Policy};
pub use problem::{Problem, Problems};
pub use redistribute::{Exports, Redistribute};
pub use router::{Config, Dataplane, Mode, ProtocolConfig, RibConfig};
pub use schema::schema;
pub use source::Source;
pub use statics::{StaticRoute, StaticTarget, Statics};
pub use text::{decode_text, read_text};
