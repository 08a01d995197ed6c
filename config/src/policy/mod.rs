//! Route policies: an ordered list of terms, of which the first that matches decides.

mod bgp;

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::bgp::PathTraits;
use crate::problem::{Complaint, suggest};
use crate::reader::{Table, Value};
use crate::redistribute::Sources;
use crate::{Source, net};

/// What a policy can read and set on a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Attributes {
    pub distance: u8,
    pub metric: u32,
    pub tag: u32,
}

impl Attributes {
    /// The distances that a config may give. Zero is kept for what the kernel already prefers.
    pub(crate) const DISTANCES: RangeInclusive<u8> = 1..=255;
}

/// A policy, free of its name: renaming one changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    terms: Arc<[Term]>,
    is_transparent: bool,
}

/// An empty condition matches everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Term {
    prefixes: PrefixRanges,
    sources: BTreeSet<Source>,
    tags: NumberRanges,
    metrics: NumberRanges,
    path: bgp::Conditions,
    deny: bool,
    set_distance: Option<u8>,
    set_metric: Option<u32>,
    set_tag: Option<u32>,
    set_path: bgp::Changes,
}

/// Each is the least and the most.
type NumberRanges = BTreeSet<(u32, u32)>;

fn within(ranges: &NumberRanges, value: u32) -> bool {
    ranges.is_empty() || ranges.iter().any(|&(min, max)| (min..=max).contains(&value))
}

/// What the term that permits a BGP route does to it.
#[derive(Clone, Copy)]
pub struct Alteration<'a> {
    number: usize,
    term: &'a Term,
}

impl Alteration<'_> {
    /// The term's place in its policy.
    pub fn number(self) -> usize {
        self.number
    }

    pub fn changes_nothing(self) -> bool {
        let Term { set_distance, set_metric, set_tag, set_path, .. } = self.term;
        set_distance.is_none()
            && set_metric.or(*set_tag).is_none()
            && *set_path == Default::default()
    }

    pub fn distance(self) -> Option<u8> {
        self.term.set_distance
    }

    pub fn tag(self) -> Option<u32> {
        self.term.set_tag
    }

    pub fn apply(self, path: &mut PathTraits) {
        path.med = self.term.set_path.med.or(self.term.set_metric).or(path.med);
        self.term.set_path.apply(path);
    }
}

impl Policy {
    /// The built-in policy `all`.
    pub fn permit_all() -> Self {
        Self::of(Arc::new([Term::default()]))
    }

    fn of(terms: Arc<[Term]>) -> Self {
        Self { is_transparent: terms.first() == Some(&Term::default()), terms }
    }

    /// The route's new attributes, or `None` if it is denied.
    #[inline]
    pub fn apply(&self, prefix: IpNet, source: &Source, route: Attributes) -> Option<Attributes> {
        if self.is_transparent {
            Some(route)
        } else {
            self.apply_over(prefix, source, route, route)
        }
    }

    /// The term that permits a BGP route, if the first that matches does.
    pub fn permit(
        &self,
        prefix: IpNet,
        source: &Source,
        route: Attributes,
        path: &PathTraits,
    ) -> Option<Alteration<'_>> {
        let text = OnceCell::new();
        let decides = |term: &Term| {
            self.is_transparent
                || term.matches(prefix, source, route) && term.path.hold(path, &text)
        };
        let (number, term) = self.terms.iter().enumerate().find(|(_, term)| decides(term))?;
        (!term.deny).then_some(Alteration { number, term })
    }

    /// The terms that may permit some route to a prefix.
    pub fn alterations(&self, prefix: IpNet) -> impl Iterator<Item = Alteration<'_>> {
        let terms = self.terms.iter().enumerate().filter(move |(_, it)| it.prefixes.admits(prefix));
        let mut is_reached = true;
        let reached = terms.take_while(move |(_, term)| {
            let Term { sources, tags, metrics, path, .. } = term;
            let is_picky = !sources.is_empty()
                || !tags.is_empty()
                || !metrics.is_empty()
                || *path != Default::default();
            std::mem::replace(&mut is_reached, is_picky)
        });
        reached.filter(|(_, term)| !term.deny).map(|(number, term)| Alteration { number, term })
    }

    /// Whether it is the built-in `none`, or as good as that.
    pub fn is_empty(&self) -> bool {
        self.terms.iter().all(|term| term.deny)
    }

    /// Whether it leaves every route as it is.
    pub fn is_transparent(&self) -> bool {
        self.is_transparent
    }

    /// For each term, whether its `prefixes` take this one. Prefixes that agree fare alike.
    pub fn terms_for(&self, prefix: IpNet) -> impl Iterator<Item = bool> {
        self.terms.iter().map(move |term| term.prefixes.admits(prefix))
    }

    /// Metrics among which every other has one that the policy cannot tell from it.
    pub fn telling_metrics(&self) -> impl Iterator<Item = u32> {
        let ranges = self.terms.iter().flat_map(|term| &term.metrics);
        ranges.flat_map(|&(min, max)| [min, max.saturating_add(1)]).chain([0])
    }

    /// Matches on `route`, but takes what the policy does not set from `defaults`.
    pub(crate) fn apply_over(
        &self,
        prefix: IpNet,
        source: &Source,
        route: Attributes,
        defaults: Attributes,
    ) -> Option<Attributes> {
        let term = self.terms.iter().find(|term| term.matches(prefix, source, route))?;
        (!term.deny).then(|| Attributes {
            distance: term.set_distance.unwrap_or(defaults.distance),
            metric: term.set_metric.unwrap_or(defaults.metric),
            tag: term.set_tag.unwrap_or(defaults.tag),
        })
    }
}

impl Term {
    fn matches(&self, prefix: IpNet, source: &Source, route: Attributes) -> bool {
        (self.sources.is_empty() || self.sources.contains(source))
            && within(&self.tags, route.tag)
            && within(&self.metrics, route.metric)
            && self.prefixes.admits(prefix)
    }

    fn read(value: Value<'_>, sources: &Sources) -> Option<Self> {
        let keys = ["prefixes", "source", "tag", "metric", "action", "set"];
        let table = value.table(&[&keys, bgp::CONDITION_KEYS].concat())?;
        let list = |key| table.get(key).into_iter().flat_map(Value::some_items);
        let mut term = Self {
            sources: list("source").filter_map(|item| sources.read(item)).collect(),
            tags: list("tag").filter_map(number_range).collect(),
            metrics: list("metric").filter_map(number_range).collect(),
            path: bgp::Conditions::read(&table),
            deny: table
                .read("action", |action| action.choice(&[("permit", false), ("deny", true)]))
                .unwrap_or(false),
            ..Self::default()
        };
        for range in list("prefixes").filter_map(|item| item.parse(prefix_range)) {
            term.prefixes.base_lengths.insert(range.0.prefix_len());
            term.prefixes.ranges.insert(range);
        }
        let keys = [&["distance", "metric", "tag"], bgp::CHANGE_KEYS].concat();
        if let Some(set) = table.read("set", |set| set.table(&keys)) {
            if term.deny {
                let help = "remove `set`, or make the action \"permit\"";
                return set.whole.reject(Complaint::new("a term that denies cannot set", help));
            }
            term.set_distance = set.read("distance", |value| value.integer(Attributes::DISTANCES));
            term.set_metric = set.read("metric", |value| value.integer(0..=u32::MAX));
            term.set_tag = set.read("tag", |value| value.integer(0..=u32::MAX));
            term.set_path = bgp::Changes::read(&set);
        }
        Some(term)
    }
}

/// Matched with one search for each distinct base length, however long the list.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct PrefixRanges {
    /// The base prefix, and the shortest and longest lengths that match.
    ranges: BTreeSet<(IpNet, u8, u8)>,
    base_lengths: BTreeSet<u8>,
}

impl PrefixRanges {
    fn admits(&self, prefix: IpNet) -> bool {
        self.ranges.is_empty() || self.contains(prefix)
    }

    fn contains(&self, prefix: IpNet) -> bool {
        let length = prefix.prefix_len();
        self.base_lengths.range(..=length).any(|&base_length| {
            let base = IpNet::new_assert(prefix.addr(), base_length).trunc();
            self.ranges.range((base, 0, 0)..=(base, length, u8::MAX)).any(|range| length <= range.2)
        })
    }
}

/// Reads `PREFIX [ge LENGTH] [le LENGTH]`.
fn prefix_range(text: &str) -> Result<(IpNet, u8, u8), Complaint> {
    let lowercase = text.to_lowercase();
    let words: Vec<&str> = lowercase.split_whitespace().collect();
    let base = net::prefix(words.first().copied().unwrap_or_default())?;
    let (exact, longest) = (base.prefix_len(), base.max_prefix_len());
    let lengths = match words[1..] {
        [] => Some((exact, exact)),
        ["le", max] => Some(exact).zip(max.parse().ok()),
        ["ge", min] => min.parse().ok().zip(Some(longest)),
        ["ge", min, "le", max] | ["le", max, "ge", min] => min.parse().ok().zip(max.parse().ok()),
        _ => None,
    };
    match lengths {
        Some((min, max)) if exact <= min && min <= max && max <= longest => Ok((base, min, max)),
        _ => Err(Complaint::new(
            format!("`{text}` is not a prefix range"),
            format!("write `{base} ge MIN le MAX`, with {exact} <= MIN <= MAX <= {longest}"),
        )),
    }
}

/// Reads a number, or `{ min, max }`.
fn number_range(value: Value<'_>) -> Option<(u32, u32)> {
    let number = |value: Value<'_>| value.integer(0..=u32::MAX);
    if !value.is_table() {
        return number(value).map(|exact| (exact, exact));
    }
    let table = value.table(&["min", "max"])?;
    let min = table.read("min", number).unwrap_or(0);
    let max = table.read("max", number).unwrap_or(u32::MAX);
    if min > max {
        return value.reject(format!("nothing is at least {min} and at most {max}"));
    }
    Some((min, max))
}

/// The policies of a file, by name.
pub(crate) struct Policies<'a>(BTreeMap<&'a str, Policy>);

impl<'a> Policies<'a> {
    pub fn read(root: &Table<'a>, sources: &Sources) -> Self {
        let mut named =
            BTreeMap::from([("all", Policy::permit_all()), ("none", Policy::of([].into()))]);
        for entry in root.entries_of("policy") {
            let Some(name) = entry.name() else { continue };
            let terms = entry.items().filter_map(|term| Term::read(term, sources)).collect();
            if named.insert(name, Policy::of(terms)).is_some() {
                let message = format!("policy `{name}` is built in");
                entry.reject_key::<()>(Complaint::new(message, "choose another name"));
            }
        }
        Self(named)
    }

    /// The policy that `key` names, or `all`, for routes that have none of BGP's attributes.
    pub fn named_by(&self, table: &Table<'_>, key: &str) -> Policy {
        let fits =
            |term: &Term| term.path == Default::default() && term.set_path == Default::default();
        self.find(table, key, fits).unwrap_or_else(Policy::permit_all)
    }

    /// The same for routes that are about to get them.
    pub fn entering_bgp(&self, table: &Table<'_>, key: &str) -> Policy {
        self.find(table, key, |term| term.path == Default::default())
            .unwrap_or_else(Policy::permit_all)
    }

    pub fn for_bgp(&self, table: &Table<'_>, key: &str) -> Option<Policy> {
        self.find(table, key, |_| true)
    }

    fn find(&self, table: &Table<'_>, key: &str, fits: impl Fn(&Term) -> bool) -> Option<Policy> {
        table.get(key)?.parse(|name| match self.0.get(name) {
            Some(policy) if policy.terms.iter().all(fits) => Ok(policy.clone()),
            Some(_) => Err(Complaint::new(
                format!("policy `{name}` uses attributes of BGP, which routes do not have here"),
                "have a BGP neighbour's `import` policy set a `tag`, and match on that",
            )),
            None => {
                let help = suggest(name, self.0.keys().copied());
                Err(Complaint::new(format!("unknown policy `{name}`"), help))
            }
        })
    }
}
