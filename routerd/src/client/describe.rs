//! The router's JSON answers, in words.

use serde_json::{Value, json};

use super::table::{Printer, cell};

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn next_hop(hop: &Value) -> String {
    match (&hop["gateway"], &hop["interface"]) {
        (Value::Null, Value::Null) => cell(&hop["type"]),
        (Value::Null, interface) => format!("on {}", cell(interface)),
        (gateway, Value::Null) => format!("via {}", cell(gateway)),
        (gateway, interface) => format!("via {} on {}", cell(gateway), cell(interface)),
    }
}

fn next_hops(route: &Value) -> String {
    items(&route["next_hops"]).map(next_hop).collect::<Vec<_>>().join(", ")
}

fn state(route: &Value) -> String {
    let installation =
        match (route["error"].as_str(), route["active"] == true, route["installed"] == true) {
            (Some(error), ..) => format!(", refused by the kernel: {error}"),
            (None, true, true) => ", installed".into(),
            (None, true, false) => ", installing".into(),
            (None, false, _) => String::new(),
        };
    let stale = if route["stale"] == true { ", stale" } else { "" };
    let flapping = if route["flapping"][0].is_null() { "" } else { ", flapping" };
    format!("{}{stale}{flapping}{installation}", cell(&route["status"]))
}

pub fn route_row(route: &Value) -> Value {
    json!({
        "prefix": route["prefix"],
        "source": route["source"],
        "distance": route["distance"],
        "metric": route["metric"],
        "next_hops": next_hops(route),
        "state": state(route),
    })
}

pub fn explanation(answer: &Value) -> String {
    let destination = cell(&answer["destination"]);
    let host = destination.strip_suffix(if destination.contains(':') { "/128" } else { "/32" });
    let destination = host.unwrap_or(&destination);
    let mut lines = vec![match (&answer["local_interface"], &answer["prefix"]) {
        (Value::Null, _) if !answer["preempted_by"].is_null() => {
            format!(
                "{destination} is preempted by {}: a flow takes its traffic without selection.",
                cell(&answer["preempted_by"])
            )
        }
        (Value::Null, Value::Null) => format!("{destination} has no route."),
        (Value::Null, prefix) => {
            format!("{destination} follows {} from {}.", cell(prefix), cell(&answer["source"]))
        }
        (interface, _) => {
            format!("{destination} is this router's own address, on {}.", cell(interface))
        }
    }];
    if !answer["standby"].is_null() {
        lines.push(format!("If its link fails, it goes {}.", next_hop(&answer["standby"])));
    }
    lines.extend(answer["warning"].as_str().map(|warning| format!("! {warning}.")));
    let mut heading = &Value::Null;
    for offer in items(&answer["offers"]) {
        if std::mem::replace(&mut heading, &offer["prefix"]) != heading {
            lines.push(format!("\nOffers for {}:", cell(heading)));
            if !offer["flapping"][0].is_null() {
                lines.push(format!(
                    "! This prefix is flapping: it keeps changing between {}.",
                    cell(&offer["flapping"])
                ));
            }
        }
        let [source, distance, metric, reason] =
            ["source", "distance", "metric", "reason"].map(|key| cell(&offer[key]));
        let mark = if offer["active"] == true { '*' } else { ' ' };
        lines.push(format!(
            "{mark} {source}, distance {distance}, metric {metric}, {}",
            next_hops(offer)
        ));
        lines.push(format!("    {}: {reason}", state(offer)));
        lines.extend(items(&offer["resolution"]).map(|step| format!("    - {}", cell(step))));
    }
    for (place, entry) in items(&answer["advertisements"]).enumerate() {
        lines.extend((place == 0).then(|| "\nAdvertised by:".to_owned()));
        let [instance, advertised, reason] =
            ["instance", "advertised", "reason"].map(|key| cell(&entry[key]));
        lines.push(format!("  {instance}: {advertised}, {reason}"));
    }
    lines.extend(items(&answer["decisions"]).flat_map(decision));
    lines.join("\n")
}

/// What a BGP instance has heard of a prefix, and whom it has told.
fn decision(decision: &Value) -> Vec<String> {
    let mut lines = vec![format!(
        "\nInside {}, for {}:",
        cell(&decision["instance"]),
        cell(&decision["prefix"])
    )];
    for route in items(&decision["routes"]) {
        let mark = if route["best"] == true { '*' } else { ' ' };
        let keys = ["neighbor", "next_hop", "as_path", "local_preference", "med", "reason"];
        let [neighbor, next_hop, path, preference, med, reason] = keys.map(|key| cell(&route[key]));
        lines.push(format!(
            "{mark} from {neighbor} via {next_hop}, AS path [{path}], local preference {preference}, MED {med}"
        ));
        lines.push(format!("    {reason}"));
    }
    lines.extend(items(&decision["neighbors"]).map(|it| match it["reason"].as_str() {
        Some(reason) => format!("  {} is not told: {reason}", cell(&it["neighbor"])),
        None => format!("  {} is told", cell(&it["neighbor"])),
    }));
    lines
}

pub fn event(event: &Value) -> String {
    let [time, kind, prefix, source, previous] =
        ["time", "event", "prefix", "source", "previous_source"].map(|key| cell(&event[key]));
    let was = if previous == "-" || previous == source {
        String::new()
    } else {
        format!(" (was {previous})")
    };
    match (kind.as_str(), event["count"].as_u64()) {
        ("lost", Some(count)) => format!("{time} {count} changes came too fast to show"),
        ("lost", None) => {
            format!("{time} the RIB manager has restarted; changes may have been missed")
        }
        ("removed", _) => format!("{time} removed {prefix}{was}"),
        _ => format!(
            "{time} {kind:7} {prefix} from {source}, metric {}, {}{was}",
            event["metric"],
            next_hops(event)
        ),
    }
}

/// An object's fields a line each, and then its lists of objects as tables.
pub fn sections(report: &Value) -> String {
    let (mut lines, mut tables) = (Vec::new(), Vec::new());
    for (name, value) in report.as_object().into_iter().flatten() {
        if value[0].is_object() {
            tables.push(b'\n');
            let mut printer = Printer::new(&mut tables, false);
            // Writing to memory cannot fail.
            let _ = printer.add(items(value).cloned()).and_then(|()| printer.finish());
        } else {
            lines.push(format!("{}: {}", name.replace('_', " "), cell(value)));
        }
    }
    format!("{}\n{}", lines.join("\n"), String::from_utf8_lossy(&tables)).trim_end().to_owned()
}
