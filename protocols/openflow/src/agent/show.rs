//! The tables of `routerd show`.

use std::net::SocketAddr;
use std::ops::Bound;

use routerd_flows::FlowId;
use routerd_ribmgr::{Page, Time, Topic};
use serde::Serialize;
use serde_json::{Value, json};

use super::Agent;
use super::connections::Connection;
use super::flow_mods::Entry;

#[derive(Default, Serialize)]
pub struct Counters {
    pub packet_ins: u64,
    /// Beyond the rate.
    pub packet_ins_dropped: u64,
    pub packet_outs: u64,
    pub errors: u64,
    pub last_problem: Option<&'static str>,
}

impl Agent {
    /// Asks for a round, after which the flows' counters are up to date.
    pub fn refresh_counts(&mut self) {
        self.want_round().with_counts = true;
    }

    pub(super) fn page(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page> {
        Some(match topic {
            Topic::Neighbors => {
                let connected =
                    self.connections.values().map(|connection| (connection.peer, Some(connection)));
                let configured =
                    self.config.controllers.iter().map(|controller| controller.address);
                let missing = configured
                    .filter(|&address| connected.clone().all(|(peer, _)| peer != address));
                Page::whole(
                    connected
                        .clone()
                        .chain(missing.map(|address| (address, None)))
                        .map(|(address, c)| self.controller_row(now, address, c)),
                )
            }
            Topic::Counters => Page::whole([json!(self.counters)]),
            Topic::Flows | Topic::Database => {
                let start = after
                    .and_then(|cursor| cursor.parse().ok())
                    .map_or(Bound::Unbounded, |id| Bound::Excluded(FlowId(id)));
                Page::of(
                    self.flows
                        .entries
                        .range((start, Bound::Unbounded))
                        .map(|(id, entry)| (id.0, [self.flow_row(now, entry)])),
                )
            }
            Topic::RibIn | Topic::RibOut | Topic::Eib => return None,
        })
    }

    fn controller_row(
        &self,
        now: Time,
        address: SocketAddr,
        connection: Option<&Connection>,
    ) -> Value {
        json!({
            "address": address,
            "state": connection.map_or("unreachable", |connection| if connection.is_greeted { "up" } else { "greeting" }),
            "role": connection.map(Connection::role_name),
            "uptime_seconds": connection.map(|connection| (now - connection.since).as_secs()),
            "fail_mode": if self.config.standalone_after.is_some() { "standalone" } else { "secure" },
        })
    }

    fn flow_row(&self, now: Time, entry: &Entry) -> Value {
        let [packets, bytes] = entry.traffic.map(|count| self.counts_packets().then_some(count));
        json!({
            "table": entry.flow.table,
            "priority": entry.flow.priority,
            "match": entry.flow.matches.to_string(),
            "actions": entry.flow.instructions.to_string(),
            "packets": packets,
            "bytes": bytes,
            "cookie": format!("{:#x}", entry.flow.cookie),
            "age_seconds": (now - entry.added).as_secs(),
            "idle_timeout": entry.idle_timeout,
            "hard_timeout": entry.hard_timeout,
        })
    }
}
