//! The commands of `routerd federation` that talk to a running router.

use std::path::Path;
use std::time::Duration;

use humantime::format_duration;
use routerd_sfp::Errand;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::describe::items;
use super::table::cell;
use super::{Client, ask, print, show};
use crate::failure::Failure;
use crate::ipc::Query;

const POLL: Duration = Duration::from_millis(20);

/// The one that is named, or else all.
async fn instances(client: &mut Client, named: Option<String>) -> Result<Vec<String>, Failure> {
    let mut names = show::running(client).await?;
    names.retain(|name| name.starts_with("sfp."));
    match named {
        _ if names.is_empty() => Err(Failure::BadInput("this router runs no SFP instance".into())),
        Some(name) if names.contains(&name) => Ok(vec![name]),
        Some(name) => Err(Failure::BadInput(format!(
            "unknown instance {name:?}; this router has {}",
            names.join(", ")
        ))),
        None => Ok(names),
    }
}

/// Repeats an errand until the peer has answered. Tells whether that was no refusal.
pub async fn run_errand(
    socket: &Path,
    instance: Option<String>,
    errand: Errand,
    patience: Duration,
    json: bool,
) -> Result<bool, Failure> {
    let (mut client, start) = (Client::connect(socket).await?, Instant::now());
    let request = match &instances(&mut client, instance).await?[..] {
        [only] => ask(only, Query::Federation(errand.clone())),
        all => {
            return Err(Failure::BadInput(format!(
                "choose one of {} with --instance",
                all.join(", ")
            )));
        }
    };
    loop {
        let row = client.request_one(&request).await?;
        if row.is_null() {
            return print(&json!({ "unsubscribed": true }), json, |_| "unsubscribed".into())
                .map(|()| true);
        } else if row["state"] != "waiting" {
            return print(&row, json, subscription).map(|()| row["state"] == "answered");
        } else if start.elapsed() >= patience {
            let why = row["problem"].as_str().map(|it| format!(": {it}")).unwrap_or_default();
            let note = if matches!(errand, Errand::Subscribe(_)) {
                "; the subscription stands"
            } else {
                ""
            };
            let (peer, time) = (cell(&row["peer"]), format_duration(patience));
            return Err(Failure::Operation(format!(
                "{peer} has not answered in {time}{why}{note}"
            )));
        }
        sleep(POLL).await;
    }
}

pub async fn show_status(
    socket: &Path,
    instance: Option<String>,
    json: bool,
) -> Result<(), Failure> {
    let (mut client, mut all) = (Client::connect(socket).await?, Vec::new());
    for name in instances(&mut client, instance).await? {
        let status = client.request_one(&ask(&name, Query::Federation(Errand::Show))).await?;
        all.push(show::joined(json!({ "instance": name }), status));
    }
    print(&all.into(), json, |all| Vec::from_iter(items(all).map(instance_status)).join("\n\n"))
}

fn instance_status(status: &Value) -> String {
    let switch = &status["switch"];
    let flows = match switch["state"].as_str() {
        None => "its policy is installed on no switch".to_owned(),
        Some("installed") => {
            format!("{} flows on the switch at {}", switch["flows"], cell(&switch["address"]))
        }
        Some("failed") => format!(
            "the switch at {} does not follow the policy: {}",
            cell(&switch["address"]),
            cell(&switch["problem"])
        ),
        Some(_) => {
            format!("its flows are on their way to the switch at {}", cell(&switch["address"]))
        }
    };
    let mut parts = vec![format!("{}: {flows}", cell(&status["instance"]))];
    parts.extend(items(&status["subscriptions"]).map(subscription));
    parts.join("\n\n")
}

fn subscription(row: &Value) -> String {
    let (peer, question) = (cell(&row["peer"]), cell(&row["question"]));
    match (row["state"].as_str(), row["problem"].is_null()) {
        (Some("answered"), _) => format!("{peer} answers {question}:\n{}", answer(row)),
        (Some("refused"), _) => format!("{peer} refuses {question}: {}", cell(&row["problem"])),
        (_, true) => format!("{peer} has not answered {question}"),
        (_, false) => format!("{peer} has not answered {question}: {}", cell(&row["problem"])),
    }
}

/// The `rows` or the `inequalities` of an object, indented.
pub fn answer(answer: &Value) -> String {
    let mut lines = Vec::from_iter(items(&answer["inequalities"]).map(|it| {
        let terms = Vec::from_iter(items(&it["flows"]).map(|flow| format!("x{flow}")));
        format!("  {} <= {}", terms.join(" + "), it["at_most"])
    }));
    lines.extend(items(&answer["rows"]).map(|row| match items(&row["path"]).next() {
        Some(_) => format!("  transmit  {}  (path {})", cell(&row["packets"]), cell(&row["path"])),
        None => format!("  withheld  {}", cell(&row["packets"])),
    }));
    lines.extend(match answer["truncated"].as_bool() {
        Some(true) => Some("  and more; ask about less to see it".into()),
        Some(false) => {
            Some(format!("  drop      {}", if lines.is_empty() { "all" } else { "all else" }))
        }
        None => lines.is_empty().then(|| "  no limit".into()),
    });
    lines.join("\n")
}
