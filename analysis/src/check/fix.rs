//! Proposes changes to the configs, and keeps one that a fresh check bears out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ipnet::IpNet;
use routerd_config::{Family, Source};
use toml::Value;

use super::explain::Case;
use super::guidelines::carriers;
use super::survey::Group;
use super::{Edit, Fix, Kind, Survey, mistakes};
use crate::draft::{Draft, items, prefix_list, prefix_of, set_items, table, table_of};
use crate::model::{self, Model, Scenario, State};
use crate::network::Network;
use crate::remark::list;

/// In processes and routers visited, for all the fixes of one check: a few seconds.
const MAX_WORK: usize = 12_000_000;
/// Of a finding's routers, those that are tried one by one.
const MAX_TRIED: usize = 6;
const MAX_PREFIXES: usize = 64;

type Problems = BTreeSet<(Kind, IpNet, Vec<usize>)>;

#[derive(Clone, Default)]
struct Proposal {
    summary: String,
    configs: BTreeMap<usize, Draft>,
    /// The lines to take out of each agent's flows.
    flows: BTreeMap<(usize, Source), BTreeSet<usize>>,
}

pub(super) struct Mender<'m, 'n> {
    model: &'m Model<'n>,
    failures: usize,
    problems: Problems,
    /// How many mistakes and doubts the network has.
    flaws: usize,
    /// The fixes so far, each with what it leaves.
    known: Vec<(Fix, Problems)>,
    work_left: usize,
}

fn problems(model: &Model<'_>, survey: &Survey<'_>) -> Problems {
    let each = survey.anomalies.keys().flat_map(|(index, it)| {
        model.destinations.all[*index]
            .prefixes()
            .map(|prefix| (it.kind, prefix, it.routers.clone()))
    });
    each.collect()
}

impl<'m, 'n> Mender<'m, 'n> {
    pub fn new(model: &'m Model<'n>, survey: &Survey<'n>, failures: usize) -> Self {
        let (problems, flaws) =
            (problems(model, survey), survey.doubts.len() + mistakes(model).len());
        Self { model, failures, problems, flaws, known: Vec::new(), work_left: MAX_WORK }
    }

    pub fn mend(&mut self, scenario: &mut Scenario<'m, 'n>, group: &Group<'n>) -> Option<Fix> {
        let (model, anomaly) = (self.model, &group.anomaly);
        let prefixes: Vec<IpNet> = group
            .destinations
            .iter()
            .flat_map(|&it| model.destinations.all[it].prefixes())
            .collect();
        let cures = |left: &Problems| {
            prefixes.iter().all(|&prefix| {
                !left.contains(&(anomaly.signature.kind, prefix, anomaly.signature.routers.clone()))
            })
        };
        // Mismatched neighbours are mended by making them match, not by routing round them.
        if !model.planes.clashes.is_empty() {
            return None;
        } else if let Some((fix, _)) = self.known.iter().find(|(_, left)| cures(left)) {
            return Some(fix.clone());
        }
        self.work_left.checked_sub(1)?;
        let solution = scenario.solve(anomaly.destination);
        let case = Case { scenario, anomaly, solution: &solution };
        let mut proposals =
            case.proposals(&prefixes[..prefixes.len().min(MAX_PREFIXES)]).into_iter();
        let found = proposals.find_map(|it| self.try_out(&it).filter(|(_, left)| cures(left)))?;
        self.known.push(found.clone());
        Some(found.0)
    }

    /// The fix and what it leaves, unless it brings a new problem.
    fn try_out(&mut self, proposal: &Proposal) -> Option<(Fix, Problems)> {
        let (mut network, mut edits) = (self.model.network.clone(), Vec::new());
        let size = self.model.destinations.all.len()
            * (self.model.planes.processes.len() + network.routers.len())
            + 1000;
        self.work_left = self.work_left.saturating_sub(size);
        self.work_left.checked_sub(1)?;
        for (&router, draft) in &proposal.configs {
            let (old, mut files) =
                (&self.model.network.routers[router], network.routers[router].files());
            let before = Draft::of(&std::mem::replace(&mut files.config, draft.text()));
            network.replace(router, &files).ok()?;
            let (remove, add) = (before.without(draft).text(), draft.without(&before).text());
            edits.push(Edit {
                router: old.name.clone(),
                file: old.file.path.display().to_string(),
                remove,
                add,
            });
        }
        for ((router, agent), lines) in &proposal.flows {
            let (old, mut files) =
                (&self.model.network.routers[*router], network.routers[*router].files());
            let file = &old.flows[agent].file;
            let select = |gone| {
                (1..)
                    .zip(file.text.lines())
                    .filter(|(n, _)| lines.contains(n) == gone)
                    .map(|(_, it)| format!("{it}\n"))
                    .collect()
            };
            files.flows.insert(agent.clone(), select(false));
            network.replace(*router, &files).ok()?;
            edits.push(Edit {
                router: old.name.clone(),
                file: file.path.display().to_string(),
                remove: select(true),
                add: String::new(),
            });
        }
        edits.retain(|edit| !(edit.remove.is_empty() && edit.add.is_empty()));
        edits.first()?;
        let (mut left, mut flaws) = self.judge(&network, 0)?;
        if self.failures > 0 {
            let sets = super::failure_sets(&network, self.failures)?;
            self.work_left = self.work_left.checked_sub(size.saturating_mul(sets as usize) / 2)?;
            (left, flaws) = self.judge(&network, self.failures)?;
        }
        let makes_safe = left.is_empty() && flaws == 0;
        Some((Fix { summary: proposal.summary.clone(), makes_safe, edits }, left))
    }

    fn judge(&self, network: &Network, failures: usize) -> Option<(Problems, usize)> {
        let model = Model::of(network);
        let survey = Survey::of(&model, failures, &|| {}, |_| {});
        let (left, flaws) =
            (problems(&model, &survey), survey.doubts.len() + mistakes(&model).len());
        (left.is_subset(&self.problems) && flaws <= self.flaws).then_some((left, flaws))
    }
}

impl Proposal {
    fn new(summary: impl Into<String>) -> Self {
        Self { summary: summary.into(), ..Self::default() }
    }

    fn config(&mut self, network: &Network, router: usize) -> &mut Draft {
        self.configs.entry(router).or_insert_with(|| Draft::of(&network.routers[router].file.text))
    }

    fn edit_statics(
        &mut self,
        network: &Network,
        router: usize,
        edit: impl FnOnce(&mut Vec<Value>),
    ) {
        let draft = self.config(network, router);
        let mut statics = items(&draft.0, "static");
        edit(&mut statics);
        set_items(&mut draft.0, "static", statics);
    }
}

impl<'n> Case<'_, '_, 'n> {
    /// The more general first.
    fn proposals(&self, prefixes: &[IpNet]) -> Vec<Proposal> {
        let (model, solution) = (self.scenario.model, self.solution);
        let state = solution.states.get(self.anomaly.state).unwrap_or(solution.typical());
        let withholders = if self.anomaly.signature.kind == Kind::Blackhole {
            self.withholders(state)
        } else {
            Vec::new()
        };
        let mut routers = self.anomaly.signature.routers.clone();
        routers.extend(withholders.iter().map(|&(id, _)| model.planes.processes[id].router));
        let mut all = vec![self.end_emulation(&routers), self.even_distances()];
        all.extend([self.give_up_preemption(&routers), self.pass_on(&withholders, prefixes)]);
        all.push(self.drop_preferences(&routers));
        all.extend(self.keep_out(prefixes));
        routers.truncate(MAX_TRIED);
        all.extend(routers.iter().flat_map(|&router| self.reconsider(router, prefixes)));
        all.extend([self.remove_flows(&routers, prefixes), self.pave(state, prefixes)]);
        all.retain(|it| !it.configs.is_empty() || !it.flows.is_empty());
        all
    }

    fn end_emulation(&self, routers: &[usize]) -> Proposal {
        let (model, mut proposal) =
            (self.scenario.model, Proposal::new("stop emulating Quagga's bug"));
        for (_, process) in routers.iter().flat_map(|&router| model.planes.on(router)) {
            if matches!(process.kind, model::Kind::Rip(config) if config.emulate.is_some()) {
                proposal
                    .config(model.network, process.router)
                    .instance(process.name)
                    .remove("emulate");
            }
        }
        for (router, instance) in routers.iter().filter_map(|&it| Some((it, model.bgp_on(it)?))) {
            if instance.rules.config.emulate.is_some() {
                proposal
                    .config(model.network, router)
                    .instance(instance.rules.name)
                    .remove("emulate");
            }
        }
        proposal
    }

    fn drop_preferences(&self, routers: &[usize]) -> Proposal {
        let mut proposal =
            Proposal::new("set no local preference, so that the shortest way out decides");
        for &router in routers.iter().filter(|_| self.solution.is_in_bgp) {
            let draft = proposal.config(self.scenario.model.network, router);
            for (_, policy) in
                draft.0.get_mut("policy").and_then(Value::as_table_mut).into_iter().flatten()
            {
                let terms = match policy {
                    Value::Array(terms) => &mut terms[..],
                    term => std::slice::from_mut(term),
                };
                for term in terms.iter_mut().filter_map(Value::as_table_mut) {
                    if table(term, "set").remove("local-preference").is_some() {
                        term.entry("action").or_insert("permit".into());
                    }
                    term.retain(|_, value| value.as_table().is_none_or(|it| !it.is_empty()));
                }
            }
        }
        proposal
    }

    fn even_distances(&self) -> Proposal {
        let (model, processes) = (self.scenario.model, &self.scenario.model.planes.processes);
        let mut proposal =
            Proposal::new("give each instance one distance on all routers (Guideline 3.1)");
        let mut taken = BTreeSet::new();
        for plane in carriers(model, self.anomaly.destination, self.solution) {
            let (members, mut votes) = (&model.planes.members[plane], BTreeMap::new());
            members
                .iter()
                .for_each(|&id| *votes.entry(processes[id].kind.distance()).or_insert(0) += 1);
            let usual =
                votes.into_iter().max_by_key(|&(_, votes)| votes).map_or(u8::MAX, |it| it.0);
            let distance = (usual..u8::MAX).find(|&it| taken.insert(it)).unwrap_or(usual);
            for process in
                members.iter().map(|&id| &processes[id]).filter(|it| it.kind.distance() != distance)
            {
                proposal
                    .config(model.network, process.router)
                    .instance(process.name)
                    .insert("distance".into(), distance.into());
            }
        }
        proposal
    }

    fn give_up_preemption(&self, routers: &[usize]) -> Proposal {
        let (model, mut proposal) = (
            self.scenario.model,
            Proposal::new("let the flows compete in the RIB, behind the protocols"),
        );
        for &router in routers {
            let Some(agent) = self.solution.preemptor(router) else { continue };
            let worst =
                model.planes.on(router).map(|(_, it)| it.kind.distance()).max().unwrap_or(0);
            let section = proposal.config(model.network, router).instance(agent);
            section.extend(table_of([
                ("install", "rib".into()),
                ("distance", worst.saturating_add(10).min(254).into()),
            ]));
        }
        proposal
    }

    fn pass_on(&self, withholders: &[(usize, &Source)], prefixes: &[IpNet]) -> Proposal {
        let (model, mut proposal) = (
            self.scenario.model,
            Proposal::new("redistribute the route that displaces the FIB-aware plane's"),
        );
        for &(id, rival) in withholders {
            let process = &model.planes.processes[id];
            let draft = proposal.config(model.network, process.router);
            let term = table_of([("prefixes", prefix_list(prefixes.iter().copied()))]);
            let policy =
                draft.add_policy(&format!("{rival}-into-{}", process.name), vec![term.into()]);
            let mut rules = items(draft.instance(process.name), "redistribute");
            rules.push(table_of([("from", rival.as_str().into()), ("policy", policy)]).into());
            set_items(draft.instance(process.name), "redistribute", rules);
        }
        proposal
    }

    /// For each plane that the prefix is redistributed into: those that bring it in do not take it back.
    fn keep_out(&self, prefixes: &[IpNet]) -> Vec<Proposal> {
        let (model, mut by_plane) = (self.scenario.model, BTreeMap::new());
        for id in BTreeSet::from_iter(self.solution.entries().map(|(id, _)| id)) {
            let process = &model.planes.processes[id];
            let summary = format!(
                "have the routers that bring the prefix into {} refuse it from there",
                process.name
            );
            let proposal = by_plane.entry(process.plane).or_insert_with(|| Proposal::new(summary));
            proposal.config(model.network, process.router).treat_apart(
                process.name,
                process.kind.import(),
                prefixes,
                None,
            );
        }
        let homes = BTreeSet::from_iter(
            model.destinations.all[self.anomaly.destination]
                .origins
                .iter()
                .map(|it| model.planes.processes[it.0].plane),
        );
        by_plane.into_iter().filter(|(plane, _)| !homes.contains(plane)).map(|(_, it)| it).collect()
    }

    /// Changes to what one router uses.
    fn reconsider(&self, router: usize, prefixes: &[IpNet]) -> Vec<Proposal> {
        let (model, solution, mut all) = (self.scenario.model, self.solution, Vec::new());
        let (network, name) = (model.network, &model.network.routers[router].name);
        let used = solution
            .states
            .iter()
            .chain(&solution.cycle)
            .filter_map(|state| state.active(model, router));
        for source in BTreeSet::from_iter(used.map(|offer| offer.source)) {
            let mut proposal = Proposal::new(format!(
                "make {source} the last resort of {name} for {}",
                list(prefixes)
            ));
            match model.planes.named(router, source) {
                Some(id) => {
                    let import = model.planes.processes[id].kind.import();
                    proposal.config(network, router).treat_apart(
                        source,
                        import,
                        prefixes,
                        Some(250),
                    );
                }
                None if *source == Source::statics() => {
                    let is_its =
                        |entry: &Value| prefix_of(entry).is_some_and(|it| prefixes.contains(&it));
                    // With nothing else to use, removing it would only hide the loss.
                    if solution.typical().offers(model, router).count() > 1 {
                        proposal.edit_statics(network, router, |statics| {
                            let entries = statics
                                .iter_mut()
                                .filter(|it| is_its(it))
                                .filter_map(Value::as_table_mut);
                            entries.for_each(|entry| {
                                drop(entry.insert("distance".into(), 250.into()))
                            });
                        });
                    }
                }
                None => {}
            }
            all.push(proposal);
        }
        all
    }

    fn remove_flows(&self, routers: &[usize], prefixes: &[IpNet]) -> Proposal {
        let mut proposal = Proposal::new("leave the prefix to routing");
        for &router in routers {
            for (agent, file) in &self.scenario.model.network.routers[router].flows {
                let its = file.flows.iter().filter(|(_, flow)| {
                    flow.matches.destinations().iter().any(|it| prefixes.contains(it))
                });
                let lines = Some(BTreeSet::from_iter(its.map(|(line, _)| *line)))
                    .filter(|it| !it.is_empty());
                proposal.flows.extend(lines.map(|lines| ((router, agent.clone()), lines)));
            }
        }
        proposal
    }

    /// Static routes along the shortest way; or for a summary that leads nowhere, one that discards.
    fn pave(&self, state: &State<'n>, prefixes: &[IpNet]) -> Proposal {
        let (model, index, routers) =
            (self.scenario.model, self.anomaly.destination, &self.anomaly.signature.routers);
        let (network, family) = (model.network, Family::of(prefixes[0].addr()));
        let route = |prefix: IpNet, key, value: Value| {
            Value::from(table_of([("prefix", prefix.to_string().into()), (key, value)]))
        };
        let mut open: VecDeque<usize> =
            self.scenario.attachments(index).map(|at| at.router).collect();
        if open.is_empty() {
            let mut proposal = Proposal::new("discard what no more specific route takes");
            let stranded = routers.iter().filter(|&&it| {
                self.anomaly.signature.kind == Kind::Loop && state.active(model, it).is_none()
            });
            for &router in stranded.take(1) {
                proposal.edit_statics(network, router, |statics| {
                    for mut entry in
                        prefixes.iter().map(|&prefix| route(prefix, "blackhole", true.into()))
                    {
                        entry.as_table_mut().map(|it| it.insert("distance".into(), 254.into()));
                        statics.push(entry);
                    }
                });
            }
            return proposal;
        }
        let mut ways: BTreeMap<usize, Option<(usize, std::net::IpAddr)>> =
            open.iter().map(|&it| (it, None)).collect();
        while let Some(router) = open.pop_front() {
            for at in network.port_ids(router).filter(|at| !self.scenario.down.contains(at)) {
                let Some(own) =
                    network.port(at).routable().find(|it| Family::of(it.addr()) == family)
                else {
                    continue;
                };
                for peer in network.peers(at).filter(|it| !self.scenario.down.contains(it)) {
                    ways.entry(peer.router).or_insert_with(|| {
                        open.push_back(peer.router);
                        Some((router, own.addr()))
                    });
                }
            }
        }
        let (mut proposal, mut open) =
            (Proposal::new("route the prefix statically, along the shortest way"), routers.clone());
        while let Some(router) = open.pop() {
            let Some(&Some((next, gateway))) =
                ways.get(&router).filter(|_| !proposal.configs.contains_key(&router))
            else {
                continue;
            };
            let active = state.active(model, router);
            let is_right = active
                .is_some_and(|it| matches!(&it.hops[..], [only] if only.gateway == Some(gateway)));
            if !is_right && (active.is_none() || routers.contains(&router)) {
                open.push(next);
                proposal.edit_statics(network, router, |statics| {
                    statics.retain(|entry| {
                        !self.anomaly.failed.is_empty()
                            || prefix_of(entry).is_none_or(|it| !prefixes.contains(&it))
                    });
                    for mut entry in prefixes
                        .iter()
                        .map(|&prefix| route(prefix, "via", gateway.to_string().into()))
                    {
                        let floats =
                            entry.as_table_mut().filter(|_| !self.anomaly.failed.is_empty());
                        floats.map(|it| it.insert("distance".into(), 250.into()));
                        statics.push(entry);
                    }
                });
            }
        }
        proposal
    }
}
