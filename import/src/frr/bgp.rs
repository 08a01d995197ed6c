//! `router bgp`. FRR sets policies for each address family, and routerd for a whole session.

use std::collections::BTreeMap;

use routerd_config::Family;
use toml::{Table, Value};

use super::filters::ListKind;
use super::lines::Line;
use super::{Outcome, Translation, address, number, prefix, push, seconds, set, table};

const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

/// By family, the terms of a policy.
type Terms = [Option<Vec<Value>>; 2];

/// A neighbour, or a peer group.
#[derive(Clone, Default)]
struct Peer {
    group: Option<String>,
    settings: Table,
    is_active: [Option<bool>; 2],
    import: Terms,
    export: Terms,
}

struct Router {
    own_as: u32,
    section: Table,
    peers: BTreeMap<String, Peer>,
    /// By source: its rule, and in each family what passes.
    redistributed: BTreeMap<String, (Table, Terms)>,
    /// That of the open `address-family`; `None` if routerd lacks it.
    family: Option<Family>,
    requires_policy: bool,
    activates_ipv4: bool,
}

fn permit_all() -> Vec<Value> {
    vec![Table::from_iter([("action".to_owned(), "permit".into())]).into()]
}

fn timers(settings: &mut Table, keepalive: &str, hold: &str) -> Outcome {
    set(table(settings, &["timers"]), "keepalive", seconds(keepalive)?)?;
    set(table(settings, &["timers"]), "hold", seconds(hold)?)
}

impl Translation<'_> {
    pub(super) fn bgp(&mut self) {
        let heading = self.blocks.iter().map(|block| block.head.words());
        let Some(heading) = heading
            .into_iter()
            .find(|it| matches!(it[..], ["router", "bgp", n] if number(n).is_ok()))
        else {
            return;
        };
        let is_datacenter =
            self.blocks.iter().any(|it| it.head.words() == ["frr", "defaults", "datacenter"]);
        let mut router = Router {
            own_as: number(heading[2]).unwrap_or_default(),
            section: Table::new(),
            peers: BTreeMap::new(),
            redistributed: BTreeMap::new(),
            family: Some(Family::Ipv4),
            requires_policy: !is_datacenter,
            activates_ipv4: true,
        };
        router
            .section
            .extend([("as".into(), router.own_as.into()), ("advertise".into(), "best".into())]);
        let (lines, ledger) = (self.block(&heading).unwrap_or_default(), self.ledger);
        ledger.read(lines, |line| self.bgp_line(&mut router, line));
        for (name, peer) in router.peers.iter().filter(|(name, _)| address(name).is_ok()) {
            if let Some(neighbor) = self.neighbor(&router, name, peer) {
                table(&mut router.section, &["neighbor"]).insert(name.clone(), neighbor.into());
            }
        }
        for (source, (mut rule, terms)) in router.redistributed {
            rule.insert(
                "policy".into(),
                self.joined(
                    &format!("{source}-into-bgp"),
                    terms.map(|it| Some(it.unwrap_or_default())),
                )
                .into(),
            );
            push(&mut router.section, "redistribute", rule);
        }
        *table(&mut self.config, &["bgp", "main"]) = router.section;
    }

    fn bgp_line(&mut self, router: &mut Router, line: &Line<'_>) -> Option<Outcome> {
        let (words, section) = (line.words(), &mut router.section);
        let family = match words[..] {
            ["address-family", "ipv4"]
            | ["address-family", "ipv4", "unicast"]
            | ["exit-address-family"] => Some(Family::Ipv4),
            ["address-family", "ipv6"] | ["address-family", "ipv6", "unicast"] => {
                Some(Family::Ipv6)
            }
            ["address-family", ..] => None,
            _ => router.family,
        };
        router.family = family;
        let Some(family) = family else {
            return Some(Err("only IPv4 and IPv6 unicast are supported".into()));
        };
        Some(match words[..] {
            ["address-family" | "exit-address-family", ..]
            | ["bgp", "log-neighbor-changes" | "deterministic-med" | "ebgp-requires-policy"]
            | ["bgp", "bestpath", "compare-routerid"]
            | ["bgp", "network", "import-check"] => Ok(()),
            ["no", "bgp", "ebgp-requires-policy"] => {
                router.requires_policy = false;
                Ok(())
            }
            ["no", "bgp", "default", "ipv4-unicast"] => {
                router.activates_ipv4 = false;
                Ok(())
            }
            ["no", "bgp", "network", "import-check"] => Err(
                "routerd advertises a network only while it has a route; add a static blackhole"
                    .into(),
            ),
            ["bgp", key @ ("router-id" | "cluster-id"), id] => {
                address(id).and_then(|_| set(section, key, id))
            }
            ["bgp", "bestpath", "as-path", "multipath-relax"] => {
                section.entry("multipath").or_insert(64.into());
                Ok(())
            }
            ["maximum-paths", count] | ["maximum-paths", "ibgp", count] => {
                number(count).and_then(|count| set(section, "multipath", count.min(64)))
            }
            ["timers", "bgp", keepalive, hold] => timers(section, keepalive, hold),
            ["distance", "bgp", external, internal, _] => number(external)
                .and_then(|it| set(section, "distance", it))
                .and_then(|()| set(section, "internal-distance", number(internal)?)),
            ["network", network] => {
                prefix(network).map(|it| push(section, "networks", it.to_string()))
            }
            ["redistribute", ref rest @ ..] => self.bgp_redistribute(router, family, line, rest),
            ["neighbor", name, ref rest @ ..] => {
                self.neighbor_line(router, (family, line.name(name)), line, rest)?
            }
            ["no", "neighbor", name, "activate"] => {
                router.peers.entry(line.name(name).into()).or_default().is_active
                    [family as usize] = Some(false);
                Ok(())
            }
            _ => return None,
        })
    }

    fn bgp_redistribute(
        &mut self,
        router: &mut Router,
        family: Family,
        line: &Line<'_>,
        words: &[&str],
    ) -> Outcome {
        let (mut words, mut terms) = (words.to_vec(), permit_all());
        if let Some(place) =
            words.iter().position(|&word| word == "route-map").filter(|it| it + 1 < words.len())
        {
            terms = self.filters.map_terms(line.name(words[place + 1]))?;
            words.drain(place..place + 2);
        }
        let rule = self.rule(line, &words, None)?;
        let known = router
            .redistributed
            .entry(words[0].into())
            .or_insert_with(|| (rule.clone(), Terms::default()));
        (known.0 == rule).then_some(()).ok_or("its metric differs between the families")?;
        known.1[family as usize] = Some(terms);
        Ok(())
    }

    fn neighbor_line(
        &mut self,
        router: &mut Router,
        (family, name): (Family, &str),
        line: &Line<'_>,
        words: &[&str],
    ) -> Option<Outcome> {
        if address(name).is_err() && !router.peers.contains_key(name) && words != ["peer-group"] {
            return Some(Err(
                "a neighbour must have an address; interfaces are not supported".into()
            ));
        }
        let peer = router.peers.entry(name.into()).or_default();
        let settings = &mut peer.settings;
        Some(match *words {
            ["peer-group"]
            | ["soft-reconfiguration", "inbound"]
            | ["send-community", ..]
            | ["enforce-first-as"] => Ok(()),
            ["peer-group", group] => {
                peer.group = Some(line.name(group).into());
                Ok(())
            }
            ["activate"] => {
                peer.is_active[family as usize] = Some(true);
                Ok(())
            }
            ["remote-as", "internal"] => set(settings, "as", router.own_as),
            ["remote-as", "external"] => Err("routerd needs the neighbour's AS number".into()),
            ["remote-as", system] => number(system).and_then(|it| set(settings, "as", it)),
            ["description", ref text @ ..] => set(
                settings,
                "description",
                Vec::from_iter(text.iter().map(|word| line.name(word))).join(" "),
            ),
            ["password", key] => set(table(settings, &["authentication"]), "algorithm", "md5")
                .and_then(|()| set(table(settings, &["authentication"]), "key", line.name(key))),
            ["update-source", source] => set(settings, "update-source", line.name(source)),
            ["ebgp-multihop"] => set(settings, "multihop", true),
            ["ebgp-multihop", hops] => number(hops).and_then(|it| set(settings, "multihop", it)),
            [key @ ("passive" | "shutdown" | "next-hop-self" | "route-reflector-client")] => {
                set(settings, key, true)
            }
            ["port", port] => number(port).and_then(|it| set(settings, "port", it)),
            ["maximum-prefix", most] => {
                number(most).and_then(|it| set(settings, "max-prefixes", it))
            }
            ["timers", "connect", time] => {
                seconds(time).and_then(|it| set(table(settings, &["timers"]), "connect-retry", it))
            }
            ["timers", keepalive, hold] => timers(settings, keepalive, hold),
            [kind @ ("route-map" | "prefix-list"), filter, way @ ("in" | "out")] => {
                let slot = &mut if way == "in" { &mut peer.import } else { &mut peer.export }
                    [family as usize];
                let terms = match kind {
                    _ if slot.is_some() => {
                        Err("routerd has one policy each way; nothing passes until you join them"
                            .into())
                    }
                    "route-map" => self.filters.map_terms(line.name(filter)),
                    _ => self.filters.list_terms((ListKind::Prefix, family, line.name(filter))),
                };
                // A filter that is lost must not let everything through.
                *slot = Some(terms.clone().unwrap_or_default());
                terms.map(drop)
            }
            _ => return None,
        })
    }

    /// `None` if it has no AS or no family.
    fn neighbor(&mut self, router: &Router, name: &str, own: &Peer) -> Option<Table> {
        let group =
            own.group.as_ref().and_then(|it| router.peers.get(it)).cloned().unwrap_or_default();
        let mut settings = group.settings;
        settings.extend(own.settings.clone());
        let is_external = settings.get("as")?.as_integer() != Some(router.own_as.into());
        let is_active = FAMILIES.map(|family| {
            let usual = family == Family::Ipv4 && router.activates_ipv4;
            own.is_active[family as usize].or(group.is_active[family as usize]).unwrap_or(usual)
        });
        let families =
            ["ipv4", "ipv6"].into_iter().zip(is_active).filter(|(_, it)| *it).map(|(name, _)| name);
        settings.insert(
            "families".into(),
            Some(Vec::from_iter(families)).filter(|it| !it.is_empty())?.into(),
        );
        let usual = if is_external && router.requires_policy { Vec::new() } else { permit_all() };
        for (key, own, group) in
            [("import", &own.import, group.import), ("export", &own.export, group.export)]
        {
            let terms = [0, 1].map(|place| {
                is_active[place].then(|| {
                    own[place].as_ref().or(group[place].as_ref()).unwrap_or(&usual).clone()
                })
            });
            settings.insert(key.into(), self.joined(&format!("{key}-{name}"), terms).into());
        }
        Some(settings)
    }

    /// The name of one policy that treats each family as its own terms do. `None` is a family that
    /// it never sees.
    fn joined(&mut self, wish: &str, terms: Terms) -> String {
        let terms = match terms {
            [Some(one), Some(other)] if one != other => {
                let both = one
                    .into_iter()
                    .map(|it| (it, Family::Ipv4))
                    .chain(other.into_iter().map(|it| (it, Family::Ipv6)));
                both.filter_map(|(term, family)| confined(term, family)).collect()
            }
            [one, other] => one.or(other).unwrap_or_default(),
        };
        if terms == permit_all() { "all".into() } else { self.policy(wish, terms) }
    }
}

/// The term for one family's prefixes, if it has any.
fn confined(mut term: Value, family: Family) -> Option<Value> {
    let whole = family.default_route();
    let everything = vec![format!("{whole} le {}", whole.max_prefix_len())];
    let prefixes =
        term.as_table_mut()?.entry("prefixes").or_insert(everything.into()).as_array_mut()?;
    prefixes
        .retain(|it| it.as_str().is_some_and(|it| it.contains(':') == (family == Family::Ipv6)));
    (!prefixes.is_empty()).then_some(term)
}
