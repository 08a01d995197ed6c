//! The Linux back end. It follows interfaces and other programs' routes, and keeps our routes in
//! the main table equal to the RIB's active ones.
//!
//! Nothing is queued but prefixes: each write takes its content from the RIB at that moment, and
//! counts only once the kernel has acknowledged it.

mod foreign;
mod links;
mod objects;
mod targets;
mod wire;
mod writer;

use std::os::fd::{AsFd, BorrowedFd};
use std::{fs, io};

use ipnet::IpNet;
use netlink_packet_core::NLM_F_REPLACE;
use routerd_config::{Family, RibConfig, Source};
pub use routerd_netlink::numbers::PROTOCOL;
use routerd_netlink::{Drained, Message, Monitor, Socket};
use routerd_ribmgr::{Change, Interfaces, Rib};
use serde::Serialize;
use tracing::warn;

use crate::foreign::Foreign;
use crate::links::Managed;
use crate::wire::Route;
use crate::writer::Writer;

/// The kernel metric of our routes. Not zero, so that an operator's own route wins; and not that
/// of another daemon, so that neither replaces the other's.
pub const METRIC: u32 = 19;

const GROUPS: [u32; 6] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_NEXTHOP,
];

/// How far an active route of ours has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Installation<'a> {
    Installed,
    Pending,
    Refused(&'a str),
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Statistics {
    pub next_hop_objects: bool,
    pub installed: usize,
    pub pending: usize,
    pub refused: usize,
    /// Routes added, replaced or deleted.
    pub writes: u64,
    /// Attempts that the kernel refused, repeated ones too.
    pub failures: u64,
    /// Times that notifications were lost, and the kernel had to be read afresh.
    pub overflows: u64,
}

/// What must be read again.
#[derive(Default)]
struct Doubts {
    interfaces: bool,
    /// The kernel may have dropped routes and objects without a word.
    silent_losses: bool,
    foreign: bool,
    everything: bool,
}

pub struct Kernel {
    socket: Socket,
    monitor: Monitor,
    interfaces: Interfaces,
    managed: Managed,
    foreign: Foreign,
    writer: Writer,
    doubts: Doubts,
    wants_objects: bool,
    /// Whether routes of an earlier run are left alone until their sources have had their say.
    keeps_leftovers: bool,
    skips_dead_links: bool,
    overflows: u64,
}

impl Kernel {
    /// Reads the kernel's state. After a restart, links that the operator has shut stay shut.
    pub fn open(config: &RibConfig, restarted: bool) -> io::Result<Self> {
        let mut socket = Socket::open()?;
        // A kernel without next-hop objects has no group for them either.
        let monitor = Monitor::open(&GROUPS).or_else(|_| Monitor::open(&GROUPS[..5]))?;
        monitor.ignore(&socket)?;
        let mut kernel = Self {
            interfaces: links::read(&mut socket)?,
            socket,
            monitor,
            managed: Managed::default(),
            foreign: Foreign::default(),
            writer: Writer::default(),
            doubts: Doubts { everything: true, ..Doubts::default() },
            wants_objects: config.next_hop_objects,
            keeps_leftovers: true,
            skips_dead_links: false,
            overflows: 0,
        };
        kernel.configure(config);
        if restarted {
            kernel.managed.assume_seen(&kernel.interfaces);
        }
        Ok(kernel)
    }

    /// Takes effect at the next [`Self::refresh`].
    pub fn configure(&mut self, config: &RibConfig) {
        self.managed.configure(&mut self.socket, &config.addresses, &self.interfaces);
        self.foreign.set_distance(config.kernel_distance);
        self.doubts.interfaces = true;
        self.doubts.silent_losses = true;
        self.doubts.everything |= self.wants_objects != config.next_hop_objects;
        self.wants_objects = config.next_hop_objects;
    }

    /// Tells the RIB what has changed in the kernel. Returns whether more news is waiting.
    pub fn refresh(&mut self, rib: &mut Rib) -> io::Result<bool> {
        let (doubts, writer, foreign) = (&mut self.doubts, &mut self.writer, &mut self.foreign);
        let drained = self.monitor.drain(|message| notice(message, doubts, writer, foreign))?;
        let mut doubts = std::mem::take(&mut self.doubts);
        if drained == Drained::Overflowed {
            self.overflows += 1;
            warn!("the kernel dropped notifications; reading its tables again");
            doubts.everything = true;
        }
        if doubts.silent_losses || doubts.everything {
            links::settle(&mut self.socket)?;
        }
        if doubts.interfaces || doubts.everything {
            self.read_interfaces(rib)?;
        }
        if doubts.everything || doubts.silent_losses && self.writer.targets.has_plain_hops() {
            self.read_routes(rib)?;
        } else if doubts.silent_losses {
            self.writer.verify_objects(&mut self.socket)?;
            self.read_foreign()?;
        } else if doubts.foreign {
            self.read_foreign()?;
        }
        let offers = self.foreign.take_offers();
        if !offers.is_empty() {
            rib.offer(&Source::kernel(), &offers);
        }
        Ok(drained == Drained::More)
    }

    fn read_interfaces(&mut self, rib: &mut Rib) -> io::Result<()> {
        self.interfaces = links::read(&mut self.socket)?;
        if self.managed.enforce(&mut self.socket, &self.interfaces) {
            self.interfaces = links::read(&mut self.socket)?;
        }
        if *rib.interfaces() != self.interfaces {
            rib.set_interfaces(self.interfaces.clone());
            self.writer.queue_refused();
        }
        Ok(())
    }

    fn read_routes(&mut self, rib: &Rib) -> io::Result<()> {
        self.foreign.replace(self.writer.read_kernel(&mut self.socket, self.wants_objects)?);
        let ours = rib.active_routes(None).filter(|(_, route)| !route.is_foreign());
        self.writer.queue.extend(ours.map(|(prefix, _)| prefix));
        if !self.keeps_leftovers {
            self.writer.queue_unclaimed(rib);
        }
        Ok(())
    }

    /// Asks by protocol, which spares the kernel from listing our own table.
    fn read_foreign(&mut self) -> io::Result<()> {
        let mut routes = Vec::new();
        for &(family, protocol) in &self.foreign.kinds {
            let of_kind = dump_routes(&mut self.socket, family, protocol, drop)?;
            routes.extend(of_kind.into_iter().filter(|route| route.protocol == protocol));
        }
        self.foreign.replace(routes);
        Ok(())
    }

    /// Notes a change for a later [`Self::flush`].
    pub fn follow(&mut self, change: &Change<'_>) {
        match *change {
            Change::Group { id, .. } | Change::Rerouted { id, .. } | Change::Standby { id } => {
                self.writer.changed_groups.insert(id);
            }
            Change::Route { prefix, old, new } => {
                let [old, new] = [old, new].map(|route| route.map(|r| (r.group, r.is_foreign())));
                if old != new {
                    self.writer.queue.push(prefix);
                }
            }
            Change::RibOut { .. } | Change::Reach { .. } => {}
        }
    }

    /// Writes the changed groups and some of the queued routes, as the RIB last committed them.
    pub fn flush(&mut self, rib: &Rib) -> io::Result<()> {
        self.writer.flush(&mut self.socket, &self.interfaces, rib, &self.foreign)?;
        if !self.skips_dead_links && self.statistics().installed > 0 {
            self.skips_dead_links = true;
            skip_dead_links();
        }
        Ok(())
    }

    pub fn retry_refused(&mut self) {
        self.writer.queue_refused();
    }

    /// Lets go of the routes of an earlier run that no source has claimed.
    pub fn release_leftovers(&mut self, rib: &Rib) {
        if std::mem::take(&mut self.keeps_leftovers) {
            self.writer.queue_unclaimed(rib);
        }
    }

    /// Deletes every route and next-hop object of ours.
    pub fn withdraw_all(mut self) -> io::Result<()> {
        self.writer.withdraw_all(&mut self.socket)
    }

    pub fn installation(&self, prefix: IpNet) -> Installation<'_> {
        self.writer.installation(prefix)
    }

    pub fn statistics(&self) -> Statistics {
        self.writer.statistics(self.overflows)
    }
}

/// Readable when [`Kernel::refresh`] has news.
impl AsFd for Kernel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.monitor.as_fd()
    }
}

fn notice(message: Message<'_>, doubts: &mut Doubts, writer: &mut Writer, foreign: &mut Foreign) {
    match message.kind {
        libc::RTM_NEWLINK | libc::RTM_NEWADDR => {
            doubts.interfaces = true;
            doubts.silent_losses |=
                message.kind == libc::RTM_NEWLINK && links::reports_down(message.payload);
        }
        libc::RTM_DELLINK | libc::RTM_DELADDR => {
            (doubts.interfaces, doubts.silent_losses) = (true, true)
        }
        wire::RTM_NEWNEXTHOP | wire::RTM_DELNEXTHOP => doubts.silent_losses = true,
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
            let Some(route) = Route::parse(message.payload) else { return };
            let (added, replaces) =
                (message.kind == libc::RTM_NEWROUTE, message.flags & NLM_F_REPLACE != 0);
            if route.is_ours() || route.metric == METRIC && replaces {
                writer.distrust(route.prefix);
            }
            if !route.is_ours() {
                doubts.foreign |= !foreign.notice(route, added, replaces);
            }
        }
        _ => {}
    }
}

/// Hands our routes to `ours` one by one, and returns the others.
fn dump_routes(
    socket: &mut Socket,
    family: Family,
    protocol: u8,
    mut ours: impl FnMut(Route),
) -> io::Result<Vec<Route>> {
    socket.dump_raw(&mut wire::route_query(family, protocol), |others: &mut Vec<_>, message| {
        // A kernel without IPv6 answers for that family with the routes of every other.
        match Route::parse(message.payload)
            .filter(|route| Family::of(route.prefix.addr()) == family)
        {
            Some(route) if route.is_ours() => ours(route),
            other => others.extend(other),
        }
    })
}

/// By default Linux goes on using a route whose link has no carrier, hiding the one we selected.
fn skip_dead_links() {
    for family in ["ipv4", "ipv6"] {
        let setting = format!("/proc/sys/net/{family}/conf/all/ignore_routes_with_linkdown");
        if fs::read(&setting).is_ok_and(|value| value.starts_with(b"0"))
            && let Err(error) = fs::write(&setting, "1")
        {
            warn!(
                "cannot set {setting} to 1, so a link without carrier may keep its traffic: {error}"
            );
        }
    }
}
