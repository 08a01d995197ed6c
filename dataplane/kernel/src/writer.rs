//! Makes our routes in the kernel equal the RIB's, writing only what differs.

use std::io;
use std::sync::Arc;

use ipnet::IpNet;
use routerd_config::Family;
use routerd_netlink::{Batch, Socket};
use routerd_ribmgr::{Forwarding, GroupId, Interfaces, LARGE_GROUP, PrefixMap, PrefixQueue, Rib};
use rustc_hash::{FxHashMap, FxHashSet};
use tracing::warn;

use crate::foreign::Foreign;
use crate::objects::{self, Link, Shared, Wanted};
use crate::targets::{Binding, TargetId, Targets};
use crate::wire::{self, Route};
use crate::{Installation, Statistics};

/// Routes in one flush: some milliseconds of the kernel's time.
const FLUSH_LIMIT: usize = 1024;

#[derive(Default)]
pub struct Writer {
    /// Our routes that the kernel has acknowledged.
    installed: PrefixMap<TargetId>,
    pub targets: Targets,
    pub queue: PrefixQueue,
    pub changed_groups: FxHashSet<GroupId>,
    refused: PrefixMap<Arc<str>>,
    batch: Batch,
    writes: u64,
    failures: u64,
}

/// What one flush has asked for, and what has failed so far.
#[derive(Default)]
struct Flush {
    requests: Vec<(IpNet, Option<TargetId>)>,
    unbindable: FxHashMap<Binding, Arc<str>>,
    refused: Vec<(IpNet, Arc<str>)>,
}

impl Writer {
    /// Reads the kernel afresh, and returns the routes that are not ours.
    pub fn read_kernel(
        &mut self,
        socket: &mut Socket,
        wants_objects: bool,
    ) -> io::Result<Vec<Route>> {
        let dump = objects::dump(socket)?;
        self.installed.clear();
        self.targets = Targets::default();
        self.targets.use_objects = wants_objects && dump.is_some();
        self.targets.use_standbys = self.targets.use_objects && objects::can_stand_by(socket);
        let dump = dump.unwrap_or_default();
        self.targets.objects.avoid(&dump);
        let mut by_object = FxHashMap::default();
        for (object, family, forwarding) in
            Shared::ids_in(&dump).filter_map(|id| Shared::find(&dump, id))
        {
            by_object.insert(object.id, self.targets.add_found(Some(object), family, forwarding));
        }
        let mut by_hops: FxHashMap<(Family, Forwarding), TargetId> = FxHashMap::default();
        let mut foreign = Vec::new();
        for family in [Family::Ipv4, Family::Ipv6] {
            foreign.extend(crate::dump_routes(socket, family, 0, |route| {
                let target = match route.object {
                    Some(id) => by_object.get(&id).copied().unwrap_or(TargetId::UNKNOWN),
                    None => *by_hops.entry((family, route.forwarding)).or_insert_with_key(
                        |(_, hops)| self.targets.add_found(None, Some(family), hops.clone()),
                    ),
                };
                self.record(route.prefix, Some(target));
            })?);
        }
        Ok(foreign)
    }

    /// Finds the objects that a lost link or somebody's hand has removed or changed.
    pub fn verify_objects(&mut self, socket: &mut Socket) -> io::Result<()> {
        let dump = objects::dump(socket)?.unwrap_or_default();
        let gone = self.targets.verify(&dump, &mut self.changed_groups);
        if !gone.is_empty() {
            for (prefix, target) in self.installed.iter_mut().filter(|(_, id)| gone.contains(id)) {
                *target = TargetId::UNKNOWN;
                self.queue.push(prefix);
            }
        }
        Ok(())
    }

    /// Somebody else has touched our place for this prefix.
    pub fn distrust(&mut self, prefix: IpNet) {
        self.record(prefix, Some(TargetId::UNKNOWN));
        self.queue.push(prefix);
    }

    /// Queues the routes in the kernel that the RIB does not have. Their targets do not tell: a
    /// route that it does have may have taken over the same one.
    pub fn queue_unclaimed(&mut self, rib: &Rib) {
        let is_unclaimed =
            |&prefix: &IpNet| rib.active(prefix).is_none_or(|route| route.is_foreign());
        self.queue.extend(self.installed.keys().filter(is_unclaimed));
    }

    pub fn queue_refused(&mut self) {
        self.queue.extend(self.refused.keys());
    }

    pub fn flush(
        &mut self,
        socket: &mut Socket,
        interfaces: &Interfaces,
        rib: &Rib,
        foreign: &Foreign,
    ) -> io::Result<()> {
        let link =
            &mut Link { socket, interfaces, is_crowded: self.installed.len() >= LARGE_GROUP };
        self.follow_groups(link, rib);
        let mut flush = Flush::default();
        self.batch.clear();
        for prefix in self.queue.take(FLUSH_LIMIT) {
            if let Err(reason) = self.plan(link, prefix, rib, foreign, &mut flush) {
                flush.refused.push((prefix, reason));
            }
        }
        let mut refusals = link.socket.execute(&mut self.batch)?.into_iter().peekable();
        self.writes += flush.requests.len() as u64;
        for (place, (prefix, target)) in flush.requests.into_iter().enumerate() {
            let already_gone =
                |errno| target.is_none() && matches!(errno, libc::ESRCH | libc::ENOENT);
            match refusals.next_if(|(refused, _)| *refused == place) {
                Some((_, refusal)) if !already_gone(refusal.errno) => {
                    flush.refused.push((prefix, refusal.to_string().into()));
                }
                _ => self.record(prefix, target),
            }
        }
        self.failures += flush.refused.len() as u64;
        self.note_refusals(flush.refused);
        self.targets.tidy(link)
    }

    fn follow_groups(&mut self, link: &mut Link<'_>, rib: &Rib) {
        let mut outdated = FxHashSet::default();
        for group in std::mem::take(&mut self.changed_groups) {
            let wanted = self.targets.wanted(rib, group);
            for family in [Family::Ipv4, Family::Ipv6] {
                outdated.extend(self.targets.follow(link, (group, family), wanted));
            }
        }
        if !outdated.is_empty() {
            let routes = self.installed.iter().filter(|(_, id)| outdated.contains(id));
            self.queue.extend(routes.map(|(prefix, _)| prefix));
        }
    }

    /// Adds the request, if any, that brings one prefix in line.
    fn plan(
        &mut self,
        link: &mut Link<'_>,
        prefix: IpNet,
        rib: &Rib,
        foreign: &Foreign,
        flush: &mut Flush,
    ) -> Result<(), Arc<str>> {
        let current = self.installed.get(&prefix).copied();
        let Some(route) = rib.active(prefix).filter(|route| !route.is_foreign()) else {
            if current.is_some() {
                wire::delete_route(&mut self.batch, prefix);
                flush.requests.push((prefix, None));
            } else {
                self.refused.remove(&prefix);
            }
            return Ok(());
        };
        let binding = (route.group, Family::of(prefix.addr()));
        let id = match (self.targets.bound_to(binding), flush.unbindable.get(&binding)) {
            (Some(id), _) => id,
            (None, Some(reason)) => return Err(reason.clone()),
            (None, None) => {
                let wanted = self.targets.wanted(rib, route.group);
                let wanted =
                    wanted.unwrap_or(Wanted { forwarding: &Forwarding::Drop, standby: None });
                // A target that is taken over forwards alike, but its standby may differ.
                self.changed_groups.insert(route.group);
                self.targets.bind(link, binding, wanted, current).map_err(|error| {
                    flush.unbindable.entry(binding).or_insert(error.to_string().into()).clone()
                })?
            }
        };
        let Some(target) = self.targets.get(id) else { return Ok(()) };
        let spelled_alike = current.and_then(|id| self.targets.get(id)).is_some_and(|current| {
            current.object.is_none()
                && target.object.is_none()
                && current.forwarding == target.forwarding
        });
        if current == Some(id) || spelled_alike {
            self.record(prefix, Some(id));
            return Ok(());
        }
        if foreign.holds_our_place(prefix) {
            return Err("another program's route has the same prefix and metric".into());
        }
        let flags = if current.is_some() { wire::REPLACE } else { wire::CREATE };
        match &target.object {
            Some(object) => wire::object_route(&mut self.batch, flags, prefix, object.id),
            None => {
                let hops = target.forwarding.hops();
                wire::plain_route(&mut self.batch, flags, prefix, hops, link.interfaces);
            }
        }
        flush.requests.push((prefix, Some(id)));
        Ok(())
    }

    fn record(&mut self, prefix: IpNet, target: Option<TargetId>) {
        let old = match target {
            Some(target) => self.installed.insert(prefix, target),
            None => self.installed.remove(&prefix),
        };
        self.targets.moved(old, target);
        if !self.refused.is_empty() {
            self.refused.remove(&prefix);
        }
    }

    /// Logs once a flush, and not again for a refusal that is only repeated.
    fn note_refusals(&mut self, mut refused: Vec<(IpNet, Arc<str>)>) {
        refused.retain(|(prefix, why)| {
            self.refused.insert(*prefix, why.clone()).as_ref() != Some(why)
        });
        if let Some((prefix, why)) = refused.first() {
            warn!(routes = refused.len(), "the kernel refused {prefix}: {why}; it will be retried");
        }
    }

    /// Deletes every route and object of ours.
    pub fn withdraw_all(&mut self, socket: &mut Socket) -> io::Result<()> {
        // Deleting an object takes its routes along in one walk of the whole table, which pays
        // only for the few objects that have a large share of it.
        let large = self.installed.len() / 16;
        self.batch.clear();
        for (prefix, &id) in self.installed.iter() {
            if self
                .targets
                .get(id)
                .is_none_or(|target| target.object.is_none() || target.routes < large)
            {
                wire::delete_route(&mut self.batch, prefix);
            }
        }
        let dump = objects::dump(socket)?.unwrap_or_default();
        for id in Shared::ids_in(&dump).chain(dump.keys().copied()) {
            wire::delete_object(&mut self.batch, id);
        }
        socket.execute(&mut self.batch).map(drop)
    }

    pub fn installation(&self, prefix: IpNet) -> Installation<'_> {
        match self.refused.get(&prefix) {
            Some(reason) => Installation::Refused(reason),
            None if self.queue.contains(prefix) => Installation::Pending,
            None if self.installed.contains_key(&prefix) => Installation::Installed,
            None => Installation::Pending,
        }
    }

    pub fn statistics(&self, overflows: u64) -> Statistics {
        Statistics {
            next_hop_objects: self.targets.use_objects,
            installed: self.installed.len(),
            pending: self.queue.len(),
            refused: self.refused.len(),
            writes: self.writes,
            failures: self.failures,
            overflows,
        }
    }
}
