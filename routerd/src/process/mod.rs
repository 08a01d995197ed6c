//! The processes that the supervisor starts. Each talks to it over its standard input.

mod agent;
mod capabilities;
mod fastpath;
mod federation;
mod instance;
mod link;
mod readiness;
mod rib;

use std::env;
use std::ffi::CString;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, bail};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use routerd_config::ProtocolConfig;
use tokio::net::UnixStream;
use tokio::time::Instant;

pub use self::rib::{Census, LATENCY_BOUNDS};
use crate::failure::Failure;
use crate::ipc::{Answer, Call, Connection, Order, RIB, Settings, answer_with, beside};
use crate::logging;

/// The name and the control socket, if the supervisor has started us as `routerd process NAME`.
pub fn assignment() -> Option<(String, PathBuf)> {
    let [_, command, name] = Vec::from_iter(env::args_os()).try_into().ok()?;
    let socket = env::var_os("ROUTERD_SOCKET").filter(|_| command == "process")?;
    Some((name.into_string().ok()?, socket.into()))
}

pub async fn run(name: String, socket: PathBuf) -> Result<(), Failure> {
    logging::start(&name);
    Ok(serve(&name, socket).await.with_context(|| name.clone())?)
}

async fn serve(name: &str, socket: PathBuf) -> anyhow::Result<()> {
    // Should the supervisor have died already, the read below ends the process instead.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    prctl::set_name(&CString::new(name)?)?;
    let stream = std::os::unix::net::UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    stream.local_addr().context("only `routerd run` starts this command")?;
    let mut supervisor = SupervisorLink(Connection::new(UnixStream::from_std(stream)?));
    let Order::Configure { settings, restarted, .. } = supervisor.next_order().await? else {
        bail!("the supervisor gave no config");
    };
    capabilities::keep_only_needed(&settings, &socket).context("cannot drop capabilities")?;
    supervisor.acknowledge();
    let rib_socket = beside(&socket, RIB);
    match settings {
        Settings::Rib(config) => rib::run(supervisor, &rib_socket, config, restarted).await,
        Settings::Instance(config) => match *config {
            ProtocolConfig::Openflow(config) => {
                agent::run(supervisor, &socket, name.into(), config).await
            }
            ProtocolConfig::Sfp(config) => {
                federation::run(supervisor, rib_socket, name.into(), config, restarted).await
            }
            config => instance::run(supervisor, rib_socket, name.into(), config, restarted).await,
        },
        Settings::Fastpath(config) => fastpath::run(supervisor, &socket, config).await,
        Settings::Unchanged => bail!("the supervisor gave no config"),
    }
}

struct SupervisorLink(Connection<Call, Answer>);

impl SupervisorLink {
    async fn next_order(&mut self) -> anyhow::Result<Order> {
        loop {
            match self.0.receive().await.context("lost the supervisor")? {
                Call::Ping => self.acknowledge(),
                Call::Order(order) => {
                    if let Order::Configure { log, .. } = order {
                        logging::configure(log);
                    }
                    return Ok(order);
                }
            }
        }
    }

    fn answer(&mut self, answer: &Answer) {
        self.0.send(answer);
    }

    fn acknowledge(&mut self) {
        self.answer(&answer_with([]));
    }
}

/// Waits for a deadline, or for ever if there is none.
async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) if deadline <= Instant::now() => {}
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

fn no_such_table(process: impl std::fmt::Display) -> Answer {
    Err(Failure::BadInput(format!("{process} keeps no such table")))
}
