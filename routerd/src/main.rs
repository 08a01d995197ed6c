//! The one binary: the command line, the supervisor, and the processes that it starts.

mod channels;
mod check;
mod cli;
mod client;
mod failure;
mod federation;
mod generate;
mod import;
mod ipc;
mod loading;
mod logging;
mod migrate;
mod process;
mod supervisor;
mod update;

use std::process::ExitCode;

use clap::Parser;

use crate::cli::{Cli, Command};
use crate::failure::Failure;

fn main() -> ExitCode {
    // Building the whole command line would bring most of a megabyte into each process.
    if let Some((name, socket)) = process::assignment() {
        return block_on(process::run(name, socket))
            .map_or_else(|failure| failure.report(false), |()| ExitCode::SUCCESS);
    }
    let Cli { socket, command } = Cli::parse();
    let (json, outcome) = match command {
        Command::Lab(command) => return routerd_lab::cli::run(command),
        Command::Check(command) => {
            let json = command.format.json;
            return check::run(command).unwrap_or_else(|failure| failure.report(json));
        }
        Command::Migrate { command, format } => {
            let outcome = block_on(migrate::run(command, format.json));
            return outcome.unwrap_or_else(|failure| failure.report(format.json));
        }
        Command::Update { command, format } => {
            let outcome = block_on(update::run(command, format.json));
            return outcome.unwrap_or_else(|failure| failure.report(format.json));
        }
        Command::Federation { command, format } => {
            let outcome = block_on(federation::run(&socket, command, format.json));
            return outcome.unwrap_or_else(|failure| failure.report(format.json));
        }
        Command::Run { config } => (false, block_on(supervisor::run(config, socket))),
        Command::Validate { files, format } => return client::validate(&files, format.json),
        Command::Import(command) => return import::run(command),
        Command::Schema => (false, generate::schema()),
        Command::Completions { shell } => (false, generate::completions(shell)),
        Command::ManPages { folder } => (false, generate::man_pages(&folder)),
        Command::Reload { dry_run: true, format, .. } => {
            (format.json, block_on(client::preview(&socket, format.json)))
        }
        Command::Reload { confirm, format, .. } => {
            (format.json, block_on(client::reload(&socket, confirm, format.json)))
        }
        Command::Confirm { format } => {
            (format.json, block_on(client::confirm(&socket, format.json)))
        }
        Command::Rollback { format } => {
            (format.json, block_on(client::roll_back(&socket, format.json)))
        }
        Command::LogLevel { level, format } => {
            (format.json, block_on(client::log_level(&socket, level, format.json)))
        }
        Command::Show { table, format } => {
            (format.json, block_on(client::show(&socket, table, format.json)))
        }
        Command::Explain { destination, format } => {
            (format.json, block_on(client::explain(&socket, destination, format.json)))
        }
        Command::Watch { format } => (format.json, block_on(client::watch(&socket, format.json))),
    };
    outcome.map_or_else(|failure| failure.report(json), |()| ExitCode::SUCCESS)
}

/// Each process is one thread; they run in parallel by being separate processes.
fn block_on<T>(task: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(task);
    // A reload may be stuck reading its file; that must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
