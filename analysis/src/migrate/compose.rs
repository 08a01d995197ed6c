//! The files of a router that runs the old planes and the new at once.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use routerd_config::openflow::Install;
use routerd_config::{ProtocolConfig, Source};
use toml::{Table, Value};

use super::cast::{Cast, SIDES};
use crate::draft::{Draft, items, prefix_of, set_items, source_of, table};
use crate::network::Files;

const WORST_DISTANCE: u8 = 254;

/// Which planes a router prefers.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Position {
    Old,
    /// But for these prefixes.
    New(Vec<IpNet>),
}

pub(super) struct Composer<'a, 'n> {
    cast: &'a Cast<'n>,
    /// By side: what each distance becomes while the other side is preferred. The order within a
    /// side stays. All the old side's are better than the new side's, so a reload that reaches two
    /// processes at different times switches a router over once, and never back.
    standby: [BTreeMap<u8, u8>; 2],
}

impl Position {
    pub fn held(&self) -> &[IpNet] {
        match self {
            Self::Old => &[],
            Self::New(held) => held,
        }
    }
}

fn distance_in(section: &Table, key: &str) -> Option<u8> {
    section.get(key)?.as_integer()?.try_into().ok()
}

/// The keys of an instance's section that are distances, with their values.
fn distances(instance: &ProtocolConfig) -> Vec<(&'static str, u8)> {
    match instance {
        ProtocolConfig::Rip(config) => vec![("distance", config.distance)],
        ProtocolConfig::Ospf(config) => vec![("distance", config.distance)],
        ProtocolConfig::Eigrp(config) => {
            vec![("distance", config.distance), ("external-distance", config.external_distance)]
        }
        ProtocolConfig::Bgp(config) => {
            vec![("distance", config.distance), ("internal-distance", config.internal_distance)]
        }
        ProtocolConfig::Openflow(agent) => match agent.install {
            Install::Rib { distance } => vec![("distance", distance)],
            Install::Preemptive => Vec::new(),
        },
        ProtocolConfig::Sfp(config) => vec![("distance", config.distance)],
        ProtocolConfig::Static(_) => Vec::new(),
    }
}

impl<'a, 'n> Composer<'a, 'n> {
    pub fn new(cast: &'a Cast<'n>) -> Self {
        let mut composer = Self { cast, standby: Default::default() };
        let mut worst = WORST_DISTANCE;
        for side in SIDES.into_iter().rev() {
            let mut used = BTreeSet::new();
            for (router, draft) in cast.drafts[side].iter().enumerate() {
                for (name, instance) in composer.own_instances(side, router) {
                    let terms = draft.terms(&draft.section(name), "import");
                    used.extend(
                        terms.iter().filter_map(|term| {
                            distance_in(term.get("set")?.as_table()?, "distance")
                        }),
                    );
                    used.extend(distances(instance).into_iter().map(|(_, distance)| distance));
                }
                let statics = composer.own_statics(side, router);
                used.extend(
                    statics
                        .iter()
                        .filter_map(Value::as_table)
                        .map(|it| distance_in(it, "distance").unwrap_or(1)),
                );
            }
            for distance in used.into_iter().rev().filter(|&it| it <= WORST_DISTANCE) {
                composer.standby[side].insert(distance, worst);
                worst = worst.saturating_sub(1).max(1);
            }
        }
        composer
    }

    /// The instances that only one side has: its changing protocols, and agents or BGP of its own.
    fn own_instances(
        &self,
        side: usize,
        router: usize,
    ) -> impl Iterator<Item = (&'n Source, &'n ProtocolConfig)> {
        let [own, other] =
            [side, 1 - side].map(|side| &self.cast.networks[side].routers[router].config.instances);
        own.iter().filter(move |(name, _)| {
            self.cast.changing[side][router].contains(name) || !other.contains_key(name)
        })
    }

    fn own_statics(&self, side: usize, router: usize) -> Vec<Value> {
        let [own, other] =
            [side, 1 - side].map(|side| items(&self.cast.drafts[side][router].0, "static"));
        let other = BTreeSet::from_iter(other.iter().map(Value::to_string));
        let differs = self.cast.differs(router, &Source::statics());
        own.into_iter().filter(|entry| differs && !other.contains(&entry.to_string())).collect()
    }

    pub fn files(&self, router: usize, position: &Position) -> Files {
        let (cast, is_old) = (self.cast, *position == Position::Old);
        let [old, new] = SIDES.map(|side| &cast.networks[side].routers[router]);
        let (old_draft, mut draft) = (&cast.drafts[0][router], cast.drafts[1][router].clone());
        for (name, _) in self.own_instances(0, router) {
            let mut section = old_draft.section(name);
            draft.adopt_policies(old_draft, &mut section);
            let id = old.config.router_id.filter(|_| old.config.router_id != new.config.router_id);
            if let Some(id) = id.filter(|_| matches!(name.protocol(), "ospf" | "eigrp" | "bgp")) {
                section.entry("router-id").or_insert(id.to_string().into());
            }
            *draft.instance(name) = section;
        }
        for (name, _) in
            old.agents().filter(|(name, _)| is_old && new.config.instances.contains_key(name))
        {
            *draft.instance(name) = old_draft.section(name);
        }
        if let Some(dataplane) =
            old_draft.0.get("dataplane").filter(|_| old.agents().count() > new.agents().count())
        {
            draft.0.insert("dataplane".into(), dataplane.clone());
        }
        let is_kept_bgp =
            |name: &&Source| name.protocol() == "bgp" && new.config.instances.contains_key(name);
        for name in old.config.instances.keys().filter(is_kept_bgp) {
            // Whichever plane's route is active, the neighbours must go on hearing of it.
            let (mut section, mut rules) =
                (old_draft.section(name), items(&draft.section(name), "redistribute"));
            let is_leaving =
                |source| self.own_instances(0, router).any(|(name, _)| *name == source);
            let named = Vec::from_iter(rules.iter().filter_map(source_of));
            let mut leaving = items(&section, "redistribute");
            leaving.retain(|rule| {
                source_of(rule).is_some_and(|it| !named.contains(&it) && is_leaving(it))
            });
            section.clear();
            set_items(&mut section, "redistribute", leaving);
            draft.adopt_policies(old_draft, &mut section);
            rules.extend(items(&section, "redistribute"));
            if section.contains_key("redistribute") {
                set_items(draft.instance(name), "redistribute", rules);
            }
        }
        let reserve = usize::from(is_old);
        for (name, instance) in self.own_instances(reserve, router) {
            self.demote(&mut draft, reserve, name, instance);
        }
        for process in
            cast.processes(1).filter(|it| it.router == router && !position.held().is_empty())
        {
            let standby = self.standby[1].get(&process.kind.distance()).copied().unwrap_or(u8::MAX);
            draft.treat_apart(process.name, process.kind.import(), position.held(), Some(standby));
        }
        set_items(&mut draft.0, "static", self.statics(router, position));
        let is_plain = draft == cast.drafts[1][router];
        let config = if is_plain { new.file.text.to_string() } else { draft.text() };
        Files { config, flows: self.flows(router, position) }
    }

    fn demoted(&self, side: usize, distance: u8) -> Value {
        self.standby[side].get(&distance).copied().unwrap_or(distance).into()
    }

    fn demote(&self, draft: &mut Draft, side: usize, name: &Source, instance: &ProtocolConfig) {
        for (key, distance) in distances(instance) {
            draft.instance(name).insert(key.into(), self.demoted(side, distance));
        }
        let (mut terms, mut has_distances) = (draft.terms(&draft.section(name), "import"), false);
        for term in
            terms.iter_mut().filter_map(Value::as_table_mut).filter(|it| it.contains_key("set"))
        {
            if let Some(distance) = distance_in(table(term, "set"), "distance") {
                table(term, "set").insert("distance".into(), self.demoted(side, distance));
                has_distances = true;
            }
        }
        if has_distances {
            let policy = draft.add_policy(&format!("standby-{name}"), terms);
            draft.instance(name).insert("import".into(), policy);
        }
    }

    fn statics(&self, router: usize, position: &Position) -> Vec<Value> {
        let own = SIDES.map(|side| self.own_statics(side, router));
        let arriving = BTreeSet::from_iter(own[1].iter().map(Value::to_string));
        let mut all = items(&self.cast.drafts[1][router].0, "static");
        all.retain(|entry| !arriving.contains(&entry.to_string()));
        for (side, entries) in own.into_iter().enumerate() {
            for mut entry in entries {
                let is_held = *position == Position::Old
                    || prefix_of(&entry).is_some_and(|it| position.held().contains(&it));
                if let Some(entry) = entry.as_table_mut().filter(|_| is_held == (side == 1)) {
                    entry.insert(
                        "distance".into(),
                        self.demoted(side, distance_in(entry, "distance").unwrap_or(1)),
                    );
                }
                all.push(entry);
            }
        }
        all
    }

    /// A preemptive agent is preferred wherever it has a flow, so it switches by its flows.
    fn flows(&self, router: usize, position: &Position) -> BTreeMap<Source, String> {
        let mut all = BTreeMap::<Source, String>::new();
        for side in SIDES {
            let own = &self.cast.networks[side].routers[router];
            for (name, agent) in own.agents() {
                let Some(file) = own.flows.get(name) else { continue };
                let has_distance = agent.install != Install::Preemptive
                    && self.own_instances(side, router).any(|it| it.0 == name);
                let is_wanted = |destinations: Vec<IpNet>| {
                    let is_held = *position == Position::Old
                        || destinations.iter().any(|it| position.held().contains(it));
                    has_distance || is_held == (side == 0)
                };
                let unwanted =
                    file.flows.iter().filter(|(_, flow)| !is_wanted(flow.matches.destinations()));
                let unwanted = BTreeSet::from_iter(unwanted.map(|(line, _)| *line));
                let text = all.entry(name.clone()).or_default();
                if unwanted.len() < file.flows.len() {
                    let lines = (1..)
                        .zip(file.file.text.split_inclusive('\n'))
                        .filter(|(line, _)| !unwanted.contains(line));
                    text.extend((!text.is_empty() && !text.ends_with('\n')).then_some('\n'));
                    text.extend(lines.map(|(_, line)| line));
                }
            }
        }
        all
    }
}
