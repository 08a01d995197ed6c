//! Route changes for `routerd watch`.

use ipnet::IpNet;
use routerd_config::Source;
use routerd_ribmgr::{Change, GroupId, Rib, Status};
use serde_json::{Value, json};

use super::show::hops_json;
use crate::ipc::{FromRib, Rows};
use crate::logging::timestamp;

/// Changes kept for a watcher that is not reading; later ones are only counted.
const MAX_WAITING: usize = 16_384;

#[derive(Default)]
pub struct WatchFeed {
    /// Since the last call of `next`: each prefix, and the source that it had.
    changed: Vec<(IpNet, Option<Source>)>,
    rerouted: Vec<GroupId>,
    /// As JSON text, which is far smaller than a tree of values.
    waiting: Vec<String>,
    lost: usize,
    greeted: bool,
}

impl WatchFeed {
    pub fn follow(&mut self, change: &Change<'_>) {
        match *change {
            Change::Route { .. } if self.is_full() => self.lost += 1,
            Change::Route { prefix, old, .. } => {
                self.changed.push((prefix, old.map(|r| r.source.clone())))
            }
            Change::Rerouted { id, .. } => self.rerouted.push(id),
            Change::Group { .. }
            | Change::Standby { .. }
            | Change::RibOut { .. }
            | Change::Reach { .. } => {}
        }
    }

    fn is_full(&self) -> bool {
        self.waiting.len() + self.changed.len() >= MAX_WAITING
    }

    /// Must follow every commit, since it describes the changes from the RIB as that left it.
    pub fn next(&mut self, rib: &Rib, may_send: bool) -> Option<FromRib> {
        for prefix in
            std::mem::take(&mut self.rerouted).into_iter().flat_map(|id| rib.prefixes_using(id))
        {
            match self.is_full() {
                true => self.lost += 1,
                false => self
                    .changed
                    .push((prefix, rib.active(prefix).map(|route| route.source.clone()))),
            }
        }
        let time = timestamp().to_string();
        let events =
            self.changed.drain(..).map(|(prefix, previous)| event(rib, &time, prefix, previous));
        self.waiting.extend(events.map(|event| event.to_string()));
        if !may_send || self.waiting.is_empty() && self.lost == 0 && self.greeted {
            return None;
        }
        self.greeted = true;
        if self.lost > 0 {
            let count = std::mem::take(&mut self.lost);
            self.waiting.push(json!({ "time": time, "event": "lost", "count": count }).to_string());
        }
        let json = format!("[{}]", std::mem::take(&mut self.waiting).join(","));
        Some(FromRib::Changes(Rows { json, next: None }))
    }
}

fn event(rib: &Rib, time: &str, prefix: IpNet, previous: Option<Source>) -> Value {
    let route = rib.routes(prefix).find(|route| route.status == Status::Active);
    json!({
        "time": time,
        "event": match (&previous, route) {
            (_, None) => "removed",
            (None, _) => "added",
            _ => "changed",
        },
        "prefix": prefix,
        "source": route.map(|route| route.source),
        "previous_source": previous,
        "distance": route.map(|route| route.attributes.distance),
        "metric": route.map(|route| route.attributes.metric),
        "next_hops": route.map(|route| hops_json(rib, &route)).unwrap_or_default(),
    })
}
