//! Times the router's OSPF hellos, as the tester hears them.

use std::io::Read;
use std::net::Ipv4Addr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use routerd_lab::Node;
use socket2::{Domain, Socket, Type};

const INTERVAL: Duration = Duration::from_secs(1);
const OSPF: i32 = 89;

/// What `work` returns, and by how much the longest gap between hellos exceeded their interval.
pub fn worst_delay<T>(tester: &Node, work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let mut socket = tester.enter(|| Socket::new(Domain::IPV4, Type::RAW, Some(OSPF.into())))??;
    socket.join_multicast_v4(&Ipv4Addr::new(224, 0, 0, 5), &Ipv4Addr::new(192, 0, 2, 2))?;
    socket.set_read_timeout(Some(10 * INTERVAL))?;
    let mut next_hello =
        move || socket.read(&mut [0; 128]).map(|_| Instant::now()).context("the hellos stopped");
    let (mut last, is_done) = (next_hello()?, AtomicBool::new(false));
    std::thread::scope(|scope| {
        let listener = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !is_done.load(Relaxed) {
                let now = next_hello()?;
                (longest, last) = (longest.max(now - last), now);
            }
            anyhow::Ok(longest.saturating_sub(INTERVAL))
        });
        let outcome = work();
        is_done.store(true, Relaxed);
        Ok((outcome?, listener.join().ok().context("the listener failed")??))
    })
}
