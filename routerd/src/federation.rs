//! `routerd federation`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Subcommand};
use routerd_config::reader::Document;
use routerd_config::sfp::{self, Program};
use routerd_config::{Problem, Problems};
use routerd_sfp::{Errand, Policy, Request};
use serde_json::json;

use crate::client::federation as client;
use crate::failure::Failure;

#[derive(Subcommand)]
pub enum Command {
    /// Ask a peer once what it does with some packets, or how much bandwidth some flows can have
    Query(Ask),
    /// Ask, and keep the answer up to date; routes and `federate` follow it
    Subscribe(Ask),
    /// End what `subscribe` began
    Unsubscribe(Ask),
    /// Show the subscriptions with their answers, and whether the switch has the policy
    Show {
        /// Such as sfp.main; by default all
        #[arg(long)]
        instance: Option<String>,
    },
    /// Compile a policy file and print its pipeline, without a router
    Compile {
        file: PathBuf,
        /// Which of the policy's switches; by default the first
        #[arg(long, value_name = "NAME")]
        switch: Option<String>,
        /// Print only the rules that these packets reach, and what a peer would be told of them
        #[arg(long, value_name = "PACKETS")]
        query: Option<String>,
    },
}

#[derive(Args)]
pub struct Ask {
    /// The peer's domain
    peer: String,
    /// `all`, or limits such as dst=192.0.2.0/24 proto=tcp dst_port=0..1023
    #[arg(required_unless_present = "flow")]
    packets: Vec<String>,
    /// One flow of a set, such as "src=10.0.0.1 dst=192.0.2.1 proto=tcp dst_port=80"
    #[arg(long, conflicts_with = "packets")]
    flow: Vec<String>,
    /// Such as sfp.main; needed if there are several
    #[arg(long)]
    instance: Option<String>,
    /// How long to wait for the answer
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = humantime::parse_duration)]
    timeout: Duration,
}

pub async fn run(socket: &Path, command: Command, json: bool) -> Result<ExitCode, Failure> {
    let (errand, ask): (fn(Request) -> Errand, _) = match command {
        Command::Query(ask) => (Errand::Query, ask),
        Command::Subscribe(ask) => (Errand::Subscribe, ask),
        Command::Unsubscribe(ask) => (Errand::Unsubscribe, ask),
        Command::Show { instance } => {
            return client::show_status(socket, instance, json).await.map(|()| ExitCode::SUCCESS);
        }
        Command::Compile { file, switch, query } => {
            return compile(&file, switch.as_deref(), query.as_deref(), json)
                .map(|()| ExitCode::SUCCESS);
        }
    };
    let request = Request { peer: ask.peer, packets: ask.packets.join(" "), flows: ask.flow };
    let is_answered =
        client::run_errand(socket, ask.instance, errand(request), ask.timeout, json).await?;
    Ok(if is_answered { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn compile(
    file: &Path,
    switch: Option<&str>,
    query: Option<&str>,
    json: bool,
) -> Result<(), Failure> {
    let bad = |problem| Failure::BadFiles(Problems(vec![problem]));
    let text = Document::text_of(file).map_err(Failure::BadFiles)?;
    let program = Program::parse(file, &text).map_err(|problem| bad(*problem))?;
    let switch = switch.map_or(Ok(0), |name| {
        program.switch_named(name).map_err(|complaint| Failure::BadInput(complaint.to_string()))
    })?;
    let policy = Policy::compile(program.into(), switch)
        .map_err(|it| bad(Problem::at_line(file, &text, it.line, it.why)))?;
    let question = query
        .map(sfp::question)
        .transpose()
        .map_err(|it| Failure::BadInput(format!("--query: {it}")))?;
    let too_large = || Failure::Operation("the answer would be too large; ask about less".into());
    let reduced =
        question.as_ref().map(|it| policy.reduce(it).map_err(|_| too_large())).transpose()?;
    let pipeline = reduced.as_ref().unwrap_or(policy.pipeline());
    let (rules, mut answer) = (policy.describe(pipeline), None);
    if let Some(question) = &question {
        let whole = policy.answer_alone("ours", question).map_err(|_| too_large())?;
        answer = Some(whole.to_json(question));
    }
    let mut out = BufWriter::new(io::stdout().lock());
    if json {
        writeln!(
            out,
            "{:#}",
            json!({ "tables": pipeline.table_count(), "rules": rules, "answer": answer })
        )?;
    } else {
        rules.iter().try_for_each(|rule| writeln!(out, "{rule}"))?;
        if let Some(answer) = answer {
            writeln!(
                out,
                "\nWhile `route` and `federate` lead nowhere, a peer is told:\n{}",
                client::answer(&answer)
            )?;
        }
    }
    Ok(out.flush()?)
}
