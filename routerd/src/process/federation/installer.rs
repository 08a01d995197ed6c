//! Keeps a switch's flows equal to what the domain tells its peers.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Duration;

use routerd_config::openflow::{Channel, Tls};
use routerd_config::sfp;
use routerd_controller::Swap;
use routerd_flows::WrittenFlow;
use routerd_sfp::{Sfp, VERSION_BITS};
use serde_json::{Value, json};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use crate::channels::{self, Event, Handle, Security, Token};
use crate::process::sleep_until;

/// Short, since the agent starts when we do.
const CALL_AGAIN: Duration = Duration::from_millis(200);
const WRITE_AGAIN: Duration = Duration::from_secs(5);
const GOODBYE_TIME: Duration = Duration::from_secs(2);

pub struct Installer {
    /// With the certificates, if the channel uses them.
    target: Option<(Channel, Option<Tls>)>,
    call: Option<Call>,
    retry_at: Option<Instant>,
    version: u32,
    problem: Option<String>,
}

/// Dropping it closes the connection.
struct Call {
    task: JoinSet<io::Result<()>>,
    events: UnboundedReceiver<(Token, Event)>,
    handle: Option<Handle>,
    swap: Swap,
    /// What the switch has, or is being given, and of which revision that is.
    flows: Vec<WrittenFlow>,
    revision: Option<u64>,
}

fn target(config: &sfp::Sfp) -> Option<(Channel, Option<Tls>)> {
    config.install.map(|channel| (channel, channel.uses_tls.then(|| config.tls.clone())))
}

impl Call {
    fn new((channel, tls): (Channel, Option<Tls>)) -> Self {
        let ((sender, events), mut task) = (unbounded_channel(), JoinSet::new());
        task.spawn(async move {
            let security = tls.as_ref().map(Security::new).transpose().map_err(io::Error::other)?;
            channels::call(channel.address, security.as_ref(), &sender).await
        });
        Self { task, events, handle: None, swap: Swap::open(), flows: Vec::new(), revision: None }
    }

    fn flush(&mut self) {
        if let Some(handle) = &self.handle {
            handle.write(self.swap.take_output());
            handle.read_once();
        }
    }

    /// Tells how a swap went, if one has ended. The outer error ends the call.
    async fn serve(&mut self) -> Result<Option<Result<(), String>>, String> {
        let outcome = tokio::select! {
            biased;
            Some((_, event)) = self.events.recv() => match event {
                Event::Opened(_, handle) => self.handle.replace(handle).and(None),
                Event::Received(bytes) => self.swap.receive(&bytes).map_err(|it| it.to_string())?,
                Event::Closed => None,
            },
            ended = self.task.join_next() => return Err(match ended {
                Some(Ok(Err(error))) => format!("it cannot be reached: {error}"),
                _ => "it has closed the connection".into(),
            }),
        };
        self.flush();
        Ok(outcome.map(|it| it.map_err(|trouble| trouble.to_string())))
    }
}

impl Installer {
    pub fn new(config: &sfp::Sfp) -> Self {
        // The switch may still have a version of the process before this one.
        let version = RandomState::new().hash_one(()) as u32;
        Self { target: target(config), call: None, retry_at: None, version, problem: None }
    }

    pub async fn configure(&mut self, config: &sfp::Sfp) {
        let new = Self::new(config);
        if new.target != self.target {
            if config.install != self.target.as_ref().map(|(channel, _)| *channel) {
                self.withdraw().await;
            }
            *self = new;
        }
    }

    /// Starts a swap, if one is due. Changes during it wait, and so coalesce.
    pub fn follow(&mut self, sfp: &Sfp) {
        let Some(target) = self.target.as_ref().filter(|_| self.retry_at.is_none()) else { return };
        let call = self.call.get_or_insert_with(|| Call::new(target.clone()));
        let Some(revision) = sfp.revision().filter(|&it| Some(it) != call.revision) else { return };
        if call.handle.is_none() || call.swap.is_busy() {
            return;
        }
        call.revision = Some(revision);
        let [old, new] =
            [self.version, self.version.wrapping_add(1)].map(|it| it % (1 << VERSION_BITS));
        if sfp.flows(old).is_ok_and(|flows| flows == call.flows) {
            self.problem = None;
            return;
        }
        match sfp.flows(new) {
            Ok(flows) => {
                call.swap.begin(new, &flows);
                call.flush();
                (self.version, call.flows) = (new, flows);
            }
            Err(why) => self.note(why.into()),
        }
    }

    /// Waits for something to happen, and deals with it. Nothing is lost if this is cancelled.
    pub async fn serve(&mut self) {
        let outcome = tokio::select! {
            () = sleep_until(self.retry_at) => return self.retry_at = None,
            Some(outcome) = async { Some(self.call.as_mut()?.serve().await) } => outcome,
        };
        let (problem, delay) = match (outcome, &mut self.call) {
            (Ok(Some(Ok(()))), Some(call)) => {
                info!("the switch has the policy's {} flows", call.flows.len());
                return self.problem = None;
            }
            (Ok(Some(Err(problem))), Some(call)) => {
                (call.flows, call.revision) = (Vec::new(), None);
                (problem, WRITE_AGAIN)
            }
            (Ok(_), _) => return,
            (Err(problem), _) => {
                self.call = None;
                (problem, CALL_AGAIN)
            }
        };
        self.retry_at = Some(Instant::now() + delay);
        self.note(problem);
    }

    /// A problem that stays the same is logged once.
    fn note(&mut self, problem: String) {
        if self.problem.as_ref() != Some(&problem) {
            warn!("the switch does not follow the policy: {problem}");
            self.problem = Some(problem);
        }
    }

    pub async fn withdraw(&mut self) {
        let Some(mut call) = self.call.take().filter(|call| call.handle.is_some()) else { return };
        call.swap.withdraw();
        call.flush();
        _ = timeout(GOODBYE_TIME, async { while call.serve().await == Ok(None) {} }).await;
    }

    pub fn status(&self) -> Value {
        let Some((channel, _)) = &self.target else { return Value::Null };
        let flows =
            self.call.as_ref().filter(|it| !it.swap.is_busy()).map_or(0, |it| it.flows.len());
        let state = match (&self.problem, flows) {
            (Some(_), _) => "failed",
            (None, 0) => "installing",
            (None, _) => "installed",
        };
        json!({ "address": channel.address, "state": state, "flows": flows, "problem": self.problem })
    }
}
