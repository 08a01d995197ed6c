//! The tables of `routerd show`, and BGP's part of `routerd explain`.

use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use routerd_config::Family;
use routerd_ribmgr::{Page, Time, Topic, entries_after};
use serde::Serialize;
use serde_json::{Value, json};

use crate::peer::{Counters, Peer, State};
use crate::rib_in::Route;
use crate::{Advert, Bgp, Path, Standing};

#[derive(Serialize)]
struct CountersRow<'a> {
    neighbor: String,
    #[serde(flatten)]
    counters: &'a Counters,
}

impl Bgp {
    pub(crate) fn page(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page> {
        Some(match topic {
            Topic::Eib | Topic::Flows => return None,
            Topic::Neighbors => {
                Page::whole(self.peers.values().map(|it| self.neighbor_row(now, it)))
            }
            Topic::Counters => {
                let known =
                    self.peers.values().map(|peer| (peer.address.to_string(), &peer.counters));
                let all = known.chain([("unknown".to_owned(), &self.strangers)]);
                Page::whole(
                    all.map(|(neighbor, counters)| json!(CountersRow { neighbor, counters })),
                )
            }
            Topic::RibIn | Topic::Database => {
                let routes = self.table.routes.after(after.and_then(|it| it.parse().ok()));
                Page::of(routes.map(|(prefix, routes)| {
                    (prefix, routes.iter().map(move |route| self.heard_row(prefix, route)))
                }))
            }
            Topic::RibOut => {
                let cursor = after.and_then(|it| it.split_once(' '));
                let cursor = cursor
                    .and_then(|(to, prefix)| to.parse::<IpAddr>().ok().zip(prefix.parse().ok()));
                let sessions = self
                    .peers
                    .values()
                    .filter_map(|peer| Some((peer.address, peer.session.as_ref()?)));
                let sessions =
                    sessions.filter(|(to, _)| cursor.is_none_or(|(first, _)| first <= *to));
                Page::of(sessions.flat_map(|(to, session)| {
                    let after = cursor.filter(|(first, _)| *first == to).map(|(_, prefix)| prefix);
                    entries_after(&session.adverts.told, after).map(move |(prefix, path)| {
                        let mut row = path_row(prefix, to, path);
                        if session.dialect.is_external {
                            row["local_preference"] = Value::Null;
                        }
                        (format!("{to} {prefix}"), [row])
                    })
                }))
            }
        })
    }

    fn neighbor_row(&self, now: Time, peer: &Peer) -> Value {
        let (session, config) = (peer.session.as_ref(), &peer.config);
        let states = peer.connections.iter().map(|connection| match connection.state {
            State::Connect => (1, "connect"),
            State::OpenSent => (2, "opensent"),
            State::OpenConfirm(_) => (3, "openconfirm"),
            State::Established => (4, "established"),
        });
        let is_idle = peer.approach.is_err() || peer.barred_until.is_some();
        let state = states.max().map_or(if is_idle { "idle" } else { "active" }, |(_, name)| name);
        let lacking = match (&config.import, &config.export) {
            (None, None) => Some("it has no `import` and no `export` policy, so no route passes"),
            (None, _) => Some("it has no `import` policy, so none of its routes is accepted"),
            (_, None) => Some("it has no `export` policy, so it is told no route"),
            _ => None,
        };
        let waiting = (session.is_none() && config.passive).then_some("it has not called us");
        let problem = peer.approach.as_ref().err().or(peer.counters.last_problem.as_ref());
        let ifindex = peer.approach.as_ref().ok().and_then(|approach| approach.ifindex);
        json!({
            "address": peer.address,
            "interface": ifindex.map(|it| self.interfaces.name_of(it)),
            "as": config.session.autonomous_system,
            "router_id": session.map(|it| it.speaker.router_id),
            "state": state,
            "families": session.map_or(&config.session.families, |it| &it.families),
            "routes": session.map_or(0, |it| it.received.iter().sum()),
            "accepted": session.map_or(0, |it| it.accepted.iter().sum()),
            "advertised": session.map_or(0, |it| it.adverts.told.len()),
            "uptime_seconds": session.map(|it| (now - it.since).as_secs()),
            "description": config.description,
            "problem": problem.map(String::as_str).or(waiting).or(lacking),
        })
    }

    fn heard_row(&self, prefix: IpNet, route: &Route) -> Value {
        let from = &route.from;
        let neighbor = self.config.neighbors.get(&from.address);
        let refusal = || self.rules().admit(neighbor?, prefix, &route.received).err();
        let reason = route.standing.map(Standing::reason).or_else(refusal);
        let mut row =
            path_row(prefix, from.address, route.accepted.as_ref().unwrap_or(&route.received));
        row["cost"] = self.table.gateways.cost(route.received.next_hop).into();
        row["accepted"] = route.accepted.is_some().into();
        row["best"] = route.standing.is_some_and(Standing::is_used).into();
        row["reason"] = reason.unwrap_or("its next hop cannot be reached").into();
        row
    }

    /// Every neighbour's route to a prefix, and for each neighbour whether it is told of one.
    pub(crate) fn explanation(&self, prefix: IpNet) -> Value {
        let routes = self.table.routes.routes(prefix).iter();
        let routes: Vec<_> = routes.map(|route| self.heard_row(prefix, route)).collect();
        let route = self.sources().route(prefix, Rc::new);
        let neighbors = route.iter().flat_map(|&(ref path, source, from)| {
            self.peers.values().map(move |peer| {
                let advert = Advert { path, source, from };
                let refusal = match &peer.session {
                    None => Some("the session is down"),
                    Some(it) if !it.families.contains(&Family::of(prefix.addr())) => {
                        Some("the session does not carry this family")
                    }
                    Some(it) if it.adverts.told.contains_key(&prefix) => None,
                    Some(_) => {
                        let outcome = self.rules().release((peer.address, &peer.config), prefix, advert);
                        outcome.err().or(Some("it has not been sent; see `routerd show neighbors`"))
                    }
                };
                json!({ "neighbor": peer.address, "advertised": refusal.is_none(), "reason": refusal })
            })
        });
        json!({ "prefix": prefix, "routes": routes, "neighbors": neighbors.collect::<Vec<_>>() })
    }
}

fn path_row(prefix: IpNet, neighbor: IpAddr, path: &Path) -> Value {
    let traits = &path.traits;
    json!({
        "prefix": prefix,
        "neighbor": neighbor,
        "next_hop": path.next_hop,
        "as_path": traits.as_path.to_string(),
        "origin": path.origin,
        "local_preference": traits.local_preference,
        "med": traits.med,
        "communities": traits.communities.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "originator": path.originator,
        "cluster_list": path.extras().clusters,
    })
}
