//! Settings that contradict each other, or that can have no effect.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use routerd_config::{Family, Problem};

use crate::model::{Kind, Model, Process};
use crate::network::{Network, PortId};
use crate::remark::{Remark, list};

/// Of each sort.
const MAX_REMARKS: usize = 100;

pub(crate) fn mistakes(model: &Model<'_>) -> Vec<Remark> {
    let (network, planes) = (model.network, &model.planes);
    let mut found = addressing(network);
    for clash in planes.clashes.iter().take(MAX_REMARKS) {
        let [one, other] = clash
            .ends
            .map(|(id, at)| format!("{} on {}", planes.processes[id].name, network.port_name(at)));
        let places = clash.ends.map(|(id, at)| {
            let keys = ["interface", &network.port(at).name, clash.key];
            network.routers[at.router].label(
                planes.processes[id].name,
                &keys,
                network.port_name(at),
            )
        });
        found.push(Remark {
            places: places.into(),
            ..Remark::new(format!("{one} and {other} {}", clash.what))
        });
    }
    found.extend(duplicate_ids(model));
    found.extend(super::bgp::mistakes(model));
    for router in &network.routers {
        let node = &network.topology.nodes[router.node];
        let is_off =
            |(key, value): (&String, &String)| key.ends_with("ip_forward") && value.trim() == "0";
        if node.sysctls.iter().any(is_off) {
            let place = network.file.line(node.line, "`net.ipv4.ip_forward` is 0 here");
            found.push(Remark::new(format!("{} does not forward packets", router.name)).at(place));
        }
    }
    found
}

fn address_label(network: &Network, at: PortId, message: String) -> Problem {
    let (router, name) = (&network.routers[at.router], &network.port(at).name);
    match network.cables.iter().find(|cable| cable.ports.contains(&at)) {
        Some(cable) if !router.config.rib.addresses.contains_key(name) => {
            network.file.line(network.topology.links[cable.link].line, message)
        }
        _ => router.file.key(&["interface", name, "addresses"], message),
    }
}

fn addressing(network: &Network) -> Vec<Remark> {
    let mut found = Vec::new();
    let numbered = |at: PortId, family| -> Vec<IpNet> {
        let has_room =
            |it: &IpNet| Family::of(it.addr()) == family && it.prefix_len() < it.max_prefix_len();
        network.port(at).routable().filter(has_room).collect()
    };
    for (segment, family) in
        network.segments.iter().flat_map(|it| [(it, Family::Ipv4), (it, Family::Ipv6)])
    {
        for (place, &one) in segment.ports.iter().enumerate() {
            for &other in &segment.ports[place + 1..] {
                let (ours, theirs) = (numbered(one, family), numbered(other, family));
                let pairs = || ours.iter().flat_map(|a| theirs.iter().map(move |b| (a, b)));
                // A LAN may well carry several subnets, but not two that overlap.
                let is_link = segment.ports.len() == 2 && segment.hosts.is_empty();
                let what = if pairs().any(|(a, b)| a.addr() == b.addr()) {
                    "have the same address"
                } else if pairs().any(|(a, b)| a.trunc() == b.trunc()) {
                    continue;
                } else if pairs()
                    .any(|(a, b)| is_link || a.contains(&b.addr()) || b.contains(&a.addr()))
                {
                    "are on one link, in mismatched subnets"
                } else {
                    continue;
                };
                if found.len() == MAX_REMARKS {
                    return found;
                }
                let message =
                    format!("{} and {} {what}", network.port_name(one), network.port_name(other));
                let remark = Remark::new(message).at(address_label(network, one, list(&ours)));
                found.push(remark.at(address_label(network, other, list(&theirs))));
            }
        }
    }
    found
}

fn duplicate_ids(model: &Model<'_>) -> Vec<Remark> {
    let mut users: BTreeMap<_, Vec<&Process<'_>>> = BTreeMap::new();
    for process in &model.planes.processes {
        let id = match process.kind {
            Kind::Ospf(config) => config.router_id,
            Kind::Eigrp(config) if !config.router_id.is_unspecified() => config.router_id,
            _ => continue,
        };
        users.entry((id, process.plane)).or_default().push(process);
    }
    let shared = users.into_iter().filter(|(_, users)| users.len() > 1).take(MAX_REMARKS);
    let remarks = shared.map(|((id, _), users)| {
        let routers = users.iter().map(|process| &model.network.routers[process.router]);
        let places = routers.clone().zip(&users).take(4).map(|(router, process)| {
            match router.config.router_id == Some(id) {
                true => router.file.key(&["router-id"], &router.name),
                false => router.label(process.name, &["router-id"], &router.name),
            }
        });
        let message = format!(
            "duplicate router id {id} in {}: {} have it",
            users[0].name,
            list(routers.clone().map(|it| &it.name))
        );
        Remark { places: places.collect(), ..Remark::new(message) }
    });
    remarks.collect()
}

/// The agents whose tables the files do not tell.
pub(crate) fn unknown_flows(network: &Network) -> Vec<Remark> {
    let mut found = Vec::new();
    for router in &network.routers {
        for (name, agent) in router.agents() {
            let file = router.flows.get(name);
            let mut flows = file
                .into_iter()
                .flat_map(|it| it.flows.iter().map(move |(line, flow)| (it, line, flow)));
            if let Some((file, line, _)) =
                flows.find(|(.., it)| it.idle_timeout > 0 || it.hard_timeout > 0)
            {
                let message =
                    format!("a flow on {} times out, so its table is not known", router.name);
                found.push(Remark::new(message).at(file.file.line(*line, "this flow")));
            } else if file.is_none() && !agent.controllers.is_empty() {
                let remark = Remark::new(format!(
                    "the flows that a controller writes to {} are not known",
                    router.name
                ));
                let remark = remark.at(router.label(name, &["controllers"], "this agent"));
                found.push(remark.help("bind a file of them to /etc/routerd/flows.txt"));
            }
        }
    }
    found
}

pub(super) fn warnings(model: &Model<'_>) -> Vec<Remark> {
    let network = model.network;
    let mut found: Vec<Remark> = network.topology.warnings.iter().map(Remark::new).collect();
    for (index, router) in network.routers.iter().enumerate() {
        let mut absent = BTreeSet::new();
        for name in router.config.rib.addresses.keys().filter(|it| router.port_named(it).is_none())
        {
            absent.insert(name.as_str());
            let message = format!("{} has no link on {name}", router.name);
            found.push(
                Remark::new(message)
                    .at(router.file.key(&["interface", name], "its subnets are left out")),
            );
        }
        for (_, process) in model.planes.on(index) {
            for name in process
                .kind
                .interfaces()
                .filter(|it| router.port_named(it).is_none() && absent.insert(it))
            {
                let message = format!("{} has no link on {name}", router.name);
                found.push(Remark::new(message).at(router.label(
                    process.name,
                    &["interface", name],
                    "this has no effect",
                )));
            }
        }
        for (name, _) in router
            .agents()
            .filter(|(name, it)| it.controllers.is_empty() && !router.flows.contains_key(name))
        {
            let remark =
                Remark::new(format!("{name} on {} is taken to have no flows", router.name));
            found
                .push(remark.help("to check flows, bind a file of them to /etc/routerd/flows.txt"));
        }
        if found.len() >= MAX_REMARKS {
            break;
        }
    }
    found
}
