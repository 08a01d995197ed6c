//! Rules as OpenFlow's flows and groups, and back.

use routerd_flows::{Action, Bucket, Field, Instructions, port};
use routerd_openflow::wire::{ANY_GROUP, FlowMod, FlowStats, NO_BUFFER};

use crate::rule::{Effect, FORWARDING, Life, Place, Rule, TAGGED, Tagging, Way, Ways};

/// Marks our flows. The lowest bit is set on those that are pinned.
pub(crate) const COOKIE: u64 = u64::from_be_bytes(*b"routerd\0");
const VLAN_TYPE: u16 = 0x8100;
const ADD: u8 = 0;
const DELETE_STRICT: u8 = 4;

fn push(tag: u16) -> [Action; 2] {
    [Action::PushVlan(VLAN_TYPE), Action::SetField(Field::VlanVid, u128::from(tag) | TAGGED)]
}

fn actions(way: &Way) -> Vec<Action> {
    let Some(port) = way.port else { return Vec::new() };
    let mut actions = match way.tagging {
        Tagging::Keep => Vec::new(),
        Tagging::Push(tag) => push(tag).into(),
        Tagging::Pop => vec![Action::PopVlan],
    };
    actions.extend(way.counts_hop.then_some(Action::DecrementTtl));
    actions.extend(way.mac.map(|mac| Action::SetField(Field::EthDst, mac.into())));
    actions.push(Action::Output { port, max_len: 0 });
    actions
}

/// The way that some actions stand for, and the tag that they push.
fn way(actions: &[Action], weight: u16) -> Option<Way> {
    let mut way = Way { weight, ..Way::DROP };
    for action in actions {
        match *action {
            Action::PushVlan(_) => {}
            Action::SetField(Field::VlanVid, tag) => {
                way.tagging = Tagging::Push((tag & !TAGGED) as u16)
            }
            Action::PopVlan => way.tagging = Tagging::Pop,
            Action::DecrementTtl => way.counts_hop = true,
            Action::SetField(Field::EthDst, mac) => way.mac = Some(mac as u64),
            Action::Output { port, .. } if way.port.is_none() => way.port = Some(port),
            _ => return None,
        }
    }
    Some(way)
}

pub(crate) fn buckets(ways: &[Way]) -> Vec<Bucket> {
    let bucket = |way: &Way| Bucket {
        weight: way.weight,
        watch_port: port::ANY,
        watch_group: ANY_GROUP,
        actions: actions(way),
    };
    ways.iter().map(bucket).collect()
}

pub(crate) fn ways(buckets: &[Bucket]) -> Option<Ways> {
    buckets.iter().map(|bucket| way(&bucket.actions, bucket.weight)).collect()
}

/// `group` is that of a rule with several ways.
fn instructions(rule: &Rule, group: Option<u32>) -> Instructions {
    let (apply, goto) = match (&rule.effect, group) {
        (Effect::Enter(tag), _) => (tag.iter().copied().flat_map(push).collect(), Some(FORWARDING)),
        (Effect::Send(_), Some(id)) => (vec![Action::Group(id)], None),
        (Effect::Send(ways), None) => (ways.iter().flat_map(actions).collect(), None),
    };
    Instructions { apply, goto, ..Instructions::default() }
}

/// Adding a flow replaces the one at its place, timeouts and all.
pub(crate) fn flow_mod(place: &Place, rule: Option<&Rule>, group: Option<u32>) -> FlowMod {
    let life = rule.map_or(Life::Lasting, |rule| rule.life);
    let (idle_timeout, hard_timeout) =
        if let Life::Timed { idle, hard } = life { (idle, hard) } else { (0, 0) };
    FlowMod {
        cookie: COOKIE | u64::from(life == Life::Pinned),
        table_id: place.table,
        command: if rule.is_some() { ADD } else { DELETE_STRICT },
        idle_timeout,
        hard_timeout,
        priority: place.priority,
        buffer_id: NO_BUFFER,
        out_port: port::ANY,
        out_group: ANY_GROUP,
        matches: place.matches,
        instructions: rule.map(|rule| instructions(rule, group)).unwrap_or_default(),
        ..FlowMod::default()
    }
}

/// `None` for a flow that [`flow_mod`] did not make.
pub(crate) fn rule(flow: &FlowStats, group: impl Fn(u32) -> Option<Ways>) -> Option<Rule> {
    let effect = match (&flow.instructions.apply[..], flow.instructions.goto) {
        _ if flow.cookie & !1 != COOKIE || flow.table_id > FORWARDING => return None,
        (actions, Some(_)) => match way(actions, 1)?.tagging {
            Tagging::Push(tag) => Effect::Enter(Some(tag)),
            Tagging::Keep | Tagging::Pop => Effect::Enter(None),
        },
        (&[Action::Group(id)], None) => Effect::Send(group(id)?),
        (actions, None) => Rule::sending([way(actions, 1)?].into()).effect,
    };
    let life = match (flow.idle_timeout, flow.hard_timeout) {
        (0, 0) if flow.cookie & 1 == 1 => Life::Pinned,
        (0, 0) => Life::Lasting,
        (idle, hard) => Life::Timed { idle, hard },
    };
    Some(Rule { effect, life })
}

/// Much as `ovs-ofctl` has it, with a group's buckets spelled out.
pub(crate) fn describe(place: &Place, rule: Option<&Rule>) -> String {
    let mut text = format!("table={},priority={}", place.table, place.priority);
    if place.matches != Default::default() {
        text += &format!(",{}", place.matches);
    }
    let Some(rule) = rule else { return text };
    if let Life::Timed { idle, hard } = rule.life {
        text += &format!(",idle_timeout={idle},hard_timeout={hard}");
    }
    let bucket = |way: &Way| {
        format!(
            "bucket=weight:{},{}",
            way.weight,
            Instructions { apply: actions(way), ..Instructions::default() }
        )
    };
    match rule.ways() {
        ways @ [_, _, ..] => {
            format!("{text},actions=select({})", Vec::from_iter(ways.iter().map(bucket)).join(","))
        }
        _ => format!("{text},actions={}", instructions(rule, None)),
    }
}
