//! Measures routerd beside its peers. Contenders take turns, so that noise hits them alike.

mod analysis;
mod bgp;
mod chart;
mod classification;
mod externals;
mod failover;
mod federation;
mod flows;
mod forwarding;
mod idle;
mod lookup;
mod pipeline;
mod prefixes;
mod probe;
mod report;
mod ring;
mod table_load;
mod update;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, ValueEnum};

use crate::chart::Chart;
use crate::prefixes::Prefixes;
use crate::report::Comparison;

/// Measures routerd beside its peers. Most benchmarks need root.
#[derive(Parser)]
struct Cli {
    /// With none named, all run
    benchmarks: Vec<Benchmark>,
    #[command(flatten)]
    settings: Settings,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Also draw them, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

#[derive(Args)]
struct Settings {
    /// The folder of ipv4-full.txt.gz and ipv6-full.txt.gz; without it the tables are synthetic
    #[arg(long, default_value = "../shared/data/tables")]
    tables: PathBuf,
    /// The folder of Rocketfuel's maps
    #[arg(long, default_value = "../shared/data/topologies/rocketfuel")]
    isps: PathBuf,
    /// How many times each contender is measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long a rate is measured in each round
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration)]
    duration: Duration,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// Longest-prefix match in memory, beside a tree bitmap
    Lookup,
    /// The AF_XDP worker's parse, lookup and rewrite, on frames in memory
    Pipeline,
    /// Flow classification in memory, with 10 and with 10,000 rules
    Classification,
    /// Packets through each data-plane mode, beside Linux and Open vSwitch
    Forwarding,
    /// Lost packets and late hellos while the IPv4 table is withdrawn and loaded again
    Churn,
    /// Time and memory to put the IPv4 table in the kernel, beside BIRD and bare netlink
    TableLoad,
    /// Time to move the IPv4 table to another link, beside BIRD
    Failover,
    /// Time and memory to learn 100,000 OSPF externals from BIRD, beside FRR
    Externals,
    /// Time and memory to learn the full table by BGP, beside FRR and BIRD
    Bgp,
    /// Time to route round a cut in an OSPF ring, beside FRR and BIRD
    Ring,
    /// Time and memory to install 10,000 flows, beside Open vSwitch
    Flows,
    /// Processor time and memory of a router with nothing to do, beside FRR
    Idle,
    /// Time to check AS 1239 with two planes, also under every link failure
    Check,
    /// Time to plan a change of OSPF weights on six ISPs
    Migrate,
    /// Chains of dependencies in loop-free updates after link failures on six ISPs, and the time to plan
    Update,
    /// The size of a policy over destinations, sources and ports, as a pipeline and as one flat table
    Federation,
}

impl Benchmark {
    fn run(self, settings: &Settings, prefixes: &Prefixes) -> Result<Vec<Comparison>> {
        match self {
            Benchmark::Lookup => lookup::run(settings, prefixes),
            Benchmark::Pipeline => pipeline::run(settings, prefixes),
            Benchmark::Classification => classification::run(settings),
            Benchmark::Forwarding => forwarding::run(settings, prefixes),
            Benchmark::Churn => forwarding::churn(settings, prefixes),
            Benchmark::TableLoad => table_load::run(settings, prefixes),
            Benchmark::Failover => failover::run(settings, prefixes),
            Benchmark::Externals => externals::run(settings),
            Benchmark::Bgp => bgp::run(settings, prefixes),
            Benchmark::Ring => ring::run(settings),
            Benchmark::Flows => flows::run(settings),
            Benchmark::Idle => idle::run(settings),
            Benchmark::Check => analysis::check(settings),
            Benchmark::Migrate => analysis::migrate(settings),
            Benchmark::Update => update::run(settings),
            Benchmark::Federation => federation::run(settings),
        }
    }
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; measure with --release");
    }
    let prefixes = Prefixes::load(&cli.settings.tables)?;
    if !cli.json {
        println!("{prefixes}");
    }
    let mut all = Vec::new();
    let chosen =
        if cli.benchmarks.is_empty() { Benchmark::value_variants() } else { &cli.benchmarks };
    for benchmark in chosen {
        let comparisons = benchmark.run(&cli.settings, &prefixes)?;
        if !cli.json {
            comparisons.iter().for_each(|comparison| print!("\n{comparison}"));
        }
        all.extend(comparisons);
    }
    if let Some(path) = &cli.chart {
        std::fs::write(path, Chart(&all).to_string())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if cli.json {
        println!("{:#}", serde_json::json!({ "tables": prefixes.to_string(), "comparisons": all }));
    }
    Ok(())
}

/// The `routerd` that was built with this program.
fn routerd_binary() -> Result<PathBuf> {
    let path = std::env::current_exe()?.with_file_name("routerd");
    ensure!(path.exists(), "{} is missing; run `cargo build --release`", path.display());
    Ok(path)
}
