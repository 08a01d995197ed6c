//! Per-packet and per-flow updates.
//!
//! Traffic that a change concerns is moved to a tagged copy of the new rules. Once the old rules have
//! drained they are rewritten, and the traffic goes untagged again.
//!
//! An entry in the steering table stands on a level of priorities. Its successor goes just below it on
//! that level, and takes over when it is deleted or has timed out. So the entries of any number of
//! interrupted updates give way in the same manner.

use std::collections::{BTreeMap, BTreeSet};

use routerd_flows::{Field, Match};

use super::NoPlan;
use super::tagged::{Traffic, Version, affected};
use crate::classes::Classes;
use crate::dag::{Plan, Step};
use crate::rule::{Effect, Life, Place, Role, Rule, STEERING, Table, Tables, differences};
use crate::topology::Topology;

const LEVEL: u16 = 64;
/// The top of the highest level, which is left to the splits of a bandwidth update.
pub(super) const TOP_PRIORITY: u16 = 1000 * LEVEL - 1;

#[derive(Clone, Copy)]
pub(super) struct Holding {
    pub idle: u16,
    pub deadline: u16,
    pub bits: u32,
}

pub(super) fn entry((_, port): (usize, u32), header: Match, priority: u16) -> Place {
    Place {
        table: STEERING,
        priority,
        matches: header.with(Field::InPort, port.into()).with(Field::VlanVid, 0),
    }
}

pub(super) fn plan(
    topology: &Topology,
    old: &Tables,
    new: &Tables,
    holding: Option<Holding>,
) -> Result<Plan, NoPlan> {
    plan_with(topology, &Classes::new(topology, &[old, new])?, [old, new], holding, |_, _| None)
}

/// The old entries go only after the node that `before_handover` adds, if it adds any.
pub(super) fn plan_with(
    topology: &Topology,
    classes: &Classes,
    [old, new]: [&Tables; 2],
    holding: Option<Holding>,
    before_handover: impl FnOnce(&mut Plan, &Version) -> Option<usize>,
) -> Result<Plan, NoPlan> {
    let mut ports: BTreeMap<(usize, u32), Port> = BTreeMap::new();
    for (switch, place, rule) in old.rules().filter(|(_, place, _)| place.role() == Role::Entry) {
        ports
            .entry((switch, place.port().unwrap_or(0)))
            .or_default()
            .entries
            .insert(*place, rule.clone());
    }
    for (entrance, header) in affected(topology, classes, old, new) {
        ports.entry(entrance).or_default().unsteered.push(header);
    }
    let headers = ports.iter().flat_map(|(&entrance, port)| {
        let lasting = port
            .entries
            .iter()
            .filter(|(_, rule)| !rule.is_timed())
            .map(|(place, _)| place.header());
        lasting.chain(port.unsteered.iter().copied()).map(move |header| (entrance, header))
    });
    let traffic: BTreeSet<Traffic> = headers.collect();

    let mut plan = Plan::default();
    let version = Version::install(&mut plan, topology, classes, [old, new], &traffic)?;
    let gate = before_handover(&mut plan, &version);
    let mut handover = Handover { plan, version: &version, holding, gate, stamps: Vec::new() };
    let mut moved = Vec::new();
    for (entrance, port) in ports {
        moved.extend(handover.of(entrance, &port)?);
    }
    let Handover { mut plan, stamps, .. } = handover;

    let mut rewrites = Vec::new();
    for (switch, (old, new)) in old.0.iter().zip(&new.0).enumerate() {
        rewrites.extend(
            differences(old, new, Role::Base)
                .map(|(place, rule)| ("untagged rules", Step::write(switch, place, rule))),
        );
        let copies = old.keys().filter(|place| matches!(place.role(), Role::Copy(_)));
        rewrites.extend(copies.map(|place| ("leftovers", Step::write(switch, place, None))));
    }
    let deletions = |purpose, places: &[(usize, Place)]| {
        Vec::from_iter(
            places.iter().map(|(switch, place)| (purpose, Step::write(*switch, place, None))),
        )
    };
    let phases = [
        (true, rewrites),
        (false, deletions("stop tagging", &stamps)),
        (true, deletions("clean up", &version.copies)),
    ];
    let mut last = moved;
    for (drains, steps) in phases.into_iter().filter(|(_, steps)| !steps.is_empty()) {
        let mut start = plan.join(last);
        if drains {
            start = Some(plan.add("drain", Step::Delay(topology.drain), start));
        }
        last = steps.into_iter().map(|(purpose, step)| plan.add(purpose, step, start)).collect();
    }
    Ok(plan)
}

#[derive(Default)]
struct Port {
    entries: Table,
    /// The headers that need an entry, and have none.
    unsteered: Vec<Match>,
}

struct Handover<'a> {
    plan: Plan,
    version: &'a Version,
    holding: Option<Holding>,
    gate: Option<usize>,
    stamps: Vec<(usize, Place)>,
}

impl Handover<'_> {
    /// Moves one port's traffic to the new version, and returns the nodes that end that.
    fn of(
        &mut self,
        entrance @ (switch, _): (usize, u32),
        port: &Port,
    ) -> Result<Vec<usize>, NoPlan> {
        let mut floors = BTreeMap::new();
        for place in port.entries.keys() {
            floors.entry(place.priority / LEVEL).or_insert(place.priority);
        }
        let lowest =
            floors.keys().next().copied().unwrap_or(TOP_PRIORITY / LEVEL).min(TOP_PRIORITY / LEVEL);
        if lowest < 2 || floors.values().any(|floor| floor % LEVEL == 0) {
            return Err(NoPlan(
                "too many updates in a row were interrupted; end with `--consistency none`".into(),
            ));
        }
        let fresh = lowest * LEVEL - 1;
        floors.insert(fresh / LEVEL, fresh);
        let passing = port
            .unsteered
            .iter()
            .map(|&header| (entry(entrance, header, fresh), Rule::lasting(Effect::Enter(None))));
        let lasting = port
            .entries
            .iter()
            .filter(|(_, rule)| !rule.is_timed())
            .map(|(place, rule)| (*place, rule.clone()));
        let outgoing: Table = passing.chain(lasting).collect();

        // A slice must not time out while what it was cut from can still take on flows for it.
        let slices: Table =
            self.holding.iter().flat_map(|holding| slices(&outgoing, holding.bits)).collect();
        let unpinned = slices.iter().filter(|(place, rule)| port.entries.get(place) != Some(rule));
        let pins = Vec::from_iter(unpinned.map(|(place, rule)| {
            self.plan.add("hold old flows", Step::write(switch, place, Some(rule)), [])
        }));
        let pinned = self.plan.join(pins);

        let stamps: BTreeSet<Place> = outgoing
            .keys()
            .map(|place| Place { priority: floors[&(place.priority / LEVEL)] - 1, ..*place })
            .collect();
        let stamp = Rule::lasting(Effect::Enter(Some(self.version.tag)));
        let mut last = Vec::new();
        for place in stamps {
            let ready =
                self.version.ready.get(&(entrance, place.header())).into_iter().flatten().copied();
            last.push(self.plan.add(
                "tag new traffic",
                Step::write(switch, &place, Some(&stamp)),
                ready.chain(pinned),
            ));
            self.stamps.push((switch, place));
        }

        let stays = |place: &Place, rule: &Rule| {
            self.holding.is_some() && rule.is_timed() || slices.contains_key(place)
        };
        // The lowest go first, or one that was hidden would take the traffic for a moment.
        let mut going = BTreeMap::<u16, Vec<Step>>::new();
        for (place, _) in port.entries.iter().filter(|(place, rule)| !stays(place, rule)) {
            going.entry(place.priority).or_default().push(Step::write(switch, place, None));
        }
        last.extend(self.gate);
        for layer in going.into_values() {
            last = self.after(last, "retire old entries", layer);
        }
        if let Some(Holding { idle, deadline, .. }) = self.holding {
            let timed = slices.into_iter().map(|(place, rule)| {
                Step::write(
                    switch,
                    &place,
                    Some(&Rule { life: Life::Timed { idle, hard: deadline }, ..rule }),
                )
            });
            last = self.after(last, "start timeouts", timed.collect());
            last = self.after(last, "old flows end", vec![Step::Expiry { switch }]);
        }
        Ok(last)
    }

    fn after(&mut self, nodes: Vec<usize>, purpose: &'static str, steps: Vec<Step>) -> Vec<usize> {
        if steps.is_empty() {
            return nodes;
        }
        let start = self.plan.join(nodes);
        steps.into_iter().map(|step| self.plan.add(purpose, step, start)).collect()
    }
}

/// Cuts entries by the lowest free bits of the source address, so that a busy client keeps only
/// its own slice alive. What is not IP has no flows.
fn slices(entries: &Table, bits: u32) -> Vec<(Place, Rule)> {
    let mut slices = Vec::new();
    for (place, rule) in entries {
        let bits = if rule.life == Life::Pinned { 0 } else { bits as usize };
        for (family, source) in Match::FAMILIES.iter().zip([Field::Ipv4Src, Field::Ipv6Src]) {
            let Some(whole) = place.matches.and(family) else { continue };
            let free = (0..source.bits())
                .map(|bit| 1 << bit)
                .filter(|bit| whole.mask().get(source) & bit == 0);
            let parts = free.take(bits).fold(vec![whole], |parts, bit| {
                parts
                    .iter()
                    .flat_map(|part| [0, bit].map(|value| part.with_bits(source, value, bit)))
                    .collect()
            });
            let pinned = Rule { life: Life::Pinned, ..rule.clone() };
            slices.extend(
                parts.into_iter().map(|matches| (Place { matches, ..*place }, pinned.clone())),
            );
        }
    }
    slices
}
