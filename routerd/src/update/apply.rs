//! `routerd update apply`. It keeps no state: each attempt plans from what the switches have.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use clap::Args;
use routerd_controller::{
    Consistency, Options, Tables, Topology, Trouble, Violation, plan, verify,
};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};

use super::execute::{Pace, Tally, execute};
use super::manner::Manner;
use super::switches::{Addresses, Cause, Setback, Switches};
use super::{read_and_verify, report_violations};
use crate::check::progress_bar;
use crate::failure::Failure;

const RETRY_DELAY: Duration = Duration::from_millis(500);
/// Plans that may be refused, or leave the switches other than they should be.
const MAX_FAILED_PLANS: usize = 4;
const MAX_PLANS: usize = 50;

#[derive(Args)]
pub struct Apply {
    /// The file of switches, hosts, links and properties
    topology: PathBuf,
    /// The configuration that the switches are to have
    new: PathBuf,
    #[command(flatten)]
    manner: Manner,
    /// How long a switch may be unreachable or silent
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = parse_time)]
    timeout: Duration,
    /// Go ahead even though the switches' present rules break a property
    #[arg(long)]
    repair: bool,
    /// Rehearse a slow switch, by holding each of its writes back
    #[arg(long, value_name = "SWITCH=TIME", value_parser = parse_lag)]
    lag: Vec<(String, Duration)>,
}

fn parse_time(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    (time <= Duration::from_secs(86_400))
        .then_some(time)
        .ok_or_else(|| "it must be at most 24h".into())
}

fn parse_lag(text: &str) -> Result<(String, Duration), String> {
    let (switch, time) = text.split_once('=').ok_or("write it like s1=2s")?;
    Ok((switch.to_owned(), parse_time(time)?))
}

struct Target {
    topology: Topology,
    addresses: Addresses,
    tables: Tables,
    options: Options,
    lags: Vec<Duration>,
}

enum Outcome {
    /// The switches were found as they should be.
    Reached,
    Executed,
    Broken(Vec<Violation>),
    Setback(Setback),
}

struct Update {
    generation: u64,
    patience: Duration,
    checks_old: bool,
    tally: Tally,
    plans: usize,
    failed_plans: usize,
    /// When the switches were last all read or written to.
    last_heard: Instant,
    /// How many rules each had then.
    sizes: Vec<usize>,
    notes: Vec<String>,
}

impl Apply {
    fn load(&self) -> Result<(Target, Vec<Violation>), Failure> {
        let consistency = self.manner.consistency()?;
        let topology = Topology::read(&self.topology).map_err(Failure::BadFiles)?;
        let (tables, violations) = read_and_verify(&topology, &self.new)?;
        let mut lags = vec![Duration::ZERO; topology.switches.len()];
        for (name, lag) in &self.lag {
            lags[topology
                .switch_named(name)
                .map_err(|why| Failure::BadInput(format!("--lag: {}", why.message)))?] = *lag;
        }
        let (addresses, options) =
            (Addresses::of(&topology)?, Options::new(consistency, &topology));
        Ok((Target { topology, addresses, tables, options, lags }, violations))
    }
}

pub async fn run(apply: Apply, json: bool) -> Result<ExitCode, Failure> {
    let (mut hangups, start) = (signal(SignalKind::hangup())?, Instant::now());
    let (mut target, violations) = apply.load()?;
    if !violations.is_empty() {
        return Ok(report_violations(&apply.new.display().to_string(), &violations, json));
    }
    let mut update = Update {
        generation: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64,
        patience: apply.timeout,
        checks_old: !apply.repair,
        tally: Tally::default(),
        plans: 0,
        failed_plans: 0,
        last_heard: start,
        sizes: Vec::new(),
        notes: Vec::new(),
    };
    let mut was_executed = false;
    loop {
        let outcome = tokio::select! {
            outcome = update.attempt(&target) => outcome?,
            _ = hangups.recv() => {
                match apply.load() {
                    Ok((new, violations)) if violations.is_empty() => target = new,
                    Ok((_, violations)) => update.tell(format!("keeping the old target, since in the new {}", violations[0])),
                    Err(failure) => {
                        failure.report(false);
                        update.tell("keeping the old target, since the new cannot be read".into());
                    }
                }
                (was_executed, update.last_heard) = (false, Instant::now());
                continue;
            }
        };
        let is_executed = matches!(outcome, Outcome::Executed);
        match outcome {
            Outcome::Reached => break,
            Outcome::Broken(violations) => {
                return Ok(report_violations(
                    "what the switches have (`--repair` ignores that)",
                    &violations,
                    json,
                ));
            }
            Outcome::Executed => update.failed_plans += usize::from(was_executed),
            Outcome::Setback(setback) => update.recover(setback, &mut target).await?,
        }
        was_executed = is_executed;
        if update.failed_plans >= MAX_FAILED_PLANS || update.plans >= MAX_PLANS {
            return Err(Failure::Operation(format!(
                "after {} plans the switches still differ from the configuration",
                update.plans
            )));
        }
    }
    update.report(&target, start, json)?;
    Ok(ExitCode::SUCCESS)
}

impl Update {
    fn tell(&mut self, note: String) {
        if self.notes.last() != Some(&note) {
            _ = writeln!(io::stderr(), "note: {note}");
            self.notes.push(note);
        }
    }

    async fn attempt(&mut self, target: &Target) -> Result<Outcome, Failure> {
        let mut switches = Switches::call(&target.addresses, self.generation);
        let old = match switches.read(self.patience).await {
            Ok(old) => old,
            Err(setback) => return Ok(Outcome::Setback(setback)),
        };
        self.sizes = old.0.iter().map(|table| table.len()).collect();
        if std::mem::take(&mut self.checks_old) && !old.is_blank() {
            let violations = verify(&target.topology, &old)?;
            match (violations.first(), target.options.consistency) {
                (None, _) => {}
                // An interrupted update of these kinds may well have left that.
                (
                    Some(first),
                    Consistency::None | Consistency::DropFree | Consistency::LoopFree { .. },
                ) => {
                    self.tell(format!("in what the switches have, {first}"));
                }
                _ => return Ok(Outcome::Broken(violations)),
            }
        }
        let plan = plan(&target.topology, &old, &target.tables, &target.options)?;
        if plan.nodes.is_empty() {
            return Ok(Outcome::Reached);
        }
        self.plans += 1;
        plan.notes.iter().for_each(|note| self.tell(note.clone()));
        let bar = progress_bar(plan.writes() as u64, "writing rules");
        let pace =
            Pace { settle: target.topology.settle, patience: self.patience, lags: &target.lags };
        let outcome = execute(&plan, &mut switches, pace, &mut self.tally, &bar).await;
        bar.finish_and_clear();
        self.last_heard = Instant::now();
        Ok(outcome.map_or_else(Outcome::Setback, |()| Outcome::Executed))
    }

    /// Returns if it is worth trying again.
    async fn recover(
        &mut self,
        Setback { switch, cause }: Setback,
        target: &mut Target,
    ) -> Result<(), Failure> {
        let has_time = self.last_heard.elapsed() < self.patience;
        let (what, goes_on) = match &cause {
            Cause::Unreachable(error) => (format!("it cannot be reached: {error}"), has_time),
            Cause::Disconnected => ("it hung up".into(), has_time),
            Cause::Silent => (
                format!("it has not answered for {}", humantime::format_duration(self.patience)),
                false,
            ),
            Cause::Trouble(trouble @ (Trouble::Superseded | Trouble::Unusable(_))) => {
                (trouble.to_string(), false)
            }
            // Each switch may have a limit to be learned.
            Cause::Trouble(Trouble::Full) if target.options.limits[switch].is_none() => {
                (Trouble::Full.to_string(), true)
            }
            Cause::Trouble(trouble) => {
                self.failed_plans += 1;
                (trouble.to_string(), self.failed_plans < MAX_FAILED_PLANS)
            }
        };
        let what = format!("{}: {what}", target.topology.switches[switch].name);
        if !goes_on {
            let state = if self.plans > 0 {
                "; the update is unfinished, and `apply` can go on from here"
            } else {
                ""
            };
            return Err(Failure::Operation(what + state));
        }
        self.tell(format!("{what}; planning again from what the switches have"));
        sleep(RETRY_DELAY).await;
        if matches!(cause, Cause::Trouble(Trouble::Full))
            && let Ok(tables) =
                Switches::call(&target.addresses, self.generation).read(self.patience).await
        {
            target.options.limits[switch] = Some(tables.0[switch].len().max(self.sizes[switch]));
        }
        Ok(())
    }

    fn report(&mut self, target: &Target, start: Instant, json: bool) -> io::Result<()> {
        if let Consistency::PerFlow { deadline, .. } = target.options.consistency
            && self.tally.longest_expiry + Duration::from_secs(1)
                >= Duration::from_secs(deadline.into())
        {
            self.tell("some old flows lasted until the deadline, and were moved".into());
        }
        let (seconds, writes) = (start.elapsed().as_secs_f64(), self.tally.writes);
        let finished = self.tally.last_writes.iter().map(|(&switch, &last)| {
            (target.topology.switches[switch].name.clone(), json!((last - start).as_secs_f64()))
        });
        let finished = serde_json::Map::from_iter(finished);
        let mut out = io::stdout();
        match (json, writes) {
            (true, _) => writeln!(
                out,
                "{:#}",
                json!({ "writes": writes, "plans": self.plans, "seconds": seconds, "finished": finished, "notes": self.notes })
            ),
            (false, 0) => writeln!(out, "The switches have this configuration already."),
            (false, _) => writeln!(
                out,
                "The switches have the new configuration, after {writes} writes in {seconds:.1} s."
            ),
        }
    }
}
