//! The RIB manager's tables, as JSON.

use ipnet::IpNet;
use routerd_kernel::Installation;
use routerd_ribmgr::{Forwarding, Hop, Interface, NextHop, NextHops, Page, Rib, RouteView, Status};
use serde_json::{Value, json};

use super::explain::explain;
use super::{Manager, forwarding};
use crate::ipc::{Answer, Query, RIB, answer_with};
use crate::process::no_such_table;

impl Manager {
    pub(super) fn answer(&self, query: Query) -> Answer {
        let Self { rib, kernel, .. } = self;
        match query {
            Query::Routes { active_only, after } => {
                let rows = |prefix| {
                    let routes = rib
                        .routes(prefix)
                        .filter(move |r| !active_only || r.status == Status::Active);
                    routes.map(move |route| self.route_json(prefix, &route))
                };
                let prefixes = rib.prefixes(after.and_then(|cursor| cursor.parse().ok()));
                Ok(Page::of(prefixes.map(|prefix| (prefix, rows(prefix)))).into())
            }
            Query::Interfaces => answer_with(rib.interfaces().iter().map(interface_json)),
            Query::Dataplane => answer_with([
                json!({ "forwarding": forwarding::state(), "kernel": kernel.statistics() }),
            ]),
            Query::Census => {
                answer_with([json!({ "census": self.census, "flapping": self.flaps.count() })])
            }
            Query::Explain(destination) => answer_with([explain(self, destination)]),
            Query::Table { .. } | Query::Federation(_) => no_such_table(RIB),
        }
    }

    pub(super) fn route_json(&self, prefix: IpNet, route: &RouteView<'_>) -> Value {
        let Self { rib, kernel, flaps, .. } = self;
        let active = rib.active(prefix).filter(|_| route.status == Status::Active);
        let installation = active.map(|active| {
            if active.is_foreign() { Installation::Installed } else { kernel.installation(prefix) }
        });
        json!({
            "prefix": prefix,
            "source": route.source,
            "distance": route.attributes.distance,
            "metric": route.attributes.metric,
            "tag": route.attributes.tag,
            "next_hops": hops_json(rib, route),
            "status": match route.status {
                Status::Active => "active",
                Status::Backup => "backup",
                Status::Unreachable => "unreachable",
                Status::Cyclic => "cyclic",
                Status::Distrusted => "distrusted",
            },
            "active": active.is_some(),
            "installed": installation == Some(Installation::Installed),
            "stale": route.stale,
            "flapping": flaps.sources(prefix),
            "error": match installation {
                Some(Installation::Refused(reason)) => Some(reason),
                _ => None,
            },
        })
    }
}

/// Where a usable route's packets go; for any other, the next hops as they were offered.
pub fn hops_json(rib: &Rib, route: &RouteView<'_>) -> Vec<Value> {
    let on_link = |hop: &Hop| {
        let interface = rib.interfaces().name_of(hop.ifindex);
        json!({ "type": "unicast", "gateway": hop.gateway, "interface": interface })
    };
    let special = |kind| vec![json!({ "type": kind, "gateway": null, "interface": null })];
    let offered = |member: &NextHop| match member {
        NextHop::OnLink(hop) => on_link(hop),
        NextHop::Via(gateway) => {
            json!({ "type": "unicast", "gateway": gateway, "interface": null })
        }
    };
    match (route.forwarding, route.next_hops) {
        (Some(Forwarding::Hops(hops)), _) => hops.iter().map(on_link).collect(),
        (Some(Forwarding::Drop), _) | (None, NextHops::Blackhole) => special("blackhole"),
        (Some(Forwarding::Kernel), _) | (None, NextHops::Opaque) => special("other"),
        (None, NextHops::Set(members)) => members.iter().map(offered).collect(),
    }
}

fn interface_json(interface: &Interface) -> Value {
    let addresses =
        interface.addresses.iter().map(|address| match address.subnet.contains(&address.local) {
            true => format!("{}/{}", address.local, address.subnet.prefix_len()),
            false => format!("{} peer {}", address.local, address.subnet),
        });
    json!({
        "name": interface.name,
        "index": interface.index,
        "state": if interface.up { "up" } else { "down" },
        "mtu": interface.mtu,
        "addresses": addresses.collect::<Vec<_>>(),
    })
}
