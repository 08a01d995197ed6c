//! The `rib` process: the RIB manager between the instances, the kernel and the fast path.

mod census;
mod explain;
mod feeds;
mod flaps;
mod forwarding;
mod peers;
mod show;
mod sources;
mod watch;

use std::future::poll_fn;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use routerd_config::{RibConfig, Source};
use routerd_kernel::Kernel;
use routerd_ribmgr::{Interfaces, Rib};
use tokio::time::Instant;
use tracing::info;

pub use self::census::{Census, LATENCY_BOUNDS};
use self::flaps::Flaps;
use self::peers::{PeerNews, Peers};
use self::sources::Sources;
use super::{SupervisorLink, readiness, sleep_until};
use crate::ipc::{Order, Settings, ToRib};
use crate::supervisor::listen_privately;

/// Offers are not read while the kernel is this many routes behind. Sources then coalesce their
/// changes, and an urgent one never waits behind a whole table.
const MAX_BACKLOG: usize = 8192;
const RETRY_DELAY: Duration = Duration::from_secs(2);

struct Manager {
    rib: Rib,
    kernel: Kernel,
    peers: Peers,
    sources: Sources,
    flaps: Flaps,
    census: Census,
    forwarding: forwarding::Watch,
    /// The kernel holds routes of an earlier run. Writing before every instance has spoken would
    /// replace some of them, only to put them back.
    resuming: bool,
    kernel_has_news: bool,
    retry_at: Option<Instant>,
    announced: Interfaces,
}

pub async fn run(
    mut supervisor: SupervisorLink,
    socket: &Path,
    config: RibConfig,
    restarted: bool,
) -> anyhow::Result<()> {
    let listener = listen_privately(socket)?;
    let mut manager = Manager::new(config, restarted).context("cannot read the kernel's tables")?;
    let news = readiness::watch(manager.kernel.as_fd().try_clone_to_owned()?)?;
    loop {
        let deadline = manager.work().context("cannot talk to the kernel")?;
        // Lets the runtime look at every socket, however much there is to write.
        tokio::task::yield_now().await;
        let reading = manager.resuming || manager.kernel.statistics().pending < MAX_BACKLOG;
        tokio::select! {
            biased;
            ready = news.readable(), if !manager.kernel_has_news => {
                ready?.clear_ready();
                manager.kernel_has_news = true;
            }
            order = supervisor.next_order() => match order? {
                Order::Configure { settings, .. } => {
                    if let Settings::Rib(config) = settings {
                        manager.configure(config);
                    }
                    supervisor.acknowledge();
                }
                Order::Ask(query) => supervisor.answer(&manager.answer(query)),
                Order::Stop => return manager.kernel.withdraw_all().context("cannot withdraw routes"),
            },
            accepted = listener.accept() => manager.peers.add(accepted?.0),
            news = poll_fn(|cx| manager.peers.poll(cx, &manager.rib, reading)) => manager.hear(news),
            () = sleep_until(deadline) => {}
        }
    }
}

impl Manager {
    fn new(config: RibConfig, restarted: bool) -> std::io::Result<Self> {
        let mut kernel = Kernel::open(&config, restarted)?;
        let sources = Sources::new(&config);
        let mut rib = Rib::new(config);
        let kernel_has_news = kernel.refresh(&mut rib)?;
        let leftovers = kernel.statistics().installed;
        if leftovers > 0 {
            info!("keeping {leftovers} routes of an earlier run until their sources have spoken");
        }
        Ok(Self {
            announced: rib.interfaces().clone(),
            rib,
            kernel,
            peers: Peers::default(),
            sources,
            flaps: Flaps::default(),
            census: Census::default(),
            forwarding: forwarding::Watch::default(),
            resuming: restarted || leftovers > 0,
            kernel_has_news,
            retry_at: None,
        })
    }

    fn configure(&mut self, config: RibConfig) {
        let removed =
            self.rib.config().instances.keys().filter(|name| !config.instances.contains_key(name));
        for name in removed.cloned().collect::<Vec<Source>>() {
            self.peers.dismiss(&name);
            self.sources.remove(&name, &mut self.rib);
        }
        self.kernel.configure(&config);
        self.rib.configure(config);
        self.kernel_has_news = true;
    }

    fn hear(&mut self, news: PeerNews) {
        match news {
            PeerNews::From(source, ToRib::Offers(batch)) => self.rib.offer(&source, &batch),
            PeerNews::From(source, ToRib::Claims(batch)) => self.rib.claim(&source, batch),
            PeerNews::From(source, ToRib::Watches(addresses)) => {
                self.rib.watch(&source, &addresses)
            }
            PeerNews::From(source, ToRib::Offered) => self.sources.offered(&source),
            PeerNews::From(source, ToRib::Converged) => {
                self.sources.converged(&source, &mut self.rib)
            }
            PeerNews::Lost(source) => self.sources.lost(source, &mut self.rib),
            PeerNews::From(_, ToRib::Hello(_) | ToRib::Barrier) | PeerNews::Nothing => {}
        }
    }

    /// Does a bounded share of what is due, and returns when there is more to do.
    fn work(&mut self) -> std::io::Result<Option<Instant>> {
        let now = Instant::now();
        if self.kernel_has_news {
            self.kernel_has_news = self.kernel.refresh(&mut self.rib)?;
            self.announce_interfaces();
        }
        self.sources.expire(now, &mut self.rib);
        self.rib.commit(|change| {
            self.kernel.follow(&change);
            self.peers.follow(&change);
            self.flaps.follow(now, &change);
            self.census.follow(now, &change);
        });
        if self.sources.all_converged() {
            self.kernel.release_leftovers(&self.rib);
        }
        if self.retry_at.take_if(|due| *due <= now).is_some() {
            self.kernel.retry_refused();
        }
        self.resuming &= !self.sources.all_offered();
        if !self.resuming {
            self.kernel.flush(&self.rib)?;
        }
        let kernel = self.kernel.statistics();
        if kernel.pending == 0 {
            self.census.settled();
        }
        self.peers.feed(&self.rib, self.resuming, self.sources.all_offered(), kernel.pending == 0);
        if kernel.refused > 0 && kernel.pending == 0 {
            // The more there are, the longer a round of retries keeps the kernel busy.
            let pause = RETRY_DELAY + Duration::from_micros(100) * kernel.refused as u32;
            self.retry_at.get_or_insert(now + pause);
        }
        let busy = self.kernel_has_news || kernel.pending > 0 && !self.resuming;
        let chores = [
            self.retry_at,
            self.sources.deadline(),
            self.flaps.sweep(now),
            self.forwarding.check(now, &self.census),
        ];
        Ok(chores.into_iter().flatten().chain(busy.then_some(now)).min())
    }

    fn announce_interfaces(&mut self) {
        if self.announced == *self.rib.interfaces() {
            return;
        }
        for link in
            self.rib.interfaces().iter().filter(|link| link.up != self.announced.is_up(link.index))
        {
            info!("{} is {}", link.name, if link.up { "up" } else { "down" });
        }
        self.announced = self.rib.interfaces().clone();
        self.peers.interfaces_changed();
    }
}
