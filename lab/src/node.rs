//! One running node of a lab.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;

use crate::daemon::Daemons;
use crate::network;
use crate::process::{self, COMMAND_TIMEOUT, Output};
use crate::route::{Route, parse_prefix};
use crate::sandbox::Sandbox;
use crate::topology::{self, Role};

const TAIL_LINES: usize = 30;
const TAIL_BYTES: u64 = 16 << 10;

#[derive(Debug)]
pub struct Node {
    spec: topology::Node,
    sandbox: Sandbox,
    daemons: Daemons,
}

impl Node {
    pub(crate) fn new(spec: topology::Node, sandbox: Sandbox) -> Self {
        Self { spec, sandbox, daemons: Daemons::default() }
    }

    pub fn name(&self) -> &str {
        &self.spec.name
    }

    pub fn role(&self) -> Role {
        self.spec.role
    }

    /// A command that runs inside the node, in `/`, with the node's environment.
    /// Whatever it leaves running ends with the lab.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.sandbox.command(program)
    }

    /// Runs a shell line in the node and returns its standard output. It is an error, with all
    /// the output, if the line fails or takes more than two minutes.
    pub fn run(&self, line: &str) -> Result<String> {
        let output = self.shell(line, COMMAND_TIMEOUT);
        output.and_then(|output| output.into_stdout(line)).with_context(|| self.place())
    }

    /// Like [`run`](Self::run), for a line that prints JSON.
    pub fn json(&self, line: &str) -> Result<serde_json::Value> {
        let text = self.run(line)?;
        serde_json::from_str(&text).with_context(|| format!("`{line}` printed no JSON: {text}"))
    }

    /// Runs `work` on a thread in the node's network namespace. A socket made there stays in the
    /// node, wherever it is used. The thread sees the machine's files, `/sys` included.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        self.sandbox.enter(work)
    }

    /// Where this process reaches a file or socket that the node has at `path`.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.sandbox.outside_path(path.as_ref())
    }

    /// Replaces the node's copy of a bound file, or adds a file beside it.
    pub fn replace_file(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> Result<()> {
        let path = path.as_ref();
        self.sandbox
            .write_file(path, contents.as_ref())
            .with_context(|| format!("cannot write {} {}", path.display(), self.place()))
    }

    /// Sets an interface up or down. The far end of its link gains or loses carrier.
    pub fn set_link(&self, interface: &str, up: bool) -> Result<()> {
        network::set_link(self, interface, up).with_context(|| self.place())
    }

    /// The IPv4 and IPv6 routes of the kernel's main table.
    pub fn routes(&self) -> Result<Vec<Route>> {
        let mut routes = self.list_routes(IpNet::V4(Default::default()), &[])?;
        routes.extend(self.list_routes(IpNet::V6(Default::default()), &[])?);
        Ok(routes)
    }

    /// The route that the kernel prefers among those for exactly `prefix`.
    pub fn route(&self, prefix: &str) -> Result<Option<Route>> {
        let prefix = parse_prefix(prefix)?;
        let default = IpNet::new(prefix.addr(), 0)?.trunc();
        let routes = self.list_routes(default, &["exact", &prefix.to_string()])?;
        Ok(routes.into_iter().min_by_key(|route| route.metric))
    }

    /// Like [`route`](Self::route), but its absence is an error, as [`wait_for`](crate::wait_for)
    /// wants it.
    pub fn require_route(&self, prefix: &str) -> Result<Route> {
        self.route(prefix)?.with_context(|| format!("{} has no route to {prefix}", self.name()))
    }

    /// The pid of routerd's supervisor, BIRD, FRR's zebra or a host's `cmd`, while it runs.
    pub fn daemon_pid(&self) -> Option<u32> {
        self.daemons.main_pid()
    }

    /// The pid of one of routerd's processes, such as `rib` or `ospf.core`, while it runs.
    pub fn process_pid(&self, name: &str) -> Result<u64> {
        let rows = self.json("routerd show processes --json")?;
        let row = rows.as_array().into_iter().flatten().find(|row| row["name"] == name);
        row.and_then(|row| row["pid"].as_u64())
            .with_context(|| format!("{} is not running {name}", self.name()))
    }

    /// Starts the daemon after it was stopped or has died, and waits until it answers.
    /// Returns its warnings.
    pub fn start_daemon(&self) -> Result<Vec<String>> {
        self.daemons.start(self).with_context(|| self.place())
    }

    /// Sends the daemon SIGTERM and waits for its end. One that takes over 30 s is killed.
    pub fn stop_daemon(&self) -> Result<()> {
        self.daemons.stop().with_context(|| self.place())
    }

    /// Makes the daemon read its configuration again. FRR is restarted for that.
    /// Returns its warnings.
    pub fn reload(&self) -> Result<Vec<String>> {
        self.daemons.reload(self).with_context(|| self.place())
    }

    /// All that the node's daemons have printed, across restarts.
    pub fn log(&self) -> String {
        self.log_end(u64::MAX)
    }

    /// Fails if a routing daemon has ended by itself. A host's `cmd` may end when it likes.
    pub(crate) fn check_daemons(&self) -> Result<()> {
        match self.daemons.dead().filter(|_| self.role().is_router()) {
            Some(daemon) => bail!("{daemon} has died {}", self.place()),
            None => Ok(()),
        }
    }

    pub(crate) fn log_tail(&self) -> String {
        let log = self.log_end(TAIL_BYTES);
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
    }

    pub(crate) fn shell(&self, line: &str, timeout: Duration) -> Result<Output> {
        process::capture(self.command("sh").args(["-c", "--", line]), timeout)
    }

    pub(crate) fn spec(&self) -> &topology::Node {
        &self.spec
    }

    pub(crate) fn sandbox(&self) -> &Sandbox {
        &self.sandbox
    }

    pub(crate) fn place(&self) -> String {
        format!("on {}", self.name())
    }

    fn log_end(&self, limit: u64) -> String {
        let log = File::open(self.sandbox.log_path());
        log.and_then(|log| process::read_end(&log, limit)).unwrap_or_default()
    }

    /// `default` is the default route of the address family to list.
    fn list_routes(&self, default: IpNet, selector: &[&str]) -> Result<Vec<Route>> {
        let family = if default.addr().is_ipv4() { "-4" } else { "-6" };
        let mut ip = self.command("ip");
        let listing = process::run(ip.args([family, "-json", "route", "show"]).args(selector));
        Route::parse_all(&listing.with_context(|| self.place())?, default)
    }
}
