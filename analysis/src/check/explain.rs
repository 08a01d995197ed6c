//! From an anomaly to a finding: its cause in the papers' terms, and the lines that bring it about.

use std::collections::BTreeSet;

use routerd_config::{Problem, Source};

use super::anomaly::Anomaly;
use super::guidelines::{carriers, detached};
use super::survey::Group;
use super::{Choice, Finding, Kind, Replay, theorems};
use crate::graph;
use crate::model::{End, Forwarding, Graph, Loss, Offer, Role, Scenario, Solution, State};
use crate::remark::list;

/// Of a finding's states, and of the routers that are each given a line of their own.
const MAX_STATES: usize = 24;
const MAX_TOLD: usize = 8;

pub(super) struct Case<'a, 'm, 'n> {
    pub scenario: &'a mut Scenario<'m, 'n>,
    pub anomaly: &'a Anomaly<'n>,
    pub solution: &'a Solution<'n>,
}

#[derive(Default)]
pub(super) struct Story {
    pub cause: Vec<String>,
    pub places: Vec<Problem>,
}

pub(super) fn explain<'n>(scenario: &mut Scenario<'_, 'n>, group: &Group<'n>) -> Finding {
    let (model, anomaly) = (scenario.model, &group.anomaly);
    let (network, index) = (model.network, anomaly.destination);
    let (solution, prefix) = (scenario.solve(index), model.destinations.all[index].prefix);
    let mut case = Case { scenario, anomaly, solution: &solution };
    let (kind, routers) =
        (anomaly.signature.kind, network.names(anomaly.signature.routers.iter().copied()));
    let states = match kind {
        Kind::Oscillation => &solution.cycle[..],
        Kind::OrderDependence => &solution.states[..],
        Kind::Loop | Kind::Blackhole => std::slice::from_ref(&solution.states[anomaly.state]),
    };
    let mut story = Story::default();
    match kind {
        Kind::Oscillation | Kind::OrderDependence if solution.is_bgp_disputed => {
            case.tell_bgp_dispute(states, &mut story)
        }
        Kind::Oscillation | Kind::OrderDependence => case.tell_dispute(states, &mut story),
        Kind::Loop => case.tell_loop(&states[0], &mut story),
        Kind::Blackhole => case.tell_blackhole(&states[0], &mut story),
    }
    if matches!(kind, Kind::Loop | Kind::Blackhole) {
        story.cause.extend(
            (solution.states.len() > 1).then(|| "it takes one of several stable states".into()),
        );
        let is_picky = model.destinations.all[index]
            .address
            .is_some_and(|it| model.packets(model, it).is_ok_and(|all| all.len() > 1));
        story.cause.extend(
            anomaly
                .packet
                .filter(|_| is_picky)
                .map(|packet| format!("one such packet is from {packet}")),
        );
    }
    let summary = match kind {
        Kind::Oscillation if solution.states.is_empty() => {
            format!("the route to {prefix} never settles at {}", list(&routers))
        }
        Kind::Oscillation => {
            format!("the route to {prefix} may never settle at {}", list(&routers))
        }
        Kind::OrderDependence => {
            format!("the route to {prefix} at {} depends on the order of arrival", list(&routers))
        }
        Kind::Loop => format!("packets to {prefix} loop: {} > {}", routers.join(" > "), routers[0]),
        Kind::Blackhole => format!("packets to {prefix} are dropped at {}", list(&routers)),
    };
    let carriers = carriers(model, index, &solution);
    let holds = |router: usize, source: &Source| {
        solution.preemptor(router) == Some(source)
            || solution.is_in_bgp && source.protocol() == "bgp"
            || solution.typical().local[router].as_ref().is_some_and(|it| it.source == source)
    };
    let planes = theorems::planes(model, |plane| carriers.contains(&plane), holds);
    Finding {
        kind,
        prefix,
        prefixes: group
            .destinations
            .iter()
            .flat_map(|&it| model.destinations.all[it].prefixes())
            .collect(),
        routers,
        failed_links: anomaly.failed.iter().map(|&it| network.cables[it].name.clone()).collect(),
        other_failure_sets: group.other_failure_sets,
        summary,
        cause: story.cause,
        places: story.places,
        theorems_allow: theorems::allowed(&planes, network.routers.len()),
        planes,
        states: states.iter().take(MAX_STATES).map(|state| case.snapshot(state)).collect(),
        replay: Replay::Skipped,
        fix: None,
    }
}

impl<'n> Case<'_, '_, 'n> {
    fn follow(&mut self, state: &State<'n>) -> (Forwarding<'n>, Graph) {
        let routes = self.scenario.forwarding(self.anomaly.destination, state);
        let graph = self.scenario.graph(self.anomaly.destination, &routes, self.anomaly.packet);
        (routes, graph)
    }

    fn name(&self, router: usize) -> &'n str {
        &self.scenario.model.network.routers[router].name
    }

    /// Points at what gives a router its route to a destination.
    pub(super) fn place(
        &self,
        router: usize,
        index: usize,
        offer: &Offer<'n>,
        text: String,
    ) -> Problem {
        let model = self.scenario.model;
        let (router, prefix) =
            (&model.network.routers[router], model.destinations.all[index].prefix);
        match offer.source.protocol() {
            "static" => router.file.key(&["static", &prefix.to_string()], text),
            "connected" => router.file.key(&["interface"], text),
            _ => router.label(offer.source, &["distance"], text),
        }
    }

    /// The flow that takes the packets at a node, if they are not left to routing.
    pub(super) fn flow(&self, graph: &Graph, node: usize) -> Option<(&'n Source, usize)> {
        let model = self.scenario.model;
        let at = model.ingress(node).filter(|at| !graph.onward(node).eq([at.router]))?;
        let mut ports =
            model.network.port_ids(at.router).filter(|port| at.port == 0 || *port == at);
        ports.find_map(|port| graph.packet?.flow_at(model.network, port))
    }

    fn flow_place(&self, router: usize, (agent, line): (&Source, usize), text: String) -> Problem {
        self.scenario.model.network.routers[router].flows[agent].file.line(line, text)
    }

    /// "ospf.one", or "static, for the less specific 0.0.0.0/0".
    fn route_name(&self, (by, offer): &(usize, Offer<'n>)) -> String {
        match *by == self.anomaly.destination {
            true => format!("{} (distance {})", offer.source, offer.attributes.distance),
            false => format!(
                "its less specific {} route to {}",
                offer.source, self.scenario.model.destinations.all[*by].prefix
            ),
        }
    }

    fn tell_loop(&mut self, state: &State<'n>, story: &mut Story) {
        let (model, nodes, index) =
            (self.scenario.model, &self.anomaly.nodes, self.anomaly.destination);
        let (routes, graph) = self.follow(state);
        // Each router that decides, with its plane and whether that is FIB-aware.
        let mut deciders: Vec<(usize, &Source, Option<usize>, bool)> = Vec::new();
        for (&node, &next) in nodes.iter().zip(nodes.iter().cycle().skip(1)) {
            let (router, to) = (model.owner(node), self.name(model.owner(next)));
            let is_told = deciders.len() < MAX_TOLD;
            if let Some(flow) = self.flow(&graph, node) {
                let text = format!("{} sends to {to} by a flow of {}", self.name(router), flow.0);
                story.places.extend(is_told.then(|| self.flow_place(router, flow, text)));
                deciders.push((router, flow.0, None, false));
            } else if let Some(route @ (by, offer)) = routes.get(node).and_then(Option::as_ref) {
                let share = if offer.hops.len() > 1 { " some flows" } else { "" };
                let text = format!(
                    "{} sends{share} to {to} by {}",
                    self.name(router),
                    self.route_name(route)
                );
                story.places.extend(is_told.then(|| self.place(router, *by, offer, text)));
                let process =
                    model.planes.named(router, offer.source).map(|id| &model.planes.processes[id]);
                deciders.push((
                    router,
                    offer.source,
                    process.map(|it| it.plane),
                    process.map_or(offer.source.protocol() == "bgp", |it| it.is_fib_aware()),
                ));
                let gateways = self.scenario.remote_gateways(router, *by);
                if *offer.source == Source::statics() && !gateways.is_empty() {
                    let name = self.name(router);
                    story.cause.push(format!("{name} reaches its next hop {} by another route: an intra-router deflection", list(gateways)));
                }
                if *by != index {
                    story.cause.push(format!("{} has no route to the prefix itself, and falls back on a less specific one", self.name(router)));
                }
            }
        }
        self.tell_exits(state, story);
        let steps = deciders.iter().cycle().skip(deciders.len().saturating_sub(1)).zip(&deciders);
        let deflected =
            steps.filter(|(from, to)| from.2 != to.2 || to.2.is_none() && from.1 != to.1);
        let deflected: Vec<String> = deflected
            .map(|(from, to)| format!("at {} from {} to {}", self.name(to.0), from.1, to.1))
            .collect();
        if !deflected.is_empty() {
            story.cause.push(format!("packets are deflected {}", list(&deflected)));
        }
        let mut is_fed_back = false;
        for &(router, source, ..) in deciders.iter().take(MAX_TOLD) {
            for (id, role) in self.scenario.roles(index, state, router) {
                let process = &model.planes.processes[id];
                if matches!(role, Role::Originate(_))
                    && deciders.iter().any(|it| it.2 == Some(process.plane))
                {
                    let text = format!(
                        "{} feeds that route into {}, which keeps no history of it",
                        self.name(router),
                        process.name
                    );
                    story.places.push(model.network.routers[router].label(
                        process.name,
                        &["redistribute", source.as_str()],
                        text,
                    ));
                    is_fed_back = true;
                }
            }
        }
        if is_fed_back {
            story
                .cause
                .push("a redistributed route comes back to the plane that it came from".into());
        } else if !deflected.is_empty() && deciders.iter().all(|it| !it.3) {
            story.cause.push("every plane on the way is FIB-unaware, so this is a cycle in the preferred-FU graph (Theorem 4)".into());
        } else if deflected.is_empty() && story.cause.is_empty() {
            story.cause.extend(
                deciders.first().map(|it| format!("the routes of {} loop by themselves", it.1)),
            );
        }
    }

    fn tell_blackhole(&mut self, state: &State<'n>, story: &mut Story) {
        let (model, index) = (self.scenario.model, self.anomaly.destination);
        let ((routes, graph), network) = (self.follow(state), model.network);
        for &node in self.anomaly.nodes.iter().take(MAX_TOLD) {
            let (router, name) = (model.owner(node), self.name(model.owner(node)));
            let text = match self.anomaly.signature.end {
                Some(End::Lost(Loss::NoNeighbor(at, Some(gateway)))) => {
                    format!("nobody on {} answers for {gateway}", network.port_name(at))
                }
                Some(End::Lost(Loss::NoNeighbor(at, None))) => format!(
                    "{name} looks for the prefix on {}, where it is not",
                    network.port(at).name
                ),
                Some(End::Lost(Loss::NoExit)) => format!(
                    "{name} sends them to a port that is down, or back by number rather than by `in_port`"
                ),
                Some(End::Lost(Loss::WrongMac)) => {
                    format!("at {name}, frames do not have their receiver's MAC address")
                }
                _ => match &routes[router] {
                    Some(route) => format!("{name} discards them by {}", self.route_name(route)),
                    None if self.scenario.has_own_route(router, index) => {
                        let prefix = model.destinations.all[index].prefix.to_string();
                        story.places.push(
                            network.routers[router]
                                .file
                                .key(&["static", &prefix], "its next hop cannot be reached"),
                        );
                        format!("{name} has no usable route")
                    }
                    None => format!("{name} has no route"),
                },
            };
            let senders = (0..graph.next.len()).filter(|&it| {
                graph.onward(it).any(|next| {
                    next == node || model.owner(next) == node && model.owner(it) != node
                })
            });
            for culprit in
                [node].into_iter().chain(senders.filter(|&it| model.owner(it) != router).take(2))
            {
                let (owner, is_sender) = (model.owner(culprit), culprit != node);
                let text = if is_sender {
                    format!("{} sends them to {name}", self.name(owner))
                } else {
                    "here".to_owned()
                };
                match (self.flow(&graph, culprit), routes.get(culprit)) {
                    (Some(flow), _) => story.places.push(self.flow_place(owner, flow, text)),
                    (_, Some(Some(route))) => story.places.push(self.place(
                        owner,
                        route.0,
                        &route.1,
                        format!("{text}, by {}", self.route_name(route)),
                    )),
                    _ => {}
                }
            }
            story.cause.push(text);
        }
        story.places.dedup();
        if self.anomaly.signature.end == Some(End::Lost(Loss::NoRoute)) {
            self.tell_silence(state, story);
        }
    }

    /// The routers that hold the route back from those that lack it.
    pub(super) fn withholders(&self, state: &State<'n>) -> Vec<(usize, &'n Source)> {
        let (model, processes) = (self.scenario.model, &self.scenario.model.planes.processes);
        let lacks = |id: usize| state.active(model, processes[id].router).is_none();
        let starts = self
            .anomaly
            .signature
            .routers
            .iter()
            .flat_map(|&it| model.planes.of_router[it].clone());
        let near = graph::reach(processes.len(), starts, |id| {
            processes[id]
                .speakers
                .iter()
                .copied()
                .filter(move |_| lacks(id) || state.learned[id].is_none())
        });
        let silent = (0..processes.len())
            .filter(|&id| near[id] && processes[id].is_fib_aware() && state.learned[id].is_some());
        let displaced = silent.filter_map(|id| {
            let router = processes[id].router;
            let active = state.active(model, router).filter(|it| !it.is_connected())?;
            Some((id, self.solution.preemptor(router).unwrap_or(active.source)))
                .filter(|(_, by)| *by != processes[id].name)
        });
        displaced.collect()
    }

    fn tell_silence(&mut self, state: &State<'n>, story: &mut Story) {
        let (model, index) = (self.scenario.model, self.anomaly.destination);
        let withholders = self.withholders(state);
        for &(id, rival) in withholders.iter().take(MAX_TOLD) {
            let (process, network) = (&model.planes.processes[id], model.network);
            let text = format!(
                "{} uses {rival}, so FIB-aware {} withdraws the prefix there",
                self.name(process.router),
                process.name
            );
            let flow = self.anomaly.packet.and_then(|packet| {
                network.port_ids(process.router).find_map(|at| packet.flow_at(network, at))
            });
            story.places.extend(match (flow, state.active(model, process.router)) {
                (Some(flow), _) if flow.0 == rival => {
                    Some(self.flow_place(process.router, flow, text))
                }
                (_, offer) => offer.map(|offer| self.place(process.router, index, offer, text)),
            });
        }
        let homes: Vec<usize> = self.scenario.attachments(index).map(|at| at.router).collect();
        let detached = detached(model, index, self.solution, &homes);
        let plane = detached
            .iter()
            .find(|(router, _)| self.anomaly.signature.routers.contains(router))
            .map(|it| it.1);
        if let Some(plane) = plane.filter(|_| !withholders.is_empty() && !homes.is_empty()) {
            let component = detached.iter().filter(|it| it.1 == plane).map(|it| self.name(it.0));
            story.cause.push(format!("the component that prefers {plane} ({}) is not attached to the destination (Theorem 3)", list(component)));
        } else if withholders.is_empty() {
            story.cause.push(match () {
                () if !model.planes.clashes.is_empty() => "mismatched settings keep neighbours apart".to_owned(),
                () if self.solution.is_in_bgp => "BGP does not bring the prefix there: see its sessions, reflectors, next hops and policies".to_owned(),
                () if carriers(model, index, self.solution).is_empty() => "no plane announces the prefix".to_owned(),
                () => "no plane brings the prefix that far: see its links, areas, hop limits and policies".to_owned(),
            });
        }
    }

    /// The routers of the anomaly, and those that their packets pass.
    fn snapshot(&mut self, state: &State<'n>) -> Vec<Choice> {
        let (model, (routes, graph)) = (self.scenario.model, self.follow(state));
        let Anomaly { signature, nodes, .. } = self.anomaly;
        let mut starts = if nodes.is_empty() { signature.routers.clone() } else { nodes.clone() };
        if signature.kind == Kind::Blackhole {
            starts.extend(model.routers().filter(|&it| {
                graph.onward(it).any(|next| signature.routers.contains(&model.owner(next)))
            }));
            starts.extend(
                self.withholders(state)
                    .into_iter()
                    .map(|(id, _)| model.planes.processes[id].router),
            );
        }
        let passed = graph::reach(graph.next.len(), starts, |node| graph.onward(node));
        let passed: Vec<usize> = (0..passed.len()).filter(|&node| passed[node]).collect();
        let routers = BTreeSet::from_iter(passed.iter().map(|&node| model.owner(node)));
        let choice = |router: usize| {
            let own = passed.iter().copied().filter(|&node| model.owner(node) == router);
            let next =
                own.clone().flat_map(|node| graph.onward(node)).map(|next| model.owner(next));
            let agent =
                own.filter_map(|node| self.flow(&graph, node)).map(|(agent, _)| agent).next();
            let source = agent
                .or(self.solution.preemptor(router).filter(|_| signature.kind == Kind::Blackhole));
            Choice {
                router: self.name(router).to_owned(),
                source: source
                    .or(routes[router].as_ref().map(|it| it.1.source))
                    .map(Source::to_string),
                next: model.network.names(BTreeSet::from_iter(next.filter(|&next| next != router))),
            }
        };
        routers.into_iter().map(choice).collect()
    }
}
