//! `routerd show`.

use std::io;
use std::path::Path;

use routerd_ribmgr::Topic;
use serde_json::{Map, Value, json};

use super::table::Printer;
use super::{Client, ask, describe, neighbors, print};
use crate::cli::Table;
use crate::failure::Failure;
use crate::ipc::{FASTPATH, Query, RIB, Request};

pub async fn show(socket: &Path, table: Table, json: bool) -> Result<(), Failure> {
    let mut listing = Listing {
        client: Client::connect(socket).await?,
        printer: Printer::new(io::stdout(), json),
    };
    let route_row = |route| if json { route } else { describe::route_row(&route) };
    let routes = |active_only| move |after| ask(RIB, Query::Routes { active_only, after });
    match table {
        Table::Dataplane => {
            return print(&dataplane(&mut listing.client).await?, json, describe::sections);
        }
        Table::Routes => listing.pages(routes(false), route_row).await?,
        Table::Fib => listing.pages(routes(true), route_row).await?,
        Table::Interfaces => listing.pages(|_| ask(RIB, Query::Interfaces), |row| row).await?,
        Table::Processes => listing.pages(|_| Request::Processes, |row| row).await?,
        Table::Neighbors { instance } => listing.across(instance, Topic::Neighbors).await?,
        Table::Counters { instance } => listing.across(instance, Topic::Counters).await?,
        Table::Flows { instance } => listing.across(instance, Topic::Flows).await?,
        Table::RibIn { instance } => listing.of(&instance, Topic::RibIn, |row| row).await?,
        Table::RibOut { instance } => listing.of(&instance, Topic::RibOut, |row| row).await?,
        Table::Eib { instance } => listing.of(&instance, Topic::Eib, |row| row).await?,
        Table::Database { instance } => listing.of(&instance, Topic::Database, |row| row).await?,
    }
    Ok(listing.printer.finish()?)
}

struct Listing {
    client: Client,
    printer: Printer<io::Stdout>,
}

impl Listing {
    async fn pages(
        &mut self,
        request: impl Fn(Option<String>) -> Request,
        present: impl Fn(Value) -> Value,
    ) -> Result<(), Failure> {
        let mut cursor = None;
        loop {
            let (rows, next) = self.client.request(&request(cursor)).await?;
            self.printer.add(rows.into_iter().map(&present))?;
            let Some(next) = next else { return Ok(()) };
            cursor = Some(next);
        }
    }

    async fn of(
        &mut self,
        instance: &str,
        topic: Topic,
        present: impl Fn(Value) -> Value,
    ) -> Result<(), Failure> {
        self.pages(|after| ask(instance, Query::Table { topic, after }), present).await
    }

    async fn neighbors(
        &mut self,
        instance: &str,
        present: impl Fn(Value) -> Value,
    ) -> Result<(), Failure> {
        let whole = |topic| ask(instance, Query::Table { topic, after: None });
        let (known, _) = self.client.request(&whole(Topic::Neighbors)).await?;
        let (interfaces, _) = self.client.request(&whole(Topic::Counters)).await?;
        Ok(self
            .printer
            .add(neighbors::with_problems(known, &interfaces).into_iter().map(present))?)
    }

    /// The rows of one instance, or of all that keep this table, each marked with its instance.
    async fn across(&mut self, only: Option<String>, topic: Topic) -> Result<(), Failure> {
        let names = match &only {
            Some(name) => vec![name.clone()],
            None => running(&mut self.client).await?,
        };
        for name in names {
            let marked = |row| joined(json!({ "instance": name }), row);
            let outcome = match topic {
                Topic::Neighbors => self.neighbors(&name, marked).await,
                _ => self.of(&name, topic, marked).await,
            };
            match outcome {
                Err(Failure::BadInput(_)) if only.is_none() => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }
}

pub async fn running(client: &mut Client) -> Result<Vec<String>, Failure> {
    let (processes, _) = client.request(&Request::Processes).await?;
    let running = processes.iter().filter(|process| !process["pid"].is_null());
    Ok(running.filter_map(|process| process["name"].as_str().map(str::to_owned)).collect())
}

async fn dataplane(client: &mut Client) -> Result<Value, Failure> {
    let fast_path = match running(client).await?.iter().any(|name| name == FASTPATH) {
        true => client.request_one(&ask(FASTPATH, Query::Dataplane)).await?,
        false => json!({ "mode": "kernel" }),
    };
    let kernel = client.request_one(&ask(RIB, Query::Dataplane)).await?;
    Ok(joined(fast_path, kernel))
}

/// One object with the fields of both.
pub fn joined(first: Value, second: Value) -> Value {
    let fields = |value| if let Value::Object(fields) = value { fields } else { Map::new() };
    Value::Object(fields(first).into_iter().chain(fields(second)).collect())
}
