//! Asks every process for its figures. One that does not answer has only its `process_up` of 0.

use std::collections::BTreeMap;
use std::time::Duration;

use routerd_ribmgr::Topic;
use serde::Deserialize;
use serde_json::Value;
use tokio::time::{Instant, timeout_at};

use super::Supervisor;
use super::text::{Exposition, Metric};
use crate::ipc::{FASTPATH, Query, RIB, VERSION};
use crate::process::{Census, LATENCY_BOUNDS};

/// Well within Prometheus's usual timeout of 10 s.
const PATIENCE: Duration = Duration::from_secs(3);

const BUILD: Metric = Metric("build_info", "gauge", "Always 1, with the version as a label.");
const UP: Metric = Metric("process_up", "gauge", "Whether the process answered this scrape.");
const RESTARTS: Metric =
    Metric("process_restarts_total", "counter", "Times that the process was restarted.");
const ROUTES: Metric = Metric("routes", "gauge", "Active routes.");
const CHANGES: Metric =
    Metric("route_changes_total", "counter", "Active routes that came, changed or went.");
const FLAPPING: Metric =
    Metric("flapping_prefixes", "gauge", "Prefixes that keep changing source.");
const LATENCY: Metric = Metric(
    "fib_latency_seconds",
    "histogram",
    "From a change in the RIB until the kernel has every change.",
);
const FIB_ROUTES: Metric =
    Metric("fib_routes", "gauge", "Our routes, by how far they have got into the kernel.");
const FIB_WRITES: Metric =
    Metric("fib_writes_total", "counter", "Routes added, replaced or deleted in the kernel.");
const FIB_FAILURES: Metric =
    Metric("fib_failures_total", "counter", "Writes that the kernel refused.");
const OVERFLOWS: Metric =
    Metric("netlink_overflows_total", "counter", "Times that the kernel dropped notifications.");
const FORWARDING: Metric =
    Metric("forwarding_enabled", "gauge", "Whether the kernel forwards packets.");
const NEIGHBORS: Metric = Metric("neighbors", "gauge", "Neighbours and controllers, by state.");
const LOSSES: Metric = Metric("neighbors_lost_total", "counter", "Adjacencies that have broken.");
const BGP_UP: Metric = Metric("bgp_session_up", "gauge", "Whether the session is established.");
const BGP_PREFIXES: Metric = Metric("bgp_prefixes", "gauge", "Routes from and to a BGP neighbour.");
const PACKETS: Metric = Metric("protocol_packets_total", "counter", "A protocol's own packets.");
const DROPS: Metric = Metric(
    "protocol_drops_total",
    "counter",
    "Packets, or parts of them, that a protocol ignored.",
);
const EVENTS: Metric =
    Metric("openflow_events_total", "counter", "Packet-ins, packet-outs and errors.");
const FORWARDED: Metric =
    Metric("fastpath_forwarded_packets_total", "counter", "Packets that the fast path sent on.");
const TO_FLOWS: Metric =
    Metric("fastpath_flow_packets_total", "counter", "Packets that went through the flow tables.");
const PASSED: Metric = Metric(
    "fastpath_passed_packets_total",
    "counter",
    "Packets that the fast path left to the kernel.",
);
const DROPPED: Metric =
    Metric("fastpath_dropped_packets_total", "counter", "Packets that the fast path dropped.");

/// Turns a process's answer into samples.
type Reader = fn(&mut Exposition, &str, &[Value]);

fn questions(process: &str) -> Vec<(Query, Reader)> {
    let table = |topic| Query::Table { topic, after: None };
    match process {
        RIB => vec![(Query::Census, routes), (Query::Dataplane, kernel)],
        FASTPATH => vec![(Query::Dataplane, fast_path)],
        "static" => Vec::new(),
        _ => vec![(table(Topic::Neighbors), neighbors), (table(Topic::Counters), counters)],
    }
}

pub async fn all(supervisor: &Supervisor) -> String {
    let (mut out, mut asked, deadline) =
        (Exposition::default(), Vec::new(), Instant::now() + PATIENCE);
    out.add(&BUILD, &[("version", VERSION)], 1);
    for (name, child) in supervisor.children.lock().await.iter() {
        out.add(&RESTARTS, &[("process", name)], child.status().restarts);
        let answers = questions(name).into_iter().map(|(query, reader)| (child.ask(query), reader));
        asked.push((name.clone(), child.ping(), answers.collect::<Vec<_>>()));
    }
    for (name, ping, answers) in asked {
        let is_up = matches!(timeout_at(deadline, ping).await, Ok(Ok(_)));
        out.add(&UP, &[("process", &name)], u8::from(is_up));
        for (answer, reader) in answers {
            if let Ok(Ok(rows)) = timeout_at(deadline, answer).await {
                reader(
                    &mut out,
                    &name,
                    &serde_json::from_str::<Vec<Value>>(&rows.json).unwrap_or_default(),
                );
            }
        }
    }
    out.finish()
}

fn counts(object: &Value) -> impl Iterator<Item = (&str, u64)> {
    let fields = object.as_object().into_iter().flatten();
    fields.filter_map(|(key, value)| {
        Some((key.as_str(), value.as_u64().or(value.as_bool().map(u64::from))?))
    })
}

fn routes(out: &mut Exposition, _: &str, rows: &[Value]) {
    let Some((row, Ok(census))) =
        rows.first().map(|row| (row, Census::deserialize(&row["census"])))
    else {
        return;
    };
    for (source, counts) in &census.sources {
        let source = ("source", source.as_str());
        out.add(&ROUTES, &[source, ("family", "ipv4")], counts.ipv4);
        out.add(&ROUTES, &[source, ("family", "ipv6")], counts.ipv6);
        out.add(&CHANGES, &[source], counts.changes);
    }
    out.add(&FLAPPING, &[], &row["flapping"]);
    for (bound, within) in LATENCY_BOUNDS.iter().zip(census.latency.within) {
        out.add_part(&LATENCY, "_bucket", &[("le", &bound.to_string())], within);
    }
    out.add_part(&LATENCY, "_bucket", &[("le", "+Inf")], census.latency.count);
    out.add_part(&LATENCY, "_sum", &[], census.latency.sum);
    out.add_part(&LATENCY, "_count", &[], census.latency.count);
}

fn kernel(out: &mut Exposition, _: &str, rows: &[Value]) {
    for (key, count) in rows.iter().flat_map(|row| counts(&row["kernel"])) {
        match key {
            "installed" | "pending" | "refused" => out.add(&FIB_ROUTES, &[("state", key)], count),
            "writes" => out.add(&FIB_WRITES, &[], count),
            "failures" => out.add(&FIB_FAILURES, &[], count),
            "overflows" => out.add(&OVERFLOWS, &[], count),
            _ => {}
        }
    }
    for (family, is_on) in rows.iter().flat_map(|row| counts(&row["forwarding"])) {
        out.add(&FORWARDING, &[("family", family)], is_on);
    }
}

fn fast_path(out: &mut Exposition, _: &str, rows: &[Value]) {
    for row in rows.iter().filter(|row| row["forwarded"].is_u64()) {
        out.add(&FORWARDED, &[], &row["forwarded"]);
        out.add(&TO_FLOWS, &[], &row["to_flows"]);
        for (metric, key) in [(PASSED, "passed"), (DROPPED, "dropped")] {
            counts(&row[key])
                .for_each(|(reason, count)| out.add(&metric, &[("reason", reason)], count));
        }
    }
}

fn neighbors(out: &mut Exposition, source: &str, rows: &[Value]) {
    // An alert on the healthy state must see a 0, not a gap.
    let healthy = match source.split_once('.') {
        Some(("ospf", _)) => "full",
        Some(("bgp", _)) => "established",
        _ => "up",
    };
    let mut states = BTreeMap::from([(healthy, 0)]);
    rows.iter()
        .filter_map(|row| row["state"].as_str())
        .for_each(|state| *states.entry(state).or_default() += 1);
    states.into_iter().for_each(|(state, count)| {
        out.add(&NEIGHBORS, &[("source", source), ("state", state)], count)
    });
    for row in rows.iter().filter(|_| source.starts_with("bgp.")) {
        let [source, neighbor] =
            [("source", source), ("neighbor", row["address"].as_str().unwrap_or_default())];
        out.add(&BGP_UP, &[source, neighbor], u8::from(row["state"] == healthy));
        for (key, stage) in
            [("routes", "received"), ("accepted", "accepted"), ("advertised", "advertised")]
        {
            out.add(&BGP_PREFIXES, &[source, neighbor, ("stage", stage)], &row[key]);
        }
    }
}

fn counters(out: &mut Exposition, source: &str, rows: &[Value]) {
    let source = ("source", source);
    for (row, (key, count)) in
        rows.iter().flat_map(|row| counts(row).map(move |count| (row, count)))
    {
        let label = |name| Some((name, row[name].as_str()?));
        match (label("interface").or_else(|| label("neighbor")), key) {
            (None, _) => out.add(&EVENTS, &[source, ("event", key)], count),
            (_, "spf_runs") => {}
            (Some(link), "sent" | "received") => {
                out.add(&PACKETS, &[source, link, ("direction", key)], count)
            }
            (Some(link), "neighbors_lost") => out.add(&LOSSES, &[source, link], count),
            (Some(link), _) => out.add(&DROPS, &[source, link, ("reason", key)], count),
        }
    }
}
