//! What our routes in the kernel point at, and which of the RIB's groups each stands for.

use std::io;

use routerd_config::Family;
use routerd_ribmgr::{Forwarding, GroupId, Rib};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::objects::{Dump, Link, Objects, Shared, Wanted};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TargetId(u32);

impl TargetId {
    /// The route may or may not be there, and may point anywhere.
    pub const UNKNOWN: Self = Self(0);
}

/// The kernel keeps next hops apart by family, even those without a gateway.
pub type Binding = (GroupId, Family);

pub struct Target {
    /// As the kernel has it.
    pub forwarding: Forwarding,
    /// Absent, each route spells out its hops.
    pub object: Option<Shared>,
    family: Option<Family>,
    pub routes: usize,
    group: Option<GroupId>,
}

#[derive(Default)]
pub struct Targets {
    all: FxHashMap<TargetId, Target>,
    bound: FxHashMap<Binding, TargetId>,
    /// Those found in the kernel, which a group that forwards alike takes over without a write.
    found: FxHashMap<(Family, Forwarding), Vec<TargetId>>,
    maybe_unused: Vec<TargetId>,
    last_id: u32,
    pub objects: Objects,
    pub use_objects: bool,
    pub use_standbys: bool,
}

impl Targets {
    pub fn get(&self, id: TargetId) -> Option<&Target> {
        self.all.get(&id)
    }

    pub fn bound_to(&self, binding: Binding) -> Option<TargetId> {
        self.bound.get(&binding).copied()
    }

    /// `None` for a group that no active route uses.
    pub fn wanted<'a>(&self, rib: &'a Rib, group: GroupId) -> Option<Wanted<'a>> {
        let standby = rib.standby(group).filter(|_| self.use_standbys);
        Some(Wanted { forwarding: rib.forwarding(group)?, standby })
    }

    /// Notes a target that is in the kernel already.
    pub fn add_found(
        &mut self,
        object: Option<Shared>,
        family: Option<Family>,
        forwarding: Forwarding,
    ) -> TargetId {
        let id = self.add(Target {
            forwarding: forwarding.clone(),
            object,
            family,
            routes: 0,
            group: None,
        });
        if let Some(family) = family {
            self.found.entry((family, forwarding)).or_default().push(id);
        }
        self.maybe_unused.push(id);
        id
    }

    fn add(&mut self, target: Target) -> TargetId {
        loop {
            self.last_id = self.last_id.wrapping_add(1).max(1);
            if !self.all.contains_key(&TargetId(self.last_id)) {
                self.all.insert(TargetId(self.last_id), target);
                return TargetId(self.last_id);
            }
        }
    }

    /// Gives a group a target. `current` is the one that the route at hand points at.
    pub fn bind(
        &mut self,
        link: &mut Link<'_>,
        binding @ (group, family): Binding,
        wanted @ Wanted { forwarding, .. }: Wanted<'_>,
        current: Option<TargetId>,
    ) -> io::Result<TargetId> {
        let needs_object = self.use_objects && !forwarding.hops().is_empty();
        let suits = |id: &TargetId| {
            self.all.get(id).is_some_and(|target| {
                target.group.is_none()
                    && target.forwarding == *forwarding
                    && target.object.is_some() == needs_object
                    && target.object.as_ref().is_none_or(|object| object.can_become(wanted))
            })
        };
        let found = self.found.get_mut(&(family, forwarding.clone()));
        let reusable = current.filter(suits).or_else(|| {
            let found = found?;
            std::iter::from_fn(|| found.pop()).find(suits)
        });
        let id = match reusable {
            Some(id) => id,
            None => {
                let object = needs_object.then(|| self.objects.create(link, family, wanted));
                let (forwarding, object) = (forwarding.clone(), object.transpose()?);
                self.add(Target {
                    forwarding,
                    object,
                    family: Some(family),
                    routes: 0,
                    group: None,
                })
            }
        };
        self.all.entry(id).and_modify(|target| target.group = Some(group));
        self.bound.insert(binding, id);
        Ok(id)
    }

    /// Follows a change of a group, in place if it can. If not, the group is left without a
    /// target, and this returns the one whose routes must be written again.
    pub fn follow(
        &mut self,
        link: &mut Link<'_>,
        binding: Binding,
        wanted: Option<Wanted<'_>>,
    ) -> Option<TargetId> {
        let id = self.bound_to(binding)?;
        let target = self.all.get_mut(&id)?;
        if let Some(wanted @ Wanted { forwarding, standby }) = wanted {
            let is_right = target.forwarding == *forwarding
                && target.object.as_ref().is_none_or(|object| object.standby() == standby);
            let object = target.object.as_mut().filter(|object| object.can_become(wanted));
            if is_right
                || object.is_some_and(|o| self.objects.replace(link, o, binding.1, wanted).is_ok())
            {
                target.forwarding = forwarding.clone();
                return None;
            }
        }
        target.group = None;
        self.bound.remove(&binding);
        self.maybe_unused.push(id);
        wanted.map(|_| id)
    }

    /// Counts a route that has moved from one target to another.
    pub fn moved(&mut self, from: Option<TargetId>, to: Option<TargetId>) {
        if let Some(target) = to.and_then(|id| self.all.get_mut(&id)) {
            target.routes += 1;
        }
        if let Some(target) = from.and_then(|id| self.all.get_mut(&id)) {
            target.routes -= 1;
            self.maybe_unused.extend(from.filter(|_| target.routes == 0));
        }
    }

    /// Ends a round of writes, and deletes the objects that nothing needs any more.
    pub fn tidy(&mut self, link: &mut Link<'_>) -> io::Result<()> {
        for id in std::mem::take(&mut self.maybe_unused) {
            if self.get(id).is_some_and(|target| target.routes == 0 && target.group.is_none()) {
                self.discard(id);
            }
        }
        let objects = self.all.values().filter_map(|it| it.family.zip(it.object.as_ref()));
        self.objects.put_first(link, objects);
        self.objects.sweep(link.socket)
    }

    fn discard(&mut self, id: TargetId) {
        let Some(target) = self.all.remove(&id) else { return };
        if let Some(binding) = target.group.zip(target.family) {
            self.bound.remove(&binding);
        }
        self.objects.garbage.extend(target.object.iter().flat_map(Shared::ids));
    }

    /// Compares the objects with a dump. Returns the targets that have gone, and their routes with
    /// them; `altered` gets the groups whose object is no longer as it was written.
    pub fn verify(&mut self, dump: &Dump, altered: &mut FxHashSet<GroupId>) -> FxHashSet<TargetId> {
        let mut gone = FxHashSet::default();
        for (&id, target) in &mut self.all {
            let Some(object) = &mut target.object else { continue };
            match Shared::find(dump, object.id) {
                None => drop(gone.insert(id)),
                Some((actual, _, forwarding)) => {
                    let strays = object.ids().filter(|&id| !actual.ids().any(|kept| kept == id));
                    self.objects.garbage.extend(strays);
                    let differs =
                        forwarding != target.forwarding || actual.standby() != object.standby();
                    altered.extend(target.group.filter(|_| differs));
                    *object = actual;
                    target.forwarding = forwarding;
                }
            }
        }
        gone.iter().for_each(|&id| self.discard(id));
        gone
    }

    /// Whether some route names a link itself, so that only a dump shows if it has survived.
    pub fn has_plain_hops(&self) -> bool {
        self.all
            .values()
            .any(|target| target.object.is_none() && !target.forwarding.hops().is_empty())
    }
}
