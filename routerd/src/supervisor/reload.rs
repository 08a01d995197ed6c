//! Changes to the running config: previewed, applied, on trial and undone.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use humantime::format_duration;
use routerd_config::{Config, Difference, LogLevel, Problems};
use serde_json::{Value, json};
use tokio::task::{AbortHandle, spawn_blocking};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{error, info, warn};

use super::{Supervisor, metrics, sockets};
use crate::failure::Failure;

/// A file may be on a share that has gone.
const READING_TIME: Duration = Duration::from_secs(60);
const MAX_EDITS_SHOWN: usize = 1000;

#[derive(Clone)]
pub struct Loaded {
    pub config: Arc<Config>,
    text: Arc<str>,
}

impl Loaded {
    pub fn read(path: &Path) -> Result<Self, Failure> {
        let (config, text) = crate::loading::load(path).map_err(Failure::BadConfig)?;
        Ok(Self { config: config.into(), text: text.into() })
    }
}

pub struct Running {
    loaded: Loaded,
    trial: Option<Trial>,
    pub metrics: Option<metrics::Server>,
}

/// A change that is undone unless it is confirmed.
struct Trial {
    previous: Loaded,
    ends: Instant,
    timer: AbortHandle,
}

impl Running {
    pub fn new(loaded: Loaded) -> Self {
        Self { loaded, trial: None, metrics: None }
    }

    pub fn config(&self) -> &Config {
        &self.loaded.config
    }

    fn end_trial(&mut self) -> Result<Loaded, Failure> {
        let none =
            "no change is waiting to be confirmed; if its time ran out, it has been rolled back";
        let trial = self.trial.take().ok_or(Failure::Operation(none.into()))?;
        trial.timer.abort();
        Ok(trial.previous)
    }
}

impl Supervisor {
    pub(super) async fn reload(
        self: &Arc<Self>,
        confirm_within: Option<Duration>,
    ) -> Result<Difference, Failure> {
        let outcome = self.try_reload(confirm_within).await;
        match &outcome {
            Ok(difference) if difference.is_empty() => info!("reloaded: nothing changed"),
            Ok(Difference { added, changed, removed }) => {
                info!(?added, ?changed, ?removed, "reloaded")
            }
            Err(Failure::BadConfig(Problems(problems)) | Failure::BadFiles(Problems(problems))) => {
                problems.iter().for_each(|problem| error!("reload refused: {}", problem.summary()));
            }
            Err(Failure::BadInput(why) | Failure::Operation(why)) => {
                error!("reload refused: {why}")
            }
            Err(Failure::OutputClosed) => {}
        }
        outcome
    }

    async fn try_reload(
        self: &Arc<Self>,
        confirm_within: Option<Duration>,
    ) -> Result<Difference, Failure> {
        let _turn = self.reloading.lock().await;
        let new = self.read_file().await?;
        let mut running = self.running.lock().await;
        if let Some(trial) = &running.trial {
            let left = (trial.ends - Instant::now()).as_secs();
            return Err(Failure::Operation(format!(
                "an earlier change has {left}s left to be confirmed; `routerd confirm` or `routerd rollback` first"
            )));
        }
        let previous = running.loaded.clone();
        let difference = self.switch(&mut running, new).await?;
        if let Some(span) = confirm_within {
            info!("the change is rolled back in {} unless it is confirmed", format_duration(span));
            let ends = Instant::now() + span;
            running.trial = Some(Trial { previous, ends, timer: self.roll_back_at(ends) });
        }
        Ok(difference)
    }

    fn roll_back_at(self: &Arc<Self>, time: Instant) -> AbortHandle {
        let supervisor = self.clone();
        let timer = tokio::spawn(async move {
            sleep_until(time).await;
            let mut running = supervisor.running.lock().await;
            if let Some(trial) = running.trial.take() {
                warn!("the change was not confirmed in time");
                supervisor.restore(&mut running, trial.previous).await;
            }
        });
        timer.abort_handle()
    }

    pub(super) async fn confirm(&self) -> Result<(), Failure> {
        self.running.lock().await.end_trial()?;
        info!("the change is confirmed");
        Ok(())
    }

    pub(super) async fn roll_back(self: &Arc<Self>) -> Result<Difference, Failure> {
        let mut running = self.running.lock().await;
        let previous = running.end_trial()?;
        Ok(self.restore(&mut running, previous).await)
    }

    /// The routing comes back even if the group or the metrics' port cannot.
    async fn restore(self: &Arc<Self>, running: &mut Running, previous: Loaded) -> Difference {
        if let Err(Failure::Operation(why) | Failure::BadInput(why)) =
            self.open_doors(running, &previous.config).await
        {
            error!("{why}");
        }
        let difference = self.adopt(running, previous).await;
        warn!("rolled back; {} still holds the change", self.config_path.display());
        difference
    }

    pub(super) async fn preview(&self) -> Result<Value, Failure> {
        let new = self.read_file().await?;
        sockets::control_group(&new.config)?;
        let old = self.running.lock().await.loaded.clone();
        let comparing = spawn_blocking(move || {
            let mut preview = json!(Difference::between(&old.config, &new.config));
            let edits = routerd_config::edits(&old.text, &new.text);
            let (shown, rest) = edits.split_at(edits.len().min(MAX_EDITS_SHOWN));
            (preview["edits"], preview["more_edits"]) = (json!(shown), rest.len().into());
            preview
        });
        Ok(comparing.await.map_err(anyhow::Error::from)?)
    }

    /// A new level lasts until the next reload.
    pub(super) async fn log_level(&self, level: Option<LogLevel>) -> LogLevel {
        let mut running = self.running.lock().await;
        if let Some(level) = level {
            Arc::make_mut(&mut running.loaded.config).log.level = level;
            self.apply(running.loaded.config.clone(), false).await;
        }
        running.config().log.level
    }

    async fn read_file(&self) -> Result<Loaded, Failure> {
        let path = self.config_path.clone();
        let reading = timeout(READING_TIME, spawn_blocking(move || Loaded::read(&path))).await;
        let slow = |_| {
            Failure::Operation(format!(
                "{} took over {READING_TIME:?} to read",
                self.config_path.display()
            ))
        };
        reading.map_err(slow)?.map_err(anyhow::Error::from)?
    }

    async fn switch(
        self: &Arc<Self>,
        running: &mut Running,
        new: Loaded,
    ) -> Result<Difference, Failure> {
        self.open_doors(running, &new.config).await?;
        Ok(self.adopt(running, new).await)
    }

    /// The part of a config that the host can refuse: the control group and the metrics' port.
    async fn open_doors(
        self: &Arc<Self>,
        running: &mut Running,
        config: &Config,
    ) -> Result<(), Failure> {
        let group = sockets::control_group(config)?;
        metrics::Server::move_to(&mut running.metrics, config.metrics_address, self).await?;
        Ok(self.socket.admit(group)?)
    }

    async fn adopt(&self, running: &mut Running, new: Loaded) -> Difference {
        let difference = Difference::between(running.config(), &new.config);
        running.loaded = new;
        self.apply(running.loaded.config.clone(), false).await;
        difference
    }
}
