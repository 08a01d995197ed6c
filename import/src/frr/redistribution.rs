//! What the protocols have in common: their names, `redistribute`, and filters.

use toml::{Table, Value};

use super::lines::Line;
use super::{Outcome, Translation, number, push, set, table};

impl Translation<'_> {
    pub(super) fn name_instances(&mut self) {
        for block in self.blocks {
            let (protocol, instance) = match block.head.words()[..] {
                ["router", "ospf"] => ("ospf", "ospf.main".into()),
                ["router", "bgp", system] if number(system).is_ok() => ("bgp", "bgp.main".into()),
                ["router", "rip"] => ("rip", "rip.main".into()),
                ["router", "ripng"] => ("ripng", "rip.ng".into()),
                ["router", "eigrp", system] if number(system).is_ok() => {
                    ("eigrp", format!("eigrp.as{system}"))
                }
                _ => continue,
            };
            self.instances.entry(protocol).or_insert(instance);
        }
    }

    /// Adds a policy, and returns its name.
    pub(super) fn policy(&mut self, wish: &str, terms: Vec<Value>) -> String {
        if terms.is_empty() {
            return "none".into();
        }
        let plain = wish
            .chars()
            .take(56)
            .map(|c| if c.is_ascii_alphanumeric() || c == '_' { c } else { '-' });
        let (wish, policies, terms) =
            (String::from_iter(plain), table(&mut self.config, &["policy"]), Value::from(terms));
        let mut names = (1..).map(|n| if n == 1 { wish.clone() } else { format!("{wish}-{n}") });
        let is_free = |name: &String| {
            name != "all" && name != "none" && policies.get(name).is_none_or(|it| *it == terms)
        };
        let name = names.find(is_free).unwrap_or_default();
        policies.insert(name.clone(), terms);
        name
    }

    /// `words` follow `redistribute`. If they cannot all be carried over, nothing is redistributed.
    pub(super) fn redistribute(
        &mut self,
        section: &mut Table,
        line: &Line<'_>,
        words: &[&str],
        usual_metric: Option<u32>,
    ) -> Outcome {
        self.rule(line, words, usual_metric).map(|rule| push(section, "redistribute", rule))
    }

    pub(super) fn rule(
        &mut self,
        line: &Line<'_>,
        words: &[&str],
        usual_metric: Option<u32>,
    ) -> Outcome<Table> {
        let (&source, options) = words.split_first().ok_or("it names no source")?;
        let from = match source {
            "connected" | "static" | "kernel" => source,
            _ => self.instances.get(source).ok_or(format!("the result has no {source}"))?,
        };
        let mut rule = Table::from_iter([("from".to_owned(), from.into())]);
        rule.extend(usual_metric.map(|metric| ("metric".to_owned(), metric.into())));
        for option in options.chunks(2) {
            match *option {
                [key @ ("metric" | "metric-type"), value] => set(&mut rule, key, number(value)?)?,
                ["route-map", name] => {
                    let terms = self.filters.map_terms(line.name(name))?;
                    set(&mut rule, "policy", self.policy(line.name(name), terms))?
                }
                _ => return Err(format!("`{}` is not understood", option[0])),
            }
        }
        Ok(rule)
    }
}

/// `default-metric`, wherever in its block it stands.
pub(super) fn usual_metric(lines: &[&Line<'_>]) -> Option<u32> {
    lines.iter().rev().find_map(|line| match line.words()[..] {
        ["default-metric", metric] => number(metric).ok(),
        _ => None,
    })
}

/// Whether `passive-interface` lines make an interface passive.
pub(super) fn is_passive(lines: &[&Line<'_>], interface: &str) -> bool {
    let verdicts = lines.iter().filter_map(|line| {
        let words = line.words();
        let (["passive-interface", name] | ["no", "passive-interface", name]) = words[..] else {
            return None;
        };
        (name == "default" || line.name(name) == interface)
            .then_some((name != "default", words[0] != "no"))
    });
    verdicts.max_by_key(|(is_named, _)| *is_named).is_some_and(|(_, is_passive)| is_passive)
}
