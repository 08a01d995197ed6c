//! `routerd update`.

mod apply;
mod execute;
mod manner;
mod switches;

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Subcommand;
use routerd_controller::{
    NoPlan, Options, Picture, Plan, Step, Tables, Topology, Violation, plan, verify,
};
use serde_json::json;

use self::manner::Manner;
use crate::failure::Failure;

#[derive(Subcommand)]
pub enum Command {
    /// Check two configurations, and work out the update from one to the other
    Plan {
        /// The file of switches, hosts, links and properties
        topology: PathBuf,
        old: PathBuf,
        new: PathBuf,
        #[command(flatten)]
        manner: Manner,
        /// Draw the plan
        #[arg(long, value_name = "FILE.svg")]
        picture: Option<PathBuf>,
    },
    /// Bring the switches to a configuration, from whatever rules they have; SIGHUP rereads the files
    Apply(apply::Apply),
}

impl From<NoPlan> for Failure {
    fn from(why: NoPlan) -> Self {
        Self::Operation(format!("there is no plan: {why}"))
    }
}

pub async fn run(command: Command, json: bool) -> Result<ExitCode, Failure> {
    let (topology, files, manner, picture) = match command {
        Command::Apply(options) => return apply::run(options, json).await,
        Command::Plan { topology, old, new, manner, picture } => {
            (topology, [old, new], manner, picture)
        }
    };
    let (consistency, topology) =
        (manner.consistency()?, Topology::read(&topology).map_err(Failure::BadFiles)?);
    // The two are independent, and each takes as long as the plan.
    let (old, new) = std::thread::scope(|scope| {
        let old = scope.spawn(|| read_and_verify(&topology, &files[0]));
        let new = read_and_verify(&topology, &files[1]);
        (old.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), new)
    });
    let (old, new) = (old?, new?);
    if let Some((file, violations)) =
        files.iter().zip([&old.1, &new.1]).find(|(_, it)| !it.is_empty())
    {
        return Ok(report_violations(&file.display().to_string(), violations, json));
    }
    let plan = plan(&topology, &old.0, &new.0, &Options::new(consistency, &topology))?;
    if let Some(path) = picture {
        std::fs::write(&path, Picture(&plan, &topology).to_string()).map_err(|error| {
            Failure::BadInput(format!("cannot write {}: {error}", path.display()))
        })?;
    }
    let mut out = BufWriter::new(io::stdout().lock());
    match json {
        true => writeln!(out, "{:#}", plan.to_json(&topology))?,
        false => describe(&mut out, &plan, &topology)?,
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn read_and_verify(topology: &Topology, file: &Path) -> Result<(Tables, Vec<Violation>), Failure> {
    let tables = Tables::read(file, topology).map_err(Failure::BadFiles)?;
    let violations = verify(topology, &tables)?;
    Ok((tables, violations))
}

fn report_violations(subject: &str, violations: &[Violation], json: bool) -> ExitCode {
    let error = format!("{subject} breaks a property; nothing was sent");
    // The exit status is the result, whether or not anyone reads the output.
    _ = match json {
        true => writeln!(io::stdout(), "{:#}", json!({ "error": error, "violations": violations })),
        false => violations
            .iter()
            .try_for_each(|it| writeln!(io::stderr(), "{it}"))
            .and_then(|()| writeln!(io::stderr(), "error: {error}")),
    };
    ExitCode::FAILURE
}

/// A line for each purpose, with how many rules it writes on which switches.
fn describe(out: &mut impl Write, plan: &Plan, topology: &Topology) -> io::Result<()> {
    const SHOWN: usize = 8;
    let mut phases: Vec<(&str, BTreeMap<usize, usize>)> = Vec::new();
    for node in &plan.nodes {
        let Step::Write { switch, .. } = node.step else { continue };
        let place =
            phases.iter().position(|(purpose, _)| *purpose == node.purpose).unwrap_or_else(|| {
                phases.push((node.purpose, BTreeMap::new()));
                phases.len() - 1
            });
        *phases[place].1.entry(switch).or_default() += 1;
    }
    for (purpose, counts) in phases {
        let mut parts: Vec<String> = counts
            .iter()
            .take(SHOWN)
            .map(|(&switch, count)| format!("{count} on {}", topology.switches[switch].name))
            .collect();
        parts.extend(
            (counts.len() > SHOWN).then(|| format!("and more on {} others", counts.len() - SHOWN)),
        );
        writeln!(out, "{purpose:20} {}", parts.join(", "))?;
    }
    plan.notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))?;
    match plan.chain_lengths().into_iter().max() {
        None => writeln!(out, "The two configurations are the same; there is nothing to do."),
        Some(longest) => writeln!(
            out,
            "Both configurations keep every property. Writes: {}; the most that one waits for in turn: {longest}.",
            plan.writes()
        ),
    }
}
