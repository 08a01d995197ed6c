//! The hop that a large group would take if its link failed, so that a data plane can hold it ready.

use super::resolver::{Inputs, Resolver};
use super::table::Path;
use super::{Change, Rib};
use crate::{GroupId, Hop};

/// From this many routes on, writing them again would leave a gap in traffic that users notice.
pub const LARGE_GROUP: usize = 4096;

/// The places, among a prefix's paths, of the active one and of the next with other next hops.
pub(super) type Pair = Option<(usize, usize)>;

impl Rib {
    /// Where all of a group's routes would lead if the link of its only hop failed. Only groups of
    /// [`LARGE_GROUP`] active routes have one.
    pub fn standby(&self, id: GroupId) -> Option<Hop> {
        self.standbys.get(&id).copied().flatten()
    }

    /// Keeps count of the groups that come second to each group.
    pub(super) fn change_runner_up(&mut self, paths: &mut [Path], old: Pair, new: Pair) {
        if let Some((first, second)) = old {
            paths[second].set(Path::RUNNER_UP, false);
            let runners_up = &mut self.groups[paths[first].group].runners_up;
            match runners_up.get_mut(&paths[second].group) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(runners_up.remove(&paths[second].group)),
            }
        }
        if let Some((first, second)) = new {
            paths[second].set(Path::RUNNER_UP, true);
            *self.groups[paths[first].group].runners_up.entry(paths[second].group).or_default() +=
                1;
        }
    }

    pub(super) fn update_standbys(&mut self, report: &mut impl FnMut(Change<'_>)) {
        let mut standbys = std::mem::take(&mut self.standbys);
        standbys.retain(|&id, known| {
            let is_large = self.groups[id].active >= LARGE_GROUP;
            let standby = is_large.then(|| self.find_standby(id)).flatten();
            if std::mem::replace(known, standby) != standby {
                report(Change::Standby { id });
            }
            is_large
        });
        self.standbys = standbys;
    }

    fn find_standby(&self, id: GroupId) -> Option<Hop> {
        let group = &self.groups[id];
        let [hop] = group.forwarding.as_ref()?.hops() else { return None };
        let inputs = Inputs { failed: Some(hop.ifindex), ..self.inputs() };
        let mut resolver = Resolver::default();
        let forwarding = resolver.resolve(&group.next_hops, inputs).or_else(|| {
            let (&next, _) =
                group.runners_up.iter().next().filter(|(_, count)| **count == group.active)?;
            resolver.resolve(&self.groups[next].next_hops, inputs)
        })?;
        forwarding.hops().first().copied()
    }
}
