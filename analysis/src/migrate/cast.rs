//! Which instances leave, and which arrive.

use std::collections::BTreeSet;

use routerd_config::openflow::Install;
use routerd_config::{ProtocolConfig, Source};

use crate::draft::{Draft, items, source_of};
use crate::model::{Kind, Planes, Process};
use crate::network::{Network, Router};
use crate::remark::list;

/// The old side, and the new.
pub(super) const SIDES: [usize; 2] = [0, 1];

pub(super) struct Cast<'n> {
    pub networks: [&'n Network; 2],
    /// By side and router.
    pub drafts: [Vec<Draft>; 2],
    pub planes: [Planes<'n>; 2],
    /// By side and router: the protocol instances that only this side has as they are. A plane
    /// changes as a whole, since its routes depend on all its members.
    pub changing: [Vec<BTreeSet<Source>>; 2],
}

/// Both networks on one topology.
pub(super) fn align(from: &Network, to: &Network) -> Result<[Network; 2], String> {
    if let Some(router) = from.routers.iter().chain(&to.routers).find(|it| it.is_imported) {
        return Err(format!("{} runs FRR; only networks of routerd can be migrated", router.name));
    }
    let wiring = |network: &Network| -> BTreeSet<String> {
        let ports = (0..network.routers.len()).flat_map(|router| network.port_ids(router));
        let described = ports.map(|at| {
            let peers = BTreeSet::from_iter(network.peers(at).map(|peer| network.port_name(peer)));
            let addresses = Vec::from_iter(network.port(at).routable().map(|it| it.to_string()));
            format!(
                "{} [{}] linked to [{}]",
                network.port_name(at),
                addresses.join(" "),
                list(peers)
            )
        });
        described.collect()
    };
    if let Some(odd) = wiring(from).symmetric_difference(&wiring(to)).next() {
        return Err(format!(
            "only one of the two networks has {odd}; a migration changes no routers, links or addresses"
        ));
    }
    if let Some(reset) = from.routers.iter().find_map(|router| session_reset(router, to)) {
        return Err(reset);
    }
    // The one with flows states the MAC addresses that they need.
    let base = if to.routers.iter().any(|router| !router.flows.is_empty()) { to } else { from };
    let like = |network: &Network| {
        let mut like = Network { unmodelled: network.unmodelled.clone(), ..base.clone() };
        for (index, name) in base.routers.iter().map(|router| &router.name).enumerate() {
            let Some(router) = network.routers.iter().find(|router| router.name == *name) else {
                continue;
            };
            like.routers[index].file.path.clone_from(&router.file.path);
            if like.replace(index, &router.files()).is_err()
                || like.routers[index].config != router.config
            {
                return Err(format!(
                    "the two configs of {name} name files that differ; a migration copies only configs and flows"
                ));
            }
            like.routers[index].flows.clone_from(&router.flows);
        }
        Ok(like)
    };
    Ok([like(from)?, like(to)?])
}

/// Says which BGP session would have to start again, and lose its routes meanwhile.
fn session_reset(router: &Router, to: &Network) -> Option<String> {
    let next = to.routers.iter().find(|it| it.name == router.name)?;
    router.config.instances.iter().find_map(|(name, old)| {
        let (ProtocolConfig::Bgp(old), ProtocolConfig::Bgp(new)) = (old, next.config.instances.get(name)?) else {
            return None;
        };
        let is_another = (old.autonomous_system, old.router_id) != (new.autonomous_system, new.router_id);
        let (address, _) = old.neighbors.iter().find(|(address, old)| {
            new.neighbors.get(address).is_none_or(|new| is_another || new.session != old.session || new.shutdown && !old.shutdown)
        })?;
        Some(format!(
            "the session of {} with {address} would end; move its traffic away by policies first, and change it by hand",
            router.name
        ))
    })
}

impl<'n> Cast<'n> {
    pub fn of(from: &'n Network, to: &'n Network) -> Self {
        let networks = [from, to];
        let drafts = networks
            .map(|it| it.routers.iter().map(|router| Draft::of(&router.file.text)).collect());
        let changing = [(); 2].map(|()| vec![BTreeSet::new(); from.routers.len()]);
        let mut cast = Self { networks, drafts, planes: networks.map(Planes::of), changing };
        loop {
            let mut found = Vec::new();
            for side in SIDES {
                for members in &cast.planes[side].members {
                    let processes = members.iter().map(|&id| &cast.planes[side].processes[id]);
                    let is_new = processes
                        .clone()
                        .any(|it| !cast.changing[side][it.router].contains(it.name));
                    if is_new && processes.clone().any(|process| cast.must_change(side, process)) {
                        found.extend(
                            processes.map(|process| (side, process.router, process.name.clone())),
                        );
                    }
                }
            }
            if found.is_empty() {
                return cast;
            }
            found
                .into_iter()
                .for_each(|(side, router, name)| _ = cast.changing[side][router].insert(name));
        }
    }

    fn must_change(&self, side: usize, process: &Process<'_>) -> bool {
        let (router, name) = (process.router, process.name);
        let [old, new] = self.networks.map(|network| {
            let config = &network.routers[router].config;
            config.instances.get(name).zip(config.rib.instances.get(name))
        });
        let is_changing = |source: &Source| {
            SIDES.iter().any(|&side| self.changing[side][router].contains(source))
        };
        let (draft, section) =
            (&self.drafts[side][router], self.drafts[side][router].section(name));
        let rules = items(&section, "redistribute");
        let terms = rules
            .iter()
            .filter_map(|rule| rule.as_table())
            .flat_map(|rule| draft.terms(rule, "policy"));
        let terms = terms
            .chain(["import", "export"].into_iter().flat_map(|key| draft.terms(&section, key)));
        let named = terms
            .flat_map(|term| term.as_table().map(|term| items(term, "source")).unwrap_or_default());
        old != new
            || is_changing(name)
            || named
                .chain(rules.clone())
                .any(|item| source_of(&item).is_some_and(|it| is_changing(&it)))
    }

    pub fn processes(&self, side: usize) -> impl Iterator<Item = &Process<'n>> + Clone {
        self.planes[side]
            .processes
            .iter()
            .filter(move |it| self.changing[side][it.router].contains(it.name))
    }

    /// Whether a router's agent, or its static routes, differ on the other side.
    pub fn differs(&self, router: usize, name: &Source) -> bool {
        let [old, new] = self.networks.map(|network| {
            let router = &network.routers[router];
            let flows = router
                .flows
                .get(name)
                .into_iter()
                .flat_map(|file| file.flows.iter().map(|(_, flow)| flow));
            (router.config.instances.get(name), Vec::from_iter(flows))
        });
        old != new
    }

    /// The agents, BGP and static routes of a side that differ on the other.
    fn others(&self, side: usize) -> impl Iterator<Item = (&'n Source, &'n ProtocolConfig)> {
        self.networks[side].routers.iter().enumerate().flat_map(move |(index, router)| {
            router.config.instances.iter().filter(move |(name, instance)| match instance {
                ProtocolConfig::Static(statics) => {
                    !statics.0.is_empty() && self.differs(index, name)
                }
                ProtocolConfig::Openflow(_) | ProtocolConfig::Bgp(_) => self.differs(index, name),
                _ => false,
            })
        })
    }

    /// What leaves and what arrives, in words.
    pub fn names(&self) -> [String; 2] {
        let names = SIDES.map(|side| {
            BTreeSet::from_iter(
                self.processes(side).map(|it| it.name).chain(self.others(side).map(|it| it.0)),
            )
        });
        SIDES.map(|side| {
            let age = ["old", "new"][side];
            let told = names[side].iter().map(|name| {
                if names[1 - side].contains(name) {
                    format!("the {age} {name}")
                } else {
                    name.to_string()
                }
            });
            if names[side].is_empty() { format!("the {age} settings") } else { list(told) }
        })
    }

    pub fn has_fib_aware(&self) -> bool {
        SIDES.into_iter().any(|side| self.processes(side).any(Process::is_fib_aware))
    }

    /// The pairs that cannot run on one router as they are: they have one name, or one channel on a link.
    fn clashes(&self) -> impl Iterator<Item = &Process<'n>> {
        self.processes(1).filter(|new| {
            let old = self.planes[0]
                .on(new.router)
                .filter(|(_, it)| self.changing[0][it.router].contains(it.name));
            old.into_iter().any(|(_, old)| {
                let shares_link = old.kind.interfaces().any(|name| {
                    [old, new].iter().all(|it| it.kind.is_passive_on(name) == Some(false))
                        && name != "lo"
                });
                old.name == new.name || shares_link && old.kind.shares_channel(new.kind)
            })
        })
    }

    pub fn has_clash(&self) -> bool {
        self.clashes().next().is_some()
    }

    /// Why the two sides need a plane between them, if they do.
    pub fn need_for_temporary_plane(&self) -> Option<String> {
        if let Some(clash) = self.clashes().find(|process| !matches!(process.kind, Kind::Ospf(_))) {
            return Some(format!("the old and the new {} cannot run side by side", clash.name));
        }
        let is_aware = SIDES.map(|side| self.processes(side).any(Process::is_fib_aware));
        let preempts = SIDES.map(|side| {
            self.others(side).any(|(_, it)| matches!(it, ProtocolConfig::Openflow(agent) if agent.install == Install::Preemptive))
        });
        let has_net = |router: usize| {
            SIDES.iter().any(|&side| self.planes[side].on(router).any(|(_, it)| !it.is_fib_aware()))
        };
        if SIDES.into_iter().all(|side| self.processes(side).all(|process| has_net(process.router)))
        {
            None
        } else if is_aware[0] && preempts[1] || is_aware[1] && preempts[0] {
            Some("a preemptive plane beside a FIB-aware one makes blackholes (Theorem 1)".into())
        } else {
            (is_aware == [true; 2]).then(|| "a router that switches between FIB-aware planes leaves its neighbours without a route for a moment".into())
        }
    }
}
