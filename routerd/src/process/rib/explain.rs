//! Why the router treats a destination as it does.

use std::net::IpAddr;

use ipnet::IpNet;
use routerd_config::{Exports, Family, Source};
use routerd_ribmgr::{Export, NextHop, Resolution, Rib, RouteView, Status};
use serde_json::{Value, json};

use super::{Manager, forwarding};

/// Lines of resolution for one route: enough for any sane recursion.
const MAX_STEPS: usize = 128;

pub(super) fn explain(manager: &Manager, destination: IpNet) -> Value {
    let rib = &manager.rib;
    let mut offers = Vec::new();
    let mut matched = None;
    // Longer prefixes whose offers are all unusable are part of the story.
    for prefix in rib.covering(destination) {
        let winner = rib.routes(prefix).find(|route| route.status == Status::Active);
        for route in rib.routes(prefix) {
            let mut offer = manager.route_json(prefix, &route);
            offer["reason"] = reason(rib, prefix, &route, winner.as_ref()).into();
            offer["resolution"] = resolution(rib, &route).into();
            offers.push(offer);
        }
        if let Some(winner) = winner {
            matched = Some((prefix, winner.source));
            break;
        }
    }
    let advertised = matched.into_iter().flat_map(|(prefix, source)| {
        rib.config().instances.iter().filter_map(move |(instance, exports)| {
            advertisement(rib, instance, exports.as_ref()?, prefix, source)
        })
    });
    let owns = |address: &routerd_ribmgr::Address| IpNet::from(address.local) == destination;
    let owner = rib.interfaces().iter().find(|interface| interface.addresses.iter().any(owns));
    let standby = matched.and_then(|(prefix, _)| rib.standby(rib.active(prefix)?.group));
    json!({
        "destination": destination,
        "local_interface": owner.map(|interface| &interface.name),
        "prefix": matched.map(|(prefix, _)| prefix),
        "source": matched.map(|(_, source)| source),
        "standby": standby.map(|hop| {
            json!({ "gateway": hop.gateway, "interface": rib.interfaces().name_of(hop.ifindex) })
        }),
        "preempted_by": rib.preemptor(destination),
        "warning": forwarding::complaint(Family::of(destination.addr())),
        "offers": offers,
        "advertisements": advertised.collect::<Vec<_>>(),
    })
}

fn reason(
    rib: &Rib,
    prefix: IpNet,
    route: &RouteView<'_>,
    winner: Option<&RouteView<'_>>,
) -> String {
    match (route.status, winner) {
        (Status::Active, _) => {
            match rib.routes(prefix).find(|other| other.status == Status::Backup) {
                Some(runner_up) => {
                    format!("it beats {}: {}", runner_up.source, margin(route, &runner_up))
                }
                None => "it is the only usable offer".into(),
            }
        }
        (Status::Backup, Some(winner)) => {
            format!("{} wins: {}", winner.source, margin(winner, route))
        }
        (Status::Cyclic, _) => "its next hop would resolve through the route itself".into(),
        (Status::Distrusted, _) => "distance 255 is never selected".into(),
        (Status::Unreachable | Status::Backup, _) => "none of its next hops is usable".into(),
    }
}

/// The step of selection that parted two usable offers.
fn margin(winner: &RouteView<'_>, loser: &RouteView<'_>) -> String {
    let (won, lost) = (winner.attributes, loser.attributes);
    if won.distance != lost.distance {
        format!("distance {} is lower than {}", won.distance, lost.distance)
    } else if winner.source != loser.source {
        format!("both have distance {}, and a tie goes to the first by name", won.distance)
    } else if won.metric != lost.metric {
        format!("metric {} is lower than {}", won.metric, lost.metric)
    } else {
        "they cost the same, and a tie goes by tag and next hop".into()
    }
}

/// One sentence for each step from the route's next hops down to the links.
fn resolution(rib: &Rib, route: &RouteView<'_>) -> Vec<String> {
    let mut steps = Vec::new();
    let mut members: Vec<NextHop> = route.next_hops.members().iter().rev().copied().collect();
    while let Some(member) = members.pop().filter(|_| steps.len() < MAX_STEPS) {
        let (step, onward) = match member {
            NextHop::OnLink(hop) => {
                let state = match rib.interfaces().get(hop.ifindex) {
                    Some(interface) if interface.up => "is up",
                    Some(_) => "is down",
                    None => "no longer exists",
                };
                (format!("{} {state}", rib.interfaces().name_of(hop.ifindex)), None)
            }
            NextHop::Via(gateway) => gateway_step(rib, gateway),
        };
        if !steps.contains(&step) {
            steps.push(step);
            members.extend(onward.iter().flat_map(|route| route.next_hops.members().iter().rev()));
        }
    }
    steps
}

/// What becomes of a gateway, and the route whose next hops tell the rest.
fn gateway_step(rib: &Rib, gateway: IpAddr) -> (String, Option<RouteView<'_>>) {
    let route_at = |prefix, status| rib.routes(prefix).find(|route| route.status == status);
    match rib.resolution(gateway) {
        Some(&Resolution::Through { prefix, .. }) => {
            let route = route_at(prefix, Status::Active);
            let source = route.map_or("", |route| route.source.as_str());
            (format!("{gateway} is reached through {prefix} ({source})"), route)
        }
        Some(Resolution::Opaque { prefix }) => (
            format!(
                "{gateway} lies in {prefix}, a kernel route of a kind that cannot carry others"
            ),
            None,
        ),
        Some(Resolution::OwnAddress) => (format!("{gateway} is this router's own address"), None),
        Some(Resolution::NoRoute) | None => {
            let mut covering = rib.covering(gateway.into());
            match covering.find_map(|prefix| Some((prefix, route_at(prefix, Status::Unreachable)?)))
            {
                Some((prefix, route)) => (
                    format!("{gateway} lies in {prefix} ({}), which is unusable", route.source),
                    Some(route),
                ),
                None if rib.active(Family::of(gateway).default_route()).is_some() => (
                    format!(
                        "{gateway} has only the default route, and `resolve-via-default` is off"
                    ),
                    None,
                ),
                None => (format!("there is no route to {gateway}"), None),
            }
        }
    }
}

/// `None` if the instance does not carry this family.
fn advertisement(
    rib: &Rib,
    instance: &Source,
    exports: &Exports,
    prefix: IpNet,
    source: &Source,
) -> Option<Value> {
    if exports.family.is_some_and(|family| family != Family::of(prefix.addr())) {
        return None;
    }
    let offers_it = rib.routes(prefix).any(|route| route.source == instance);
    let (in_rib_out, reason) = match rib.rib_out(instance, prefix) {
        Some(Export::Own) => (true, "its own route is active".to_owned()),
        Some(_) if exports.default_route && prefix.prefix_len() == 0 => {
            (true, format!("it originates a default route while that of {source} is active"))
        }
        Some(_) if exports.networks.contains(&prefix) => {
            (true, format!("it is among its `networks`, and the route of {source} is active"))
        }
        Some(_) if exports.unaltered => (true, format!("redistributed from {source}")),
        Some(Export::Redistributed { metric, tag, .. }) => {
            (true, format!("redistributed from {source} with metric {metric} and tag {tag}"))
        }
        None if offers_it && !exports.fib_aware => {
            (true, "it passes on what it has learned, whichever route is active".into())
        }
        None if let Some(agent) =
            rib.preemptor(prefix).filter(|_| *source != Source::connected()) =>
        {
            (false, format!("a flow of {agent} has taken the prefix from routing"))
        }
        None if exports.redistribute.contains_key(source) => {
            (false, format!("its policy for redistributing {source} denies the route"))
        }
        None if *source == Source::connected() => (
            false,
            "it does not redistribute connected, and announces only its own interfaces' subnets"
                .into(),
        ),
        None if offers_it => {
            (false, format!("its own route lost, and it does not redistribute {source}"))
        }
        None => (false, format!("it does not redistribute {source}")),
    };
    // An instance that always originates a default route does so without its RIBout.
    let may_originate =
        !in_rib_out && prefix.prefix_len() == 0 && !exports.default_route && !exports.unaltered;
    let reason = reason + if may_originate { " (but see its `default-originate`)" } else { "" };
    Some(json!({ "instance": instance, "advertised": in_rib_out, "reason": reason }))
}
