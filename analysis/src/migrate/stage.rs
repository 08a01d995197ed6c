//! Checks the networks along a plan, and that nothing between two of them loses a packet.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use ipnet::IpNet;

use super::Action;
use crate::check::Inspector;
use crate::graph;
use crate::model::{End, Graph, Model, Offer, Packet, Scenario, Solution};
use crate::network::Network;
use crate::remark::list;

/// Some packets to some addresses, which are followed through every stage.
pub(super) struct Probe {
    prefix: IpNet,
    packet: Option<Packet>,
    /// The nodes from which they arrive both before the migration and after it.
    pub served: Vec<usize>,
}

pub(super) struct Probes {
    pub all: Vec<Probe>,
    /// By node of a graph, its router.
    pub owners: Vec<usize>,
    /// The prefixes that some host or router will no longer reach.
    abandoned: BTreeSet<IpNet>,
}

/// What one network does with one probe.
pub(super) struct View {
    pub graph: Graph,
    /// By node: whether packets are lost there.
    pub drops: Vec<bool>,
    /// The prefixes whose routes or flows decide.
    pub deciders: BTreeSet<IpNet>,
    /// Of every router's offers, distances aside.
    offers: u64,
    /// The same for the FIB-unaware ones, if these are one plane that reaches every router, and
    /// nothing else but one FIB-aware plane has a say.
    safety_net: Option<u64>,
}

pub(super) struct Stage {
    pub network: Network,
    /// By probe.
    pub views: Vec<View>,
}

impl Probes {
    pub fn between(from: &Network, to: &Network) -> Result<Self, String> {
        let models = [Model::of(from), Model::of(to)];
        let mut classes = BTreeMap::new();
        for destination in models.iter().flat_map(|model| &model.destinations.all) {
            for (prefix, address) in
                destination.prefixes().zip(std::iter::repeat(destination.address))
            {
                let indices =
                    models.each_ref().map(|model| model.destinations.covering(prefix).next());
                classes.extend(address.map(|address| (indices, (prefix, address))));
            }
        }
        let mut probes = Self { all: Vec::new(), owners: Vec::new(), abandoned: BTreeSet::new() };
        let mut scenarios = models.each_ref().map(Scenario::new);
        for (prefix, address) in classes.into_values() {
            for packet in models[0].packets(&models[1], address).map_err(|doubt| doubt.message)? {
                let mut probe = Probe { prefix, packet, served: Vec::new() };
                let views = scenarios.each_mut().map(|scenario| View::of(scenario, &probe));
                let [before, after] = views.each_ref().map(View::delivers);
                let starts = views[0].graph.starts.iter().copied();
                probe.served = starts.clone().filter(|&node| before[node] && after[node]).collect();
                let is_sought = models[0]
                    .destinations
                    .covering(prefix)
                    .next()
                    .is_some_and(|it| models[0].is_endpoint(it));
                let mut senders =
                    starts.filter(|&node| models[0].ingress(node).is_none_or(|at| at.port > 0));
                probes.abandoned.extend(
                    (is_sought && senders.any(|node| before[node] && !after[node]))
                        .then_some(prefix),
                );
                probes
                    .owners
                    .extend((probes.owners.len()..before.len()).map(|node| models[0].owner(node)));
                probes.all.push(probe);
            }
        }
        Ok(probes)
    }

    pub fn note(&self) -> Option<String> {
        self.abandoned.first()?;
        Some(format!("some that reach {} now will not in the new network", list(&self.abandoned)))
    }

    /// The error says what is wrong with the network.
    pub fn stage(&self, network: Network) -> Result<Stage, String> {
        let model = Model::of(&network);
        let mut inspector = Inspector::new(&model);
        for (index, destination) in model.destinations.all.iter().enumerate() {
            inspector.inspect(index, None);
            if let Some((_, doubt)) = inspector.doubts.pop() {
                return Err(doubt.message);
            } else if let Some(anomaly) = inspector.anomalies.pop() {
                let (kind, routers) =
                    (anomaly.signature.kind, list(network.names(anomaly.signature.routers)));
                return Err(format!("{kind} for {} at {routers}", destination.prefix));
            }
        }
        let mut views = Vec::with_capacity(self.all.len());
        for probe in &self.all {
            let view = View::of(&mut inspector.scenario, probe);
            if let Some(node) = first_fault(probe, &[&view]) {
                return Err(format!(
                    "{} loses packets to {}",
                    network.routers[self.owners[node]].name, probe.prefix
                ));
            }
            views.push(view);
        }
        drop(inspector);
        Ok(Stage { network, views })
    }

    /// Why the routers that differ between two stages may change in any order, if that is certain.
    pub fn prove(&self, before: &Stage, after: &Stage, action: Action) -> Option<&'static str> {
        let mut needs_theorems = false;
        for (probe, (old, new)) in self.all.iter().zip(before.views.iter().zip(&after.views)) {
            let passed = || {
                graph::reach(old.drops.len(), probe.served.iter().copied(), |node| {
                    old.graph.onward(node)
                })
            };
            let is_untouched = || {
                passed()
                    .iter()
                    .enumerate()
                    .all(|(node, &it)| !it || old.graph.next[node] == new.graph.next[node])
            };
            let is_independent =
                old.offers == new.offers || action != Action::Switch && is_untouched();
            if !is_independent || first_fault(probe, &[old, new]).is_some() {
                (action == Action::Switch && old.safety_net? == new.safety_net?).then_some(())?;
                needs_theorems = true;
            }
        }
        Some(match action {
            Action::Switch if needs_theorems => {
                "one FIB-unaware plane backs a FIB-aware one up (Theorems 1 and 2)"
            }
            Action::Switch => "old and new next hops together form no loop (Theorem 4)",
            _ => "no route in use changes",
        })
    }

    pub fn paths_oppose(&self, before: &Stage, after: &Stage) -> bool {
        let mut views = self.all.iter().zip(before.views.iter().zip(&after.views));
        views.any(|(probe, (old, new))| first_fault(probe, &[old, new]).is_some())
    }
}

/// A node where packets loop or are lost, if each node may behave as in any of the views.
pub(super) fn first_fault(probe: &Probe, views: &[&View]) -> Option<usize> {
    let (size, onward) = (views[0].drops.len(), |node: usize| {
        views.iter().flat_map(move |view| view.graph.onward(node))
    });
    let passed = graph::reach(size, probe.served.iter().copied(), onward);
    let lossy = (0..size).find(|&node| passed[node] && views.iter().any(|view| view.drops[node]));
    lossy.or_else(|| Some(graph::cycles(size, probe.served.iter().copied(), onward).pop()?[0]))
}

impl View {
    fn of<'n>(scenario: &mut Scenario<'_, 'n>, probe: &Probe) -> Self {
        let model = scenario.model;
        let known = model.destinations.covering(probe.prefix).next();
        let solution = known.map(|index| scenario.solve(index));
        let routes = match known.zip(solution.as_ref()) {
            Some((index, solution)) => scenario.forwarding(index, solution.typical()),
            None => vec![None; model.routers().len()],
        };
        let graph = scenario.graph(known.unwrap_or(0), &routes, probe.packet);
        let mut drops = vec![known.is_none(); graph.next.len()];
        let is_real =
            known.is_some_and(|index| !model.destinations.all[index].attachments.is_empty());
        for &(node, end) in &graph.ends {
            drops[node] |=
                matches!(end, End::Lost(_) | End::Unknown(_)) || end == End::Discarded && is_real;
        }
        let mut used = BTreeSet::from_iter(known);
        used.extend(routes.iter().flatten().map(|(by, _)| *by).filter(|&by| Some(by) != known));
        let mut hashers = [DefaultHasher::new(), DefaultHasher::new()];
        for &index in &used {
            let solution = solution
                .clone()
                .filter(|_| Some(index) == known)
                .unwrap_or_else(|| scenario.solve(index));
            for router in model.routers() {
                for Offer { source, attributes, hops } in solution.typical().offers(model, router) {
                    let is_aware = model
                        .planes
                        .named(router, source)
                        .is_some_and(|id| model.planes.processes[id].is_fib_aware());
                    let offer = (router, source, attributes.metric, attributes.tag, hops);
                    offer.hash(&mut hashers[usize::from(is_aware)]);
                }
            }
        }
        let [unaware, aware] = hashers.map(|hasher| hasher.finish());
        let has_net = used.len() == 1
            && !model.has_flows()
            && solution.is_some_and(|it| has_safety_net(model, &it, &graph));
        let deciders =
            used.into_iter().flat_map(|index| model.destinations.all[index].prefixes()).collect();
        Self {
            graph,
            drops,
            deciders,
            offers: unaware ^ aware.rotate_left(1),
            safety_net: has_net.then_some(unaware),
        }
    }

    /// By node: whether all that starts there arrives.
    fn delivers(&self) -> Vec<bool> {
        let mut sources = vec![Vec::new(); self.drops.len()];
        (0..sources.len())
            .for_each(|node| self.graph.onward(node).for_each(|next| sources[next].push(node)));
        let drops = (0..sources.len()).filter(|&node| self.drops[node]);
        graph::reach(sources.len(), drops, |node| sources[node].iter().copied())
            .into_iter()
            .map(|it| !it)
            .collect()
    }
}

/// The premises of Theorems 1 and 2, for one destination.
fn has_safety_net(model: &Model<'_>, solution: &Solution<'_>, graph: &Graph) -> bool {
    let (state, mut planes) = (solution.typical(), BTreeSet::new());
    let mut insert = |class: (bool, usize)| _ = planes.insert(class);
    let mut is_covered = true;
    for router in model.routers() {
        let offering = model
            .planes
            .on(router)
            .filter(|&(id, _)| state.learned[id].as_ref().is_some_and(Offer::competes));
        offering.clone().for_each(|(_, process)| insert((process.is_fib_aware(), process.plane)));
        is_covered &= match &state.local[router] {
            Some(own) => state.active(model, router) == Some(own) && graph.next[router].is_empty(),
            None => offering.clone().any(|(_, process)| !process.is_fib_aware()),
        };
    }
    solution.entries().for_each(|(id, _)| {
        insert((model.planes.processes[id].is_fib_aware(), model.planes.processes[id].plane))
    });
    is_covered
        && !solution.is_in_bgp
        && solution.entries().all(|(_, source)| !source.is_instance())
        && [false, true].iter().all(|aware| planes.iter().filter(|it| it.0 == *aware).count() <= 1)
}
