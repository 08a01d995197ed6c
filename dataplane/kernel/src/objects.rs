//! The kernel's next-hop objects that we own.

use std::{fs, io};

use routerd_config::Family;
use routerd_netlink::{Batch, Socket};
use routerd_ribmgr::{Forwarding, Hop, Interfaces};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::wire::{self, Object, Sharing};

/// Far above the ids that people and other daemons count up from.
const FIRST_ID: u32 = 0x7000_0000;
const ID_ATTEMPTS: usize = 1000;
const COMPAT_MODE: &str = "/proc/sys/net/ipv4/nexthop_compat_mode";

pub type Dump = FxHashMap<u32, Object>;

/// Our objects in the kernel; `None` if the kernel is too old to have any.
pub fn dump(socket: &mut Socket) -> io::Result<Option<Dump>> {
    let gather = |all: &mut Dump, message: routerd_netlink::Message<'_>| {
        all.extend(Object::parse_ours(message.payload));
    };
    match socket.dump_raw(&mut wire::object_query(), gather) {
        Err(error)
            if matches!(error.kind(), io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput) =>
        {
            Ok(None)
        }
        result => result.map(Some),
    }
}

/// Whether the kernel has resilient groups, as it does from 5.13 on.
pub fn can_stand_by(socket: &mut Socket) -> bool {
    socket.dump_raw(&mut wire::bucket_query(), |(), _| {}).is_ok()
}

/// What an object should do.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub forwarding: &'a Forwarding,
    /// Only beside a single hop.
    pub standby: Option<Hop>,
}

impl Wanted<'_> {
    fn members(&self, sharing: Sharing) -> Vec<Hop> {
        let standby = self.standby.filter(|_| sharing == Sharing::First);
        self.forwarding.hops().iter().copied().chain(standby).collect()
    }
}

/// An object that routes point at: a single hop, or a group with members of its own.
pub struct Shared {
    pub id: u32,
    /// `None` for a single hop. The kernel cannot turn one kind into another.
    sharing: Option<Sharing>,
    members: Vec<(Hop, u32)>,
}

impl Shared {
    /// What the object `id` is in a dump, and how it forwards.
    pub fn find(dump: &Dump, id: u32) -> Option<(Self, Option<Family>, Forwarding)> {
        let single = |id: &u32| match dump.get(id)? {
            Object::Single(family, hop) => Some((*family, *hop, *id)),
            Object::Group(..) => None,
        };
        let &Object::Group(sharing, ref ids) = dump.get(&id)? else {
            let (family, hop, _) = single(&id)?;
            let shared = Self { id, sharing: None, members: Vec::new() };
            return Some((shared, Some(family), Forwarding::Hops([hop].into())));
        };
        let mut members: Vec<_> = ids.iter().filter_map(single).collect();
        let in_use = match sharing {
            Sharing::Equal => members.len(),
            Sharing::First => members.len().min(1),
        };
        members[..in_use].sort_unstable();
        let forwarding = if members.len() == ids.len() && !ids.is_empty() {
            Forwarding::Hops(members[..in_use].iter().map(|&(_, hop, _)| hop).collect())
        } else {
            Forwarding::Kernel
        };
        let family = members.first().map(|&(family, ..)| family);
        let members = members.into_iter().map(|(_, hop, id)| (hop, id)).collect();
        Some((Self { id, sharing: Some(sharing), members }, family, forwarding))
    }

    /// The objects in a dump that are not merely members of a group.
    pub fn ids_in(dump: &Dump) -> impl Iterator<Item = u32> {
        let groups = dump.values().filter_map(|object| match object {
            Object::Group(_, members) => Some(members),
            Object::Single(..) => None,
        });
        let members: FxHashSet<u32> = groups.flatten().copied().collect();
        dump.keys().copied().filter(move |id| !members.contains(id))
    }

    /// Its own id first: deleting a group before its members is the cheap order.
    pub fn ids(&self) -> impl Iterator<Item = u32> {
        std::iter::once(self.id).chain(self.members.iter().map(|&(_, id)| id))
    }

    pub fn standby(&self) -> Option<Hop> {
        self.members.get(1).filter(|_| self.sharing == Some(Sharing::First)).map(|&(hop, _)| hop)
    }

    /// An ECMP set that is down to one hop does without a standby, since it is likely to grow again.
    pub fn can_become(&self, wanted: Wanted<'_>) -> bool {
        let hops = wanted.forwarding.hops().len();
        match self.sharing {
            None => hops == 1 && wanted.standby.is_none(),
            Some(Sharing::First) => hops == 1,
            Some(Sharing::Equal) => hops > 0,
        }
    }
}

/// The means to write to the kernel.
pub struct Link<'a> {
    pub socket: &'a mut Socket,
    pub interfaces: &'a Interfaces,
    /// Whether the kernel has so many of our routes that a walk over them is slow.
    pub is_crowded: bool,
}

#[derive(Default)]
pub struct Objects {
    last_id: u32,
    /// Ids to delete at the next [`Self::sweep`].
    pub garbage: Vec<u32>,
    /// The interfaces on which a hop has been written since the last [`Self::put_first`].
    written_on: FxHashSet<u32>,
}

impl Objects {
    /// Keeps new ids clear of those in a dump.
    pub fn avoid(&mut self, dump: &Dump) {
        self.last_id = dump.keys().copied().fold(self.last_id, u32::max);
    }

    pub fn create(
        &mut self,
        link: &mut Link<'_>,
        family: Family,
        wanted: Wanted<'_>,
    ) -> io::Result<Shared> {
        let sharing = match (wanted.forwarding.hops(), wanted.standby) {
            ([hop], None) => {
                let id = self.add(link, &Object::Single(family, *hop))?;
                return Ok(Shared { id, sharing: None, members: Vec::new() });
            }
            (_, None) => Sharing::Equal,
            (_, Some(_)) => Sharing::First,
        };
        let (id, members) = self.with_members(link, family, sharing, wanted, &[], Self::add)?;
        Ok(Shared { id, sharing: Some(sharing), members })
    }

    /// Changes the hops of all the routes that use an object, in one step.
    pub fn replace(
        &mut self,
        link: &mut Link<'_>,
        shared: &mut Shared,
        family: Family,
        wanted: Wanted<'_>,
    ) -> io::Result<()> {
        let Shared { id, sharing, members: old } = shared;
        let Some(sharing) = *sharing else {
            let hop = wanted.forwarding.hops()[0];
            self.written_on.insert(hop.ifindex);
            return overwrite(link, *id, &Object::Single(family, hop));
        };
        let replace =
            |_: &mut Self, link: &mut Link<'_>, group: &Object| overwrite(link, *id, group);
        let ((), new) = self.with_members(link, family, sharing, wanted, old, replace)?;
        self.garbage.extend(old.iter().filter(|member| !new.contains(member)).map(|&(_, id)| id));
        *old = new;
        Ok(())
    }

    /// Makes the members that `existing` lacks, then their group. A failure leaves nothing behind.
    fn with_members<T>(
        &mut self,
        link: &mut Link<'_>,
        family: Family,
        sharing: Sharing,
        wanted: Wanted<'_>,
        existing: &[(Hop, u32)],
        write_group: impl FnOnce(&mut Self, &mut Link<'_>, &Object) -> io::Result<T>,
    ) -> io::Result<(T, Vec<(Hop, u32)>)> {
        let mut members = Vec::new();
        let made = wanted.members(sharing).into_iter().try_for_each(|hop| {
            members.push(match existing.iter().find(|(known, _)| *known == hop) {
                Some(member) => *member,
                None => (hop, self.add(link, &Object::Single(family, hop))?),
            });
            Ok(())
        });
        let group = Object::Group(sharing, members.iter().map(|&(_, id)| id).collect());
        let written = made.and_then(|()| write_group(self, link, &group));
        if written.is_err() {
            self.garbage
                .extend(members.iter().filter(|m| !existing.contains(m)).map(|&(_, id)| id));
        }
        Ok((written?, members))
    }

    fn add(&mut self, link: &mut Link<'_>, object: &Object) -> io::Result<u32> {
        if let Object::Single(_, hop) = object {
            self.written_on.insert(hop.ifindex);
        }
        for _ in 0..ID_ATTEMPTS {
            self.last_id = self.last_id.wrapping_add(1).max(FIRST_ID);
            match write(link, self.last_id, object, wire::CREATE) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                result => return result.map(|()| self.last_id),
            }
        }
        Err(io::Error::other("no next-hop id is free"))
    }

    /// When a link fails, the kernel removes its hops from the last written to the first, and walks
    /// the whole table for each that routes point at. Those with a standby must not wait for that.
    pub fn put_first<'a>(
        &mut self,
        link: &mut Link<'_>,
        all: impl Iterator<Item = (Family, &'a Shared)>,
    ) {
        if self.written_on.is_empty() {
            return;
        }
        for (family, shared) in all.filter(|(_, shared)| shared.standby().is_some()) {
            let (hop, id) = shared.members[0];
            if self.written_on.contains(&hop.ifindex) {
                // A refusal means that the link has failed already.
                _ = overwrite(link, id, &Object::Single(family, hop));
            }
        }
        self.written_on.clear();
    }

    pub fn sweep(&mut self, socket: &mut Socket) -> io::Result<()> {
        let mut batch = Batch::default();
        self.garbage.drain(..).for_each(|id| wire::delete_object(&mut batch, id));
        // A refusal means that the object went with its link.
        socket.execute(&mut batch).map(drop)
    }
}

/// In its compatibility mode, the kernel would follow this with a walk over the whole table that
/// announces each route again, and take no other request meanwhile.
fn overwrite(link: &mut Link<'_>, id: u32, object: &Object) -> io::Result<()> {
    let is_suspended = link.is_crowded
        && fs::read(COMPAT_MODE).is_ok_and(|value| value.starts_with(b"1"))
        && fs::write(COMPAT_MODE, "0").is_ok();
    let written = write(link, id, object, wire::REPLACE);
    if is_suspended && let Err(error) = fs::write(COMPAT_MODE, "1") {
        tracing::warn!("cannot set {COMPAT_MODE} back to 1: {error}");
    }
    written
}

fn write(link: &mut Link<'_>, id: u32, object: &Object, flags: u16) -> io::Result<()> {
    let mut batch = Batch::default();
    object.write(&mut batch, id, flags, link.interfaces);
    Ok(link.socket.execute(&mut batch)?.pop().map_or(Ok(()), |(_, refusal)| Err(refusal))?)
}
