use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use ipnet::IpNet;
use routerd_config::LogLevel;

/// A routing suite for Linux whose control planes share a router without surprises.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 fine, 1 a finding or a failed operation, 2 bad input, 3 undecided."
)]
pub struct Cli {
    /// The control socket; all run-time state lives beside it
    #[arg(
        long,
        global = true,
        value_name = "PATH",
        env = "ROUTERD_SOCKET",
        default_value = "/run/routerd/routerd.sock"
    )]
    pub socket: PathBuf,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the router in the foreground; SIGHUP reloads, SIGTERM withdraws its routes and exits
    Run {
        /// The config file
        #[arg(short, long, value_name = "FILE", default_value = "/etc/routerd/routerd.toml")]
        config: PathBuf,
    },
    /// Check config files without touching a router
    Validate {
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Apply what has changed in the config file; a bad file changes nothing
    Reload {
        /// Undo the change after this long, such as 60s, unless `routerd confirm` keeps it
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        confirm: Option<Duration>,
        /// Show the difference and the instances that it touches, and change nothing
        #[arg(long, conflicts_with = "confirm")]
        dry_run: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Keep the change that `reload --confirm` made
    Confirm {
        #[command(flatten)]
        format: Format,
    },
    /// Undo the change that `reload --confirm` made, without waiting
    Rollback {
        #[command(flatten)]
        format: Format,
    },
    /// Show the log level, or change it until the next reload
    LogLevel {
        /// error, warn, info, debug or trace
        level: Option<LogLevel>,
        #[command(flatten)]
        format: Format,
    },
    /// Show one of the running router's tables
    Show {
        #[command(subcommand)]
        table: Table,
        #[command(flatten)]
        format: Format,
    },
    /// Show every offer for a destination, why one won, how it resolves and where it is advertised
    Explain {
        #[arg(value_name = "ADDRESS|PREFIX", value_parser = routerd_config::parse_prefix)]
        destination: IpNet,
        #[command(flatten)]
        format: Format,
    },
    /// Print route changes as they happen
    Watch {
        #[command(flatten)]
        format: Format,
    },
    /// Find a network's oscillations, order dependence, loops and blackholes from its files alone
    Check(crate::check::Check),
    /// Plan a safe change from some routing planes to others, and carry it out
    Migrate {
        #[command(subcommand)]
        command: crate::migrate::Command,
        #[command(flatten)]
        format: Format,
    },
    /// Change the flows of a network of OpenFlow switches without breaking a property on the way
    Update {
        #[command(subcommand)]
        command: crate::update::Command,
        #[command(flatten)]
        format: Format,
    },
    /// Learn what other operators' networks will do with given traffic
    Federation {
        #[command(subcommand)]
        command: crate::federation::Command,
        #[command(flatten)]
        format: Format,
    },
    /// Translate another routing suite's config
    #[command(subcommand)]
    Import(crate::import::Import),
    /// Print the config format as a JSON Schema, for editors
    Schema,
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    ManPages { folder: PathBuf },
    /// Run containerlab topologies in network namespaces
    #[command(subcommand)]
    Lab(routerd_lab::cli::Command),
}

#[derive(Args)]
pub struct Format {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Table {
    /// Every offer, active or not
    Routes,
    /// The active routes, and whether the kernel has them
    Fib,
    /// The neighbours of every instance, or of one
    Neighbors { instance: Option<String> },
    /// Links and their addresses
    Interfaces,
    /// The router's processes and their restarts
    Processes,
    /// Who forwards packets, and what became of them
    Dataplane,
    /// The packet counters of every instance, or of one
    Counters { instance: Option<String> },
    /// The flows of every OpenFlow agent, or of one
    Flows { instance: Option<String> },
    /// What an instance's neighbours have told it
    RibIn { instance: String },
    /// What an instance advertises
    RibOut { instance: String },
    /// A link-state instance's database, less what this router redistributed
    Eib { instance: String },
    /// All that an instance knows
    Database { instance: String },
}
