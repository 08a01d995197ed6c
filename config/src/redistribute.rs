//! What an instance takes from the router's active routes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::policy::Policies;
use crate::problem::{Complaint, suggest};
use crate::reader::{Table, Value};
use crate::{Attributes, Dataplane, Family, Policy, Source};

/// Which active routes go into an instance's RIBout.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Exports {
    /// The one family that the instance carries, if not both.
    pub family: Option<Family>,
    /// Whether the instance advertises its own routes only while they are active.
    pub fib_aware: bool,
    /// Whether it needs to know each route's gateway.
    pub gateways: bool,
    /// Whether it takes an active default route from any source, redistributed or not.
    pub default_route: bool,
    /// Further prefixes that it takes from any source.
    pub networks: BTreeSet<IpNet>,
    /// Whether routes keep their metric and tag, since the instance applies the rules itself.
    pub unaltered: bool,
    pub redistribute: BTreeMap<Source, Redistribute>,
}

impl Exports {
    pub fn carries(&self, prefix: IpNet) -> bool {
        self.family.is_none_or(|family| family == Family::of(prefix.addr()))
    }

    /// The attributes with which another source's active route enters, if it does.
    pub fn admit(&self, prefix: IpNet, source: &Source, route: Attributes) -> Option<Attributes> {
        let rule = self.redistribute.get(source);
        let entering = rule.and_then(|rule| rule.apply(prefix, source, route));
        let entering = entering.map(|altered| if self.unaltered { route } else { altered });
        let is_named =
            self.default_route && prefix.prefix_len() == 0 || self.networks.contains(&prefix);
        entering.or(is_named.then_some(route)).filter(|_| self.carries(prefix))
    }
}

/// How the routes of one source enter an instance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Redistribute {
    pub metric: u32,
    /// Absent, a route keeps its own tag.
    pub tag: Option<u32>,
    pub policy: Policy,
}

impl Redistribute {
    /// The attributes with which a route enters, or `None` if the policy denies it.
    pub fn apply(&self, prefix: IpNet, source: &Source, route: Attributes) -> Option<Attributes> {
        let tag = self.tag.unwrap_or(route.tag);
        self.policy.apply_over(
            prefix,
            source,
            route,
            Attributes { metric: self.metric, tag, ..route },
        )
    }
}

/// The values that a protocol can carry on the wire.
pub(crate) struct Capacity {
    /// Absent, it carries both.
    pub family: Option<Family>,
    pub metrics: RangeInclusive<u32>,
    pub default_metric: u32,
    pub max_tag: u32,
    /// Keys of a `redistribute` entry that only this protocol has.
    pub own_keys: &'static [&'static str],
}

/// Every source that a file defines, and the one family that it is limited to.
pub(crate) struct Sources(BTreeMap<Source, Option<Family>>);

impl Sources {
    pub fn new(instances: impl IntoIterator<Item = (Source, Option<Family>)>) -> Self {
        let built_in = [Source::connected(), Source::kernel(), Source::statics()];
        Self(built_in.into_iter().map(|name| (name, None)).chain(instances).collect())
    }

    pub fn read(&self, value: Value<'_>) -> Option<Source> {
        value.parse(|text| {
            let (protocol, name) = text.split_at(text.find('.').unwrap_or(text.len()));
            let source = Source::from(format!("{}{name}", protocol.to_lowercase()).as_str());
            if self.0.contains_key(&source) {
                return Ok(source);
            }
            let help = suggest(text, self.0.keys().map(Source::as_str));
            Err(Complaint::new(format!("unknown instance `{text}`"), help))
        })
    }
}

/// The names that an instance's section may refer to.
pub(crate) struct Names<'a> {
    pub sources: Sources,
    pub policies: Policies<'a>,
    pub router_id: Option<Ipv4Addr>,
    pub dataplane: &'a Dataplane,
}

impl Names<'_> {
    /// Reads the `redistribute` list in the section of instance `into`.
    pub fn redistribute(
        &self,
        section: &Table<'_>,
        into: &Source,
        capacity: &Capacity,
        mut read_own_keys: impl FnMut(&Source, &Table<'_>),
    ) -> BTreeMap<Source, Redistribute> {
        let mut list = BTreeMap::new();
        for item in section.items_of("redistribute") {
            let Some((from, rule)) = self.rule(item, into, capacity, &mut read_own_keys) else {
                continue;
            };
            let families = self.sources.0.get(&from).copied().flatten().zip(capacity.family);
            let complaint = if from == *into {
                Complaint::new(format!("`{into}` cannot redistribute itself"), "remove this entry")
            } else if let Some((theirs, ours)) = families.filter(|(theirs, ours)| theirs != ours) {
                format!("`{from}` carries {theirs}, but `{into}` carries {ours}").into()
            } else if list.insert(from.clone(), rule).is_some() {
                let help = "list it once, with a policy that tells its routes apart";
                Complaint::new(format!("`{from}` is redistributed twice"), help)
            } else {
                continue;
            };
            item.reject::<()>(complaint);
        }
        list
    }

    fn rule(
        &self,
        item: Value<'_>,
        into: &Source,
        capacity: &Capacity,
        read_own_keys: &mut impl FnMut(&Source, &Table<'_>),
    ) -> Option<(Source, Redistribute)> {
        let mut rule = Redistribute {
            metric: capacity.default_metric,
            tag: None,
            policy: Policy::permit_all(),
        };
        if !item.is_table() {
            return Some((self.sources.read(item)?, rule));
        }
        let table =
            item.table(&[&["from", "metric", "tag", "policy"], capacity.own_keys].concat())?;
        let metric = table.read("metric", |value| value.integer(capacity.metrics.clone()));
        rule.metric = metric.unwrap_or(rule.metric);
        rule.tag = table.read("tag", |value| value.integer(0..=capacity.max_tag));
        rule.policy = match into.protocol() {
            "bgp" => self.policies.entering_bgp(&table, "policy"),
            _ => self.policies.named_by(&table, "policy"),
        };
        let from = self.sources.read(table.require("from")?)?;
        read_own_keys(&from, &table);
        Some((from, rule))
    }
}
