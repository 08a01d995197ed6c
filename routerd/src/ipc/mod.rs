//! What the processes and the command line say to each other. Both ends are always the same
//! binary, except on the control socket, where a request carries its version.

mod connection;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use routerd_config::{Dataplane, Log, LogLevel, ProtocolConfig, RibConfig, Source};
use routerd_ribmgr::{
    ClaimBatch, FibUpdate, Interfaces, OfferBatch, Page, Reach, RibOutUpdate, Topic,
};
use serde::{Deserialize, Serialize};

pub use self::connection::{Connection, Progress};
use crate::failure::Failure;

pub const RIB: &str = "rib";
pub const FASTPATH: &str = "fastpath";
/// The suffix of the socket on which the `fastpath` process serves the OpenFlow agents.
pub const FLOW: &str = "of";
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A file of run-time state. It is named after the control socket, so routers can share a folder.
pub fn beside(socket: &Path, suffix: &str) -> PathBuf {
    socket.with_added_extension(suffix)
}

/// From the command line to the supervisor, after a frame that holds [`VERSION`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// With a time, the change is undone after that unless it is confirmed.
    Reload {
        confirm_within: Option<Duration>,
    },
    /// What a reload would do.
    Preview,
    Confirm,
    RollBack,
    /// With no level, it only asks.
    LogLevel(Option<LogLevel>),
    Processes,
    Ask {
        process: String,
        query: Query,
    },
    /// Answered again and again, until the connection closes.
    Watch,
}

/// `after` is the cursor that the previous page gave.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    Routes {
        active_only: bool,
        after: Option<String>,
    },
    Interfaces,
    Dataplane,
    /// The RIB manager's counts, for metrics.
    Census,
    Explain(IpNet),
    Federation(routerd_sfp::Errand),
    Table {
        topic: Topic,
        after: Option<String>,
    },
}

/// Rows as a JSON array, which only the command line looks into.
#[derive(Debug, Serialize, Deserialize)]
pub struct Rows {
    pub json: String,
    pub next: Option<String>,
}

impl From<Page> for Rows {
    fn from(page: Page) -> Self {
        Self { json: serde_json::Value::from(page.rows).to_string(), next: page.next }
    }
}

pub type Answer = Result<Rows, Failure>;

pub fn answer_with(rows: impl IntoIterator<Item = serde_json::Value>) -> Answer {
    Ok(Page::whole(rows).into())
}

/// From the supervisor to a process, which gives an [`Answer`] to each but `Stop`, in order.
#[derive(Serialize, Deserialize)]
pub enum Call {
    Order(Order),
    /// Any answer shows that the process is not stuck.
    Ping,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// Always the first order.
    Configure {
        settings: Settings,
        log: Log,
        restarted: bool,
    },
    Ask(Query),
    Stop,
}

#[derive(Serialize, Deserialize)]
pub enum Settings {
    Rib(RibConfig),
    Instance(Box<ProtocolConfig>),
    Fastpath(Dataplane),
    /// Only the logging has changed.
    Unchanged,
}

#[derive(Serialize, Deserialize)]
pub enum ToRib {
    /// Always the first message.
    Hello(Role),
    Offers(OfferBatch),
    Claims(ClaimBatch),
    Watches(Vec<(IpAddr, bool)>),
    /// Asks for [`FromRib::Applied`] once all before it has taken effect.
    Barrier,
    /// Everything that the instance knew when it connected has been offered.
    Offered,
    /// It has also had time to hear from its neighbours.
    Converged,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Role {
    Instance(Source),
    Fastpath,
    Watcher,
}

#[derive(Serialize, Deserialize)]
pub enum FromRib {
    Interfaces(Interfaces),
    RibOut(Vec<RibOutUpdate>),
    Reach(Vec<Reach>),
    Fib(Vec<FibUpdate>),
    Changes(Rows),
    Applied,
}
