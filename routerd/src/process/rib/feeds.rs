//! What each process has yet to be told. Only prefixes are queued; their content is read from the
//! RIB at the moment of sending, so a slow reader gets the latest state and costs bounded memory.

use std::collections::BTreeMap;
use std::net::IpAddr;

use routerd_config::Source;
use routerd_ribmgr::{Change, FibUpdate, GroupId, PrefixQueue, Reach, Rib, RibOutUpdate};
use rustc_hash::FxHashSet;

use crate::ipc::FromRib;

const BATCH: usize = 4096;

/// Where the first, whole copy of a table has got to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Copying {
    NotBegun,
    Begun,
    Complete,
}

impl Copying {
    /// Moves on if it is at `from`, and tells whether it did.
    fn advance(&mut self, from: Self, to: Self) -> bool {
        let moves = *self == from;
        if moves {
            *self = to;
        }
        moves
    }
}

pub struct InstanceFeed {
    pub name: Source,
    pub interfaces_changed: bool,
    pub awaits_barrier: bool,
    copying: Copying,
    prefixes: PrefixQueue,
    reach: BTreeMap<IpAddr, Reach>,
}

impl InstanceFeed {
    pub fn new(name: Source, rib: &Rib) -> Self {
        let mut prefixes = PrefixQueue::default();
        prefixes.extend(rib.rib_out_prefixes(&name));
        Self {
            name,
            interfaces_changed: true,
            awaits_barrier: false,
            copying: Copying::NotBegun,
            prefixes,
            reach: BTreeMap::new(),
        }
    }

    pub fn follow(&mut self, change: &Change<'_>) {
        match *change {
            Change::RibOut { instance, prefix, .. } if *instance == self.name => {
                self.prefixes.push(prefix)
            }
            Change::Reach { instance, reach } if *instance == self.name => {
                self.reach.insert(reach.address, reach);
            }
            _ => {}
        }
    }

    /// `applied` tells whether the data planes have been given all there is.
    pub fn next(&mut self, rib: &Rib, resuming: bool, applied: bool) -> Option<FromRib> {
        if std::mem::take(&mut self.interfaces_changed) {
            return Some(FromRib::Interfaces(rib.interfaces().clone()));
        }
        if resuming {
            return None;
        }
        if !self.reach.is_empty() {
            let answers = std::iter::from_fn(|| Some(self.reach.pop_first()?.1));
            return Some(FromRib::Reach(answers.take(BATCH).collect()));
        }
        let mut updates = Vec::new();
        if self.copying.advance(Copying::NotBegun, Copying::Begun) {
            updates.push(RibOutUpdate::Begin);
        }
        let prefixes = self.prefixes.take(BATCH).into_iter();
        updates.extend(
            prefixes.map(|prefix| RibOutUpdate::Route(prefix, rib.rib_out(&self.name, prefix))),
        );
        if self.prefixes.is_empty() && self.copying.advance(Copying::Begun, Copying::Complete) {
            updates.push(RibOutUpdate::Complete);
        }
        match updates.is_empty() {
            true => {
                (applied && std::mem::take(&mut self.awaits_barrier)).then_some(FromRib::Applied)
            }
            false => Some(FromRib::RibOut(updates)),
        }
    }
}

pub struct FibFeed {
    copying: Copying,
    groups: FxHashSet<GroupId>,
    /// Groups that the fast path has, and must keep until no queued route can still be using them.
    retired: FxHashSet<GroupId>,
    known: FxHashSet<GroupId>,
    prefixes: PrefixQueue,
}

impl FibFeed {
    pub fn new(rib: &Rib) -> Self {
        let mut prefixes = PrefixQueue::default();
        prefixes.extend(rib.active_routes(None).map(|(prefix, _)| prefix));
        Self {
            copying: Copying::NotBegun,
            groups: rib.groups().collect(),
            retired: FxHashSet::default(),
            known: FxHashSet::default(),
            prefixes,
        }
    }

    pub fn follow(&mut self, change: &Change<'_>) {
        match *change {
            Change::Group { id, forwarding: None } => {
                self.groups.remove(&id);
                self.retired.extend(self.known.get(&id));
            }
            Change::Group { id, .. } | Change::Rerouted { id, .. } => {
                self.retired.remove(&id);
                self.groups.insert(id);
            }
            Change::Route { prefix, old, new } if old.map(|r| r.group) != new.map(|r| r.group) => {
                self.prefixes.push(prefix);
            }
            Change::Route { .. }
            | Change::Standby { .. }
            | Change::RibOut { .. }
            | Change::Reach { .. } => {}
        }
    }

    pub fn is_drained(&self) -> bool {
        self.groups.is_empty() && self.prefixes.is_empty()
    }

    /// `complete` tells whether every source has offered its routes.
    pub fn next(&mut self, rib: &Rib, complete: bool) -> Option<FromRib> {
        let mut updates = Vec::new();
        if self.copying.advance(Copying::NotBegun, Copying::Begun) {
            updates.push(FibUpdate::Reset);
        }
        for id in self.groups.drain() {
            self.known.insert(id);
            updates.push(FibUpdate::Group { id, forwarding: rib.forwarding(id).cloned() });
        }
        for prefix in self.prefixes.take(BATCH) {
            updates.push(FibUpdate::Route {
                prefix,
                group: rib.active(prefix).map(|route| route.group),
            });
        }
        if self.prefixes.is_empty() {
            for id in self.retired.drain() {
                self.known.remove(&id);
                updates.push(FibUpdate::Group { id, forwarding: None });
            }
            if complete && self.copying.advance(Copying::Begun, Copying::Complete) {
                updates.push(FibUpdate::Complete);
            }
        }
        (!updates.is_empty()).then_some(FromRib::Fib(updates))
    }
}
