//! Starting, reloading and stopping what a node runs.

pub(crate) mod frr;

use std::fs;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::interrupt;
use crate::node::Node;
use crate::process::{self, Process};
use crate::topology::Role;
use crate::wait::Pace;

const START_TIMEOUT: Duration = Duration::from_secs(60);
const STOP_GRACE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
struct Daemon {
    name: String,
    process: Process,
}

/// The processes that should be running on a node, the main one first.
#[derive(Debug, Default)]
pub(crate) struct Daemons(Mutex<Vec<Daemon>>);

impl Daemons {
    /// Returns once they answer, with what the user should be warned of.
    pub fn start(&self, node: &Node) -> Result<Vec<String>> {
        ensure!(self.main_pid().is_none(), "the daemon is running already");
        self.stop()?;
        let config = node.role().config_path().unwrap_or("".as_ref());
        match node.role() {
            Role::Routerd => {
                let mut routerd = node.command("routerd");
                self.launch(node, "routerd", routerd.args(["run", "-c"]).arg(config), || {
                    succeeds(node.command("routerd").args(["show", "processes", "--json"]))
                })?;
            }
            Role::Bird => {
                normalize_config(node)?;
                fs::create_dir_all(node.path("/run/bird"))?;
                // -d keeps it in the foreground and, unlike -f, sends its log to standard error.
                self.launch(
                    node,
                    "bird",
                    node.command("bird").args(["-d", "-c"]).arg(config),
                    || succeeds(node.command("birdc").args(["show", "status"])),
                )?;
            }
            Role::Frr => return frr::start(self, node),
            Role::Host | Role::Bridge => {
                if let [program, arguments @ ..] = &node.spec().command[..] {
                    self.launch(node, program, node.command(program).args(arguments), || true)?;
                }
            }
        }
        Ok(Vec::new())
    }

    pub fn reload(&self, node: &Node) -> Result<Vec<String>> {
        match node.role() {
            Role::Routerd => _ = process::run(node.command("routerd").arg("reload"))?,
            Role::Bird => {
                normalize_config(node)?;
                // birdc reports success even if the file was refused.
                let reply = process::run(node.command("birdc").arg("configure"))?;
                let accepted = reply.lines().any(|line| line.starts_with("Reconfigur"));
                ensure!(accepted, "BIRD refused its configuration: {}", reply.trim_end());
            }
            Role::Frr => return self.stop().and_then(|()| self.start(node)),
            Role::Host | Role::Bridge => bail!("only a router can reload"),
        }
        Ok(Vec::new())
    }

    pub fn stop(&self) -> Result<()> {
        let daemons = std::mem::take(&mut *self.list());
        // In reverse, so that FRR's protocols still have zebra to withdraw their routes from.
        daemons.iter().rev().try_for_each(|it| process::terminate(&[it.process], STOP_GRACE))
    }

    pub fn main_pid(&self) -> Option<u32> {
        let main = self.list().first()?.process;
        main.is_running().then_some(main.pid)
    }

    /// The name of a daemon that has ended without being stopped.
    pub fn dead(&self) -> Option<String> {
        self.list().iter().find(|it| !it.process.is_running()).map(|it| it.name.clone())
    }

    /// Starts a daemon and waits until it `answers`. One that fails to is not left running.
    fn launch(
        &self,
        node: &Node,
        name: &str,
        command: &mut Command,
        mut answers: impl FnMut() -> bool,
    ) -> Result<()> {
        let process = Process::start(command, &node.sandbox().log_path())?;
        let mut pace = Pace::new(START_TIMEOUT);
        while !answers() {
            interrupt::check()?;
            if !process.is_running() {
                bail!("{name} ended as it started:\n{}", node.log_tail());
            }
            if !pace.pause() {
                process::terminate(&[process], Duration::ZERO)?;
                bail!("{name} did not answer in {START_TIMEOUT:?}:\n{}", node.log_tail());
            }
        }
        self.list().push(Daemon { name: name.to_owned(), process });
        Ok(())
    }

    fn list(&self) -> MutexGuard<'_, Vec<Daemon>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn succeeds(command: &mut Command) -> bool {
    process::capture(command, START_TIMEOUT).is_ok_and(|output| output.status.success())
}

/// Rewrites the node's config as plain UTF-8, all that FRR and BIRD can read, and returns it.
fn normalize_config(node: &Node) -> Result<String> {
    let path = node.role().config_path().context("only a router has a config")?;
    let text = routerd_config::read_text(&node.path(path))
        .with_context(|| format!("cannot read {}", path.display()))?;
    node.replace_file(path, &text)?;
    Ok(text)
}
