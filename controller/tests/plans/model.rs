//! Switches as plainly as can be, and the states that a plan allows.

use std::collections::BTreeSet;
use std::path::Path;

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use routerd_controller::{
    Consistency, Effect, NoPlan, Options, Peer, Place, Plan, Rule, Step, Tables, Tagging, Topology,
    Way, plan,
};
use routerd_flows::{Field, Key, Match};

pub type Random = Xoshiro256PlusPlus;

pub struct Network(pub Topology);

/// A packet as it arrives at a switch.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub switch: usize,
    pub key: Key,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Host(usize),
    Dropped,
    Loops,
}

pub type Trip = (Vec<usize>, End);

impl Network {
    pub fn new(text: &str) -> Self {
        Self(
            Topology::parse(Path::new("topology"), text)
                .unwrap_or_else(|problems| panic!("{problems}")),
        )
    }

    pub fn tables(&self, text: &str) -> Tables {
        Tables::parse(Path::new("configuration"), text, &self.0)
            .unwrap_or_else(|problems| panic!("{problems}"))
    }

    pub fn plan(
        &self,
        old: &Tables,
        new: &Tables,
        consistency: Consistency,
    ) -> Result<Plan, NoPlan> {
        plan(&self.0, old, new, &Options::new(consistency, &self.0))
    }

    /// Each of the headers, from each host.
    pub fn packets(&self, headers: &[String]) -> Vec<Packet> {
        let mut packets = Vec::new();
        for (switch, it) in self.0.switches.iter().enumerate() {
            for (&port, _) in it.ports.iter().filter(|(_, peer)| matches!(peer, Peer::Host(_))) {
                let key = |text: &String| {
                    *Match::parse(text).unwrap().with(Field::InPort, port.into()).value()
                };
                packets.extend(headers.iter().map(|text| Packet { switch, key: key(text) }));
            }
        }
        packets
    }

    /// Where a packet may go next, with the weight of each.
    pub fn hops(&self, tables: &Tables, mut packet: Packet) -> Vec<(Result<Packet, End>, u16)> {
        let tagged = |tag: u16| u128::from(tag) | 0x1000;
        let mut table = 0;
        let ways: &[Way] = loop {
            match best(tables, table, &packet).map(|(_, rule)| &rule.effect) {
                Some(Effect::Enter(tag)) => {
                    assert!(tag.is_none() || packet.key.get(Field::VlanVid) == 0);
                    tag.iter().for_each(|&tag| packet.key.set(Field::VlanVid, tagged(tag)));
                    table += 1;
                }
                Some(Effect::Send(ways)) if !ways.is_empty() => break ways,
                _ => return vec![(Err(End::Dropped), 1)],
            }
        };
        let follow = |way: &Way| {
            let mut key = packet.key;
            match way.tagging {
                Tagging::Keep => {}
                Tagging::Push(tag) => key.set(Field::VlanVid, tagged(tag)),
                Tagging::Pop => key.set(Field::VlanVid, 0),
            }
            let turns_back = way.port.map(u128::from) == Some(key.get(Field::InPort));
            match way.port.map(|port| self.0.switches[packet.switch].ports[&port]) {
                Some(Peer::Switch { .. }) if turns_back => Err(End::Loops),
                Some(Peer::Switch { switch, port, .. }) => {
                    key.set(Field::InPort, port.into());
                    Ok(Packet { switch, key })
                }
                Some(Peer::Host(host)) if !turns_back => {
                    assert_eq!(key.get(Field::VlanVid), 0, "a host got a tag");
                    Err(End::Host(host))
                }
                _ => Err(End::Dropped),
            }
        };
        ways.iter().map(|way| (follow(way), way.weight)).collect()
    }

    /// For tables without splits.
    pub fn trip(&self, tables: &Tables, mut packet: Packet) -> Trip {
        let mut path = Vec::new();
        while path.len() < 50 {
            path.push(packet.switch);
            match self.hops(tables, packet)[0].0 {
                Ok(next) => packet = next,
                Err(end) => return (path, end),
            }
        }
        (path, End::Loops)
    }
}

/// Rules that tie must agree.
pub fn best<'a>(tables: &'a Tables, table: u8, packet: &Packet) -> Option<(&'a Place, &'a Rule)> {
    let rules = tables.0[packet.switch].iter().rev();
    let mut rules =
        rules.filter(|(place, _)| place.table == table && place.matches.takes(&packet.key));
    let best = rules.next()?;
    assert!(
        rules
            .take_while(|it| it.0.priority == best.0.priority)
            .all(|it| it.1.effect == best.1.effect)
    );
    Some(best)
}

pub fn carry_out(step: &Step, tables: &mut Tables) {
    match step {
        Step::Write { switch, place, rule: Some(rule) } => {
            _ = tables.0[*switch].insert(**place, rule.clone())
        }
        Step::Write { switch, place, rule: None } => _ = tables.0[*switch].remove(place),
        Step::Expiry { switch } => tables.0[*switch].retain(|_, rule| !rule.is_timed()),
        Step::Delay(_) | Step::And | Step::Or => {}
    }
}

pub fn ready(plan: &Plan, done: &[bool]) -> Vec<usize> {
    let is_ready = |id: &usize| {
        let mut parents = plan.nodes[*id].after.iter().map(|&parent| done[parent]);
        !done[*id]
            && if plan.nodes[*id].step == Step::Or {
                parents.any(|it| it)
            } else {
                parents.all(|it| it)
            }
    };
    (0..done.len()).filter(is_ready).collect()
}

/// Whether `holds` for every state that the plan allows. `None` if there are more than `limit`.
pub fn in_every_state(
    plan: &Plan,
    old: &Tables,
    limit: usize,
    mut holds: impl FnMut(&Tables) -> bool,
) -> Option<bool> {
    let (mut seen, mut open) = (BTreeSet::new(), vec![vec![false; plan.nodes.len()]]);
    while let Some(done) = open.pop() {
        for id in ready(plan, &done) {
            let mut next = done.clone();
            next[id] = true;
            if seen.insert(next.clone()) {
                open.push(next);
            }
        }
        if seen.len() > limit {
            return None;
        }
    }
    Some(seen.iter().all(|done| {
        let mut tables = old.clone();
        plan.nodes
            .iter()
            .zip(done)
            .filter(|(_, done)| **done)
            .for_each(|(node, _)| carry_out(&node.step, &mut tables));
        holds(&tables)
    }))
}

/// Carries out the steps in a random order, while `goes_on`.
pub fn play(
    plan: &Plan,
    tables: &mut Tables,
    random: &mut Random,
    mut goes_on: impl FnMut(&Tables) -> bool,
) {
    let mut done = vec![false; plan.nodes.len()];
    while let choices @ [_, ..] = &ready(plan, &done)[..] {
        let id = choices[random.random_range(0..choices.len())];
        carry_out(&plan.nodes[id].step, tables);
        done[id] = true;
        if !goes_on(tables) {
            return;
        }
    }
}
