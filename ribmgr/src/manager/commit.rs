//! Selection and redistribution for the prefixes that changed.

use ipnet::IpNet;
use routerd_config::{RibConfig, Source};
use rustc_hash::FxHashSet;

use super::table::Path;
use super::{ActiveRoute, LARGE_GROUP, Pending, Rib};
use crate::{Export, Forwarding, GroupId, Reach};

/// One consequence of a commit.
#[derive(Debug)]
pub enum Change<'a> {
    /// Comes before the first route that uses a group; `None` comes after the last has left it.
    Group {
        id: GroupId,
        forwarding: Option<&'a Forwarding>,
    },
    /// A group in use forwards differently, and with it all its routes.
    Rerouted {
        id: GroupId,
        forwarding: &'a Forwarding,
    },
    /// The group has another [`Rib::standby`].
    Standby {
        id: GroupId,
    },
    Route {
        prefix: IpNet,
        old: Option<ActiveRoute<'a>>,
        new: Option<ActiveRoute<'a>>,
    },
    RibOut {
        instance: &'a Source,
        prefix: IpNet,
        export: Option<Export>,
    },
    /// The answer to [`Rib::watch`].
    Reach {
        instance: &'a Source,
        reach: Reach,
    },
}

/// What a commit carries from one prefix to the next.
#[derive(Default)]
struct Selection {
    paths: Vec<Path>,
    /// Groups that the data planes know, though no active route uses them any more.
    deserted: FxHashSet<GroupId>,
    /// Groups that may have lost their last path.
    unused: Vec<GroupId>,
}

impl Rib {
    /// Works out all that follows from the changes since the last commit.
    pub fn commit(&mut self, mut report: impl FnMut(Change<'_>)) {
        let Pending { config, mut prefixes, claims, new_groups, interfaces_changed } =
            std::mem::take(&mut self.pending);
        let resolve_all = interfaces_changed
            || config.is_some()
            || prefixes.iter().any(|&prefix| self.resolver.depends_on(prefix));
        if interfaces_changed || config.is_some() {
            self.watches.suspect_all();
        }
        if let Some(config) = config {
            self.apply_config(config, &mut report);
        }
        self.apply_claims(claims, &mut report);
        if resolve_all {
            let was_cyclic = self.resolver.reset();
            let all: Vec<GroupId> = self.groups.ids().collect();
            self.resolve(&all, &mut prefixes, &mut report);
            let flipped = was_cyclic.symmetric_difference(&self.resolver.cyclic);
            prefixes.extend(flipped.map(|(prefix, _)| prefix));
        } else {
            self.resolve(&new_groups, &mut prefixes, &mut report);
        }
        let mut selection = Selection { unused: new_groups, ..Selection::default() };
        for &prefix in &prefixes {
            self.select(prefix, &mut selection, &mut report);
            self.watches.suspect(prefix);
        }
        self.report_reach(&mut report);
        if resolve_all || !prefixes.is_empty() {
            self.update_standbys(&mut report);
        }
        for id in selection.deserted {
            report(Change::Group { id, forwarding: None });
        }
        for id in selection.unused {
            if let Some(next_hops) = self.groups.remove_if_unused(id) {
                self.resolver.untrack(&next_hops);
            }
        }
    }

    fn apply_config(&mut self, config: RibConfig, report: &mut impl FnMut(Change<'_>)) {
        let old = std::mem::replace(&mut self.config, config);
        for (instance, exports) in &self.config.instances {
            let (was, is) =
                (old.instances.get(instance).and_then(Option::as_ref), exports.as_ref());
            if was == is {
                continue;
            }
            for (prefix, route) in self.active_routes(None) {
                let [was, is] =
                    [was, is].map(|exports| self.export(instance, exports?, prefix, route));
                if was != is {
                    report(Change::RibOut { instance, prefix, export: is });
                }
            }
        }
    }

    /// Brings groups up to date. While a group stays usable, none of its routes is touched.
    fn resolve(
        &mut self,
        ids: &[GroupId],
        reselect: &mut Vec<IpNet>,
        report: &mut impl FnMut(Change<'_>),
    ) {
        for &id in ids {
            let mut resolver = std::mem::take(&mut self.resolver);
            let forwarding = resolver.resolve(&self.groups[id].next_hops, self.inputs());
            self.resolver = resolver;
            let group = &mut self.groups[id];
            if forwarding.is_some() != group.forwarding.is_some() {
                reselect.extend(group.prefixes.iter());
            } else if forwarding != group.forwarding
                && group.active > 0
                && let Some(forwarding) = &forwarding
            {
                report(Change::Rerouted { id, forwarding });
            }
            let gateway =
                forwarding.as_ref().map_or(group.gateway, |forwarding| match forwarding.hops() {
                    [only] => only.gateway,
                    _ => None,
                });
            group.forwarding = forwarding;
            if std::mem::replace(&mut group.gateway, gateway) != gateway {
                self.report_gateway(id, report);
            }
        }
    }

    fn report_gateway(&self, id: GroupId, report: &mut impl FnMut(Change<'_>)) {
        for (instance, exports) in &self.config.instances {
            if exports.as_ref().is_some_and(|exports| {
                exports.gateways && (exports.default_route || !exports.redistribute.is_empty())
            }) {
                for prefix in self.prefixes_using(id) {
                    if let export @ Some(Export::Redistributed { .. }) =
                        self.rib_out(instance, prefix)
                    {
                        report(Change::RibOut { instance, prefix, export });
                    }
                }
            }
        }
    }

    pub(super) fn is_usable(&self, prefix: IpNet, path: &Path) -> bool {
        path.competes()
            && self.groups[path.group].forwarding.is_some()
            && !self.resolver.cyclic.contains(&(prefix, path.group))
    }

    fn select(
        &mut self,
        prefix: IpNet,
        selection: &mut Selection,
        report: &mut impl FnMut(Change<'_>),
    ) {
        let Selection { paths, deserted, unused } = selection;
        paths.clear();
        paths.extend(self.table.paths(prefix));
        let old = paths.iter().position(|path| path.is(Path::ACTIVE));
        let new = paths.iter().position(|path| self.is_usable(prefix, path));
        let old_pair = old.zip(paths.iter().position(|path| path.is(Path::RUNNER_UP)));
        let new_pair = new.and_then(|first| {
            let is_other = |&place: &usize| {
                paths[place].competes() && paths[place].group != paths[first].group
            };
            Some((first, (first..paths.len()).find(is_other)?))
        });
        if (old, old_pair) == (new, new_pair) && !paths.iter().any(|path| path.is(Path::WITHDRAWN))
        {
            return;
        }
        self.change_runner_up(paths, old_pair, new_pair);
        if old != new {
            if let Some(winner) = new.map(|place| &mut paths[place]) {
                winner.set(Path::ACTIVE, true);
                let group = &mut self.groups[winner.group];
                group.active += 1;
                if group.active == LARGE_GROUP {
                    self.standbys.entry(winner.group).or_default();
                }
                if group.active == 1 && !deserted.remove(&winner.group) {
                    report(Change::Group {
                        id: winner.group,
                        forwarding: group.forwarding.as_ref(),
                    });
                }
            }
            if let Some(loser) = old.map(|place| &mut paths[place]) {
                loser.set(Path::ACTIVE, false);
                let group = &mut self.groups[loser.group];
                group.active -= 1;
                deserted.extend((group.active == 0).then_some(loser.group));
            }
            let [old, new] = [old, new].map(|place| Some(self.active_route(&paths[place?])));
            self.report_route(prefix, old, new, report);
        }
        while let Some(place) = paths.iter().position(|path| path.is(Path::WITHDRAWN)) {
            let gone = paths.remove(place);
            self.sources[usize::from(gone.source)].1 -= 1;
            if !paths.iter().any(|path| path.group == gone.group) {
                let prefixes = &mut self.groups[gone.group].prefixes;
                prefixes.remove(&prefix);
                unused.extend(prefixes.is_empty().then_some(gone.group));
            }
        }
        self.table.store(prefix, paths);
    }

    /// P2: RIBouts are filled from the active route and from nothing else.
    fn report_route(
        &self,
        prefix: IpNet,
        old: Option<ActiveRoute<'_>>,
        new: Option<ActiveRoute<'_>>,
        report: &mut impl FnMut(Change<'_>),
    ) {
        report(Change::Route { prefix, old, new });
        for (instance, exports) in &self.config.instances {
            let Some(exports) = exports else { continue };
            let [was, is] = [old, new].map(|route| self.export(instance, exports, prefix, route?));
            if was != is {
                report(Change::RibOut { instance, prefix, export: is });
            }
        }
    }
}
