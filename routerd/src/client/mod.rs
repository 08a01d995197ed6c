//! The commands that talk to a running router, and `validate`.

mod change;
mod describe;
pub mod federation;
mod neighbors;
mod show;
mod table;

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use ipnet::IpNet;
use serde_json::{Value, json};
use tokio::net::UnixStream;

pub use self::change::{confirm, log_level, preview, reload, roll_back};
pub use self::show::show;
use crate::failure::{Failure, problems_json};
use crate::ipc::{Answer, Connection, Query, RIB, Request, VERSION};

struct Client(Connection<Answer, Request>);

impl Client {
    async fn connect(socket: &Path) -> Result<Self, Failure> {
        let stream = UnixStream::connect(socket).await.map_err(|error| {
            let help = match error.kind() {
                io::ErrorKind::PermissionDenied => "only root and the socket's group may use it",
                _ => "is `routerd run` running? --socket or $ROUTERD_SOCKET names another socket",
            };
            Failure::Operation(format!(
                "cannot reach routerd at {}: {error}; {help}",
                socket.display()
            ))
        })?;
        let mut connection = Connection::<Answer, &str>::new(stream);
        connection.send(&VERSION);
        Ok(Self(connection.retyped()))
    }

    /// The next rows, and the cursor for those that follow.
    async fn receive(&mut self) -> Result<(Vec<Value>, Option<String>), Failure> {
        let rows = self.0.receive().await.context("lost the connection to routerd")??;
        Ok((serde_json::from_str(&rows.json).context("routerd's answer is garbled")?, rows.next))
    }

    async fn request(
        &mut self,
        request: &Request,
    ) -> Result<(Vec<Value>, Option<String>), Failure> {
        self.0.send(request);
        self.receive().await
    }

    async fn request_one(&mut self, request: &Request) -> Result<Value, Failure> {
        Ok(self.request(request).await?.0.pop().unwrap_or_default())
    }
}

fn ask(process: &str, query: Query) -> Request {
    Request::Ask { process: process.to_owned(), query }
}

/// Prints a value as JSON, or in words.
fn print(value: &Value, json: bool, describe: impl Fn(&Value) -> String) -> Result<(), Failure> {
    let text = if json { format!("{value:#}") } else { describe(value) };
    Ok(writeln!(io::stdout(), "{text}")?)
}

pub fn validate(files: &[PathBuf], json: bool) -> ExitCode {
    let (mut rows, mut all_valid) = (Vec::new(), true);
    // The exit status is the result, whether or not anyone reads the output.
    for file in files {
        let problems = crate::loading::load(file).err();
        all_valid &= problems.is_none();
        let _ = match (&problems, json) {
            (_, true) => Ok(()),
            (None, false) => writeln!(io::stdout(), "{}: ok", file.display()),
            (Some(problems), false) => writeln!(io::stderr(), "{problems}\n"),
        };
        let list = problems.as_ref().map(problems_json).unwrap_or_default();
        rows.push(json!({ "file": file.display().to_string(), "valid": list.is_empty(), "problems": list }));
    }
    if json {
        let _ = writeln!(io::stdout(), "{:#}", Value::from(rows));
    }
    ExitCode::from(if all_valid { 0 } else { Failure::BAD_INPUT })
}

pub async fn explain(socket: &Path, destination: IpNet, json: bool) -> Result<(), Failure> {
    let mut client = Client::connect(socket).await?;
    let mut answer = client.request_one(&ask(RIB, Query::Explain(destination))).await?;
    let mut decisions = Vec::new();
    for name in show::running(&mut client).await?.iter().filter(|name| name.starts_with("bgp.")) {
        let (rows, _) = client.request(&ask(name, Query::Explain(destination))).await?;
        decisions
            .extend(rows.into_iter().map(|row| show::joined(json!({ "instance": name }), row)));
    }
    answer["decisions"] = decisions.into();
    print(&answer, json, describe::explanation)
}

pub async fn watch(socket: &Path, json: bool) -> Result<(), Failure> {
    let mut client = Client::connect(socket).await?;
    // The first answer is empty, and says that no later change will be missed.
    let (mut events, _) = client.request(&Request::Watch).await?;
    writeln!(io::stderr(), "watching for route changes; Ctrl-C stops")?;
    let mut out = BufWriter::new(io::stdout());
    loop {
        for event in &events {
            writeln!(out, "{}", if json { event.to_string() } else { describe::event(event) })?;
        }
        out.flush()?;
        events = client.receive().await?.0;
    }
}
