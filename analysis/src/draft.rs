//! A config as a TOML document that can be changed.

use std::collections::BTreeMap;

use ipnet::IpNet;
use routerd_config::{Policy, Source};
use toml::{Table, Value};

/// The tables whose keys are names, which unlike all other keys keep their case.
const NAMING: [&str; 12] = [
    "interface",
    "policy",
    "ports",
    "area",
    "rip",
    "ospf",
    "eigrp",
    "bgp",
    "neighbor",
    "openflow",
    "sfp",
    "peer",
];

const POLICY_KEYS: [&str; 3] = ["import", "export", "policy"];

/// A valid config, with its keys in lower case.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Draft(pub Table);

fn normalise(value: Value, has_names: bool) -> Value {
    match value {
        Value::Table(table) => Value::Table(normalise_table(table, has_names)),
        Value::Array(items) => {
            Value::Array(items.into_iter().map(|it| normalise(it, false)).collect())
        }
        other => other,
    }
}

fn normalise_table(table: Table, has_names: bool) -> Table {
    let entries = table.into_iter().map(|(key, value)| {
        let key = if has_names { key } else { key.to_ascii_lowercase() };
        let value = normalise(value, !has_names && NAMING.contains(&key.as_str()));
        (key, value)
    });
    entries.collect()
}

/// The table under a key, made if need be.
pub(crate) fn table<'a>(parent: &'a mut Table, key: &str) -> &'a mut Table {
    let value = parent.entry(key).or_insert_with(|| Table::new().into());
    if !value.is_table() {
        *value = Table::new().into();
    }
    let Value::Table(table) = value else { unreachable!("it has just been made one") };
    table
}

/// The list under a key, where a single value stands for a list of one.
pub(crate) fn items(parent: &Table, key: &str) -> Vec<Value> {
    match parent.get(key) {
        Some(Value::Array(items)) => items.clone(),
        other => other.into_iter().cloned().collect(),
    }
}

/// An empty list is no key at all.
pub(crate) fn set_items(parent: &mut Table, key: &str, items: Vec<Value>) {
    match items.is_empty() {
        true => parent.remove(key),
        false => parent.insert(key.to_owned(), items.into()),
    };
}

pub(crate) fn table_of<const N: usize>(entries: [(&str, Value); N]) -> Table {
    entries.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

pub(crate) fn prefix_list(prefixes: impl IntoIterator<Item = IpNet>) -> Value {
    Value::Array(prefixes.into_iter().map(|prefix| prefix.to_string().into()).collect())
}

/// The source that an item of `redistribute`, or of a term's `source`, names.
pub(crate) fn source_of(item: &Value) -> Option<Source> {
    let text = item.get("from").unwrap_or(item).as_str()?.trim();
    let (protocol, name) = text.split_at(text.find('.').unwrap_or(text.len()));
    Some(format!("{}{name}", protocol.to_lowercase()).as_str().into())
}

/// The prefix of a `[[static]]` entry that has just one.
pub(crate) fn prefix_of(entry: &Value) -> Option<IpNet> {
    entry.get("prefix")?.as_str()?.trim().parse().ok()
}

fn split(instance: &Source) -> (&str, &str) {
    instance.as_str().split_once('.').unwrap_or((instance.as_str(), ""))
}

impl Draft {
    pub fn of(text: &str) -> Self {
        Self(normalise_table(text.parse().unwrap_or_default(), false))
    }

    pub fn text(&self) -> String {
        self.0.to_string()
    }

    pub fn instance(&mut self, name: &Source) -> &mut Table {
        let (protocol, name) = split(name);
        table(table(&mut self.0, protocol), name)
    }

    /// A copy of an instance's section.
    pub fn section(&self, name: &Source) -> Table {
        let (protocol, name) = split(name);
        self.0.get(protocol).and_then(|all| all.get(name)?.as_table()).cloned().unwrap_or_default()
    }

    /// Also where other instances and policies name it.
    pub fn rename(&mut self, old: &Source, new: &Source) {
        fn follow(value: &mut Value, is_source: bool, old: &Source, new: &Source) {
            match value {
                Value::Array(items) => {
                    items.iter_mut().for_each(|it| follow(it, is_source, old, new))
                }
                Value::Table(table) => table.iter_mut().for_each(|(key, it)| {
                    follow(it, matches!(key.as_str(), "redistribute" | "from" | "source"), old, new)
                }),
                _ if is_source && source_of(value).as_ref() == Some(old) => {
                    *value = new.as_str().into()
                }
                _ => {}
            }
        }
        *self.instance(new) = self.take_instance(old);
        self.0.iter_mut().for_each(|(_, value)| follow(value, false, old, new));
    }

    /// Copies the policies that a section of another config names, under other names if need be.
    pub fn adopt_policies(&mut self, theirs: &Self, section: &mut Table) {
        for key in POLICY_KEYS {
            if let Some(name) =
                section.get(key).and_then(Value::as_str).map(str::trim).filter(|it| *it != "all")
            {
                let name = self.add_policy(name, theirs.terms(section, key));
                section.insert(key.into(), name);
            }
        }
        let neighbors =
            section.get_mut("neighbor").and_then(Value::as_table_mut).into_iter().flatten();
        neighbors
            .filter_map(|(_, it)| it.as_table_mut())
            .for_each(|it| self.adopt_policies(theirs, it));
        let mut rules = items(section, "redistribute");
        rules
            .iter_mut()
            .filter_map(Value::as_table_mut)
            .for_each(|rule| self.adopt_policies(theirs, rule));
        set_items(section, "redistribute", rules);
    }

    /// They may name instances that have gone.
    pub fn drop_unused_policies(&mut self) {
        fn names(value: &Value, policy: &str) -> bool {
            match value {
                Value::Array(items) => items.iter().any(|item| names(item, policy)),
                Value::Table(table) => table.iter().any(|(key, value)| {
                    POLICY_KEYS.contains(&key.as_str())
                        && value.as_str().map(str::trim) == Some(policy)
                        || names(value, policy)
                }),
                _ => false,
            }
        }
        if let Some(Value::Table(mut policies)) = self.0.remove("policy") {
            policies.retain(|policy, _| self.0.values().any(|value| names(value, policy)));
            self.0.extend((!policies.is_empty()).then(|| ("policy".to_owned(), policies.into())));
        }
    }

    pub fn take_instance(&mut self, name: &Source) -> Table {
        let (section, (protocol, name)) = (std::mem::take(self.instance(name)), split(name));
        table(&mut self.0, protocol).remove(name);
        self.0.retain(|key, value| {
            key != protocol || value.as_table().is_some_and(|it| !it.is_empty())
        });
        section
    }

    /// The terms of the policy that a section names under `key`.
    pub fn terms(&self, section: &Table, key: &str) -> Vec<Value> {
        match section.get(key).and_then(Value::as_str).map_or("all", str::trim) {
            "all" => vec![table_of([("action", "permit".into())]).into()],
            name => self
                .0
                .get("policy")
                .and_then(Value::as_table)
                .map(|it| items(it, name))
                .unwrap_or_default(),
        }
    }

    /// Returns the name that it got.
    pub fn add_policy(&mut self, wish: &str, terms: Vec<Value>) -> Value {
        if terms.is_empty() {
            return "none".into();
        }
        let (policies, terms) = (table(&mut self.0, "policy"), Value::Array(terms));
        let wish: String = wish.replace('.', "-").chars().take(56).collect();
        let mut names = (1..).map(|n| if n == 1 { wish.clone() } else { format!("{wish}-{n}") });
        let name =
            names.find(|name| policies.get(name).is_none_or(|it| *it == terms)).unwrap_or_default();
        policies.insert(name.clone(), terms);
        name.into()
    }

    /// Has an instance give some prefixes another distance, or with `None` refuse them. `import`
    /// is the policy that it has.
    pub fn treat_apart(
        &mut self,
        instance: &Source,
        import: &Policy,
        prefixes: &[IpNet],
        distance: Option<u8>,
    ) {
        let section = self.instance(instance).clone();
        let old = self.terms(&section, "import");
        let mut matching: BTreeMap<usize, Vec<IpNet>> = BTreeMap::new();
        for &prefix in prefixes {
            let terms = import.terms_for(prefix).enumerate().filter(|(_, takes)| *takes);
            terms.for_each(|(term, _)| matching.entry(term).or_default().push(prefix));
        }
        let own = matching.into_iter().filter_map(|(term, prefixes)| {
            let mut term = old.get(term)?.as_table()?.clone();
            let denies = term
                .get("action")
                .and_then(Value::as_str)
                .is_some_and(|it| it.trim().eq_ignore_ascii_case("deny"));
            term.insert("prefixes".into(), prefix_list(prefixes));
            match distance {
                Some(_) if denies => {}
                Some(distance) => {
                    drop(table(&mut term, "set").insert("distance".into(), distance.into()))
                }
                None => drop((term.remove("set"), term.insert("action".into(), "deny".into()))),
            }
            Some(term.into())
        });
        let terms = own.chain(old.iter().cloned()).collect();
        let name = self.add_policy(&format!("into-{instance}"), terms);
        self.instance(instance).insert("import".into(), name);
    }

    /// What this has and `other` has not: keys with their tables, and whole items of lists of tables.
    pub fn without(&self, other: &Self) -> Self {
        fn subtract(ours: &Table, theirs: &Table, depth: usize) -> Table {
            let rest = ours.iter().filter_map(|(key, value)| {
                let rest = match (value, theirs.get(key)) {
                    (_, Some(same)) if same == value => return None,
                    (Value::Table(a), Some(Value::Table(b))) => {
                        Some(subtract(a, b, depth + 1)).filter(|it| !it.is_empty())?.into()
                    }
                    (Value::Array(all), Some(_)) if depth == 0 => {
                        let known = items(theirs, key);
                        Some(Vec::from_iter(all.iter().filter(|it| !known.contains(it)).cloned()))
                            .filter(|it| !it.is_empty())?
                            .into()
                    }
                    _ => value.clone(),
                };
                Some((key.clone(), rest))
            });
            rest.collect()
        }
        Self(subtract(&self.0, &other.0, 0))
    }
}
