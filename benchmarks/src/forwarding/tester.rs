//! Keeps frames circling through the router, and counts them.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::EbpfLoader;
use aya::maps::{Array, PerCpuArray};
use aya::programs::{Xdp, XdpMode};
use nix::ifaddrs::getifaddrs;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::socket::{AddressFamily, LinkAddr, SockFlag, SockType, bind, socket};
use nix::unistd::Pid;
use routerd_lab::Node;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/reflect.o"));

/// Fewer than a veth's ring holds, so that none is lost.
const FRAMES: usize = 200;
const WARM_UP: Duration = Duration::from_millis(200);

/// UDP from 192.0.2.2 to the discard port of 198.18.0.1, both the tester's.
const PACKET: [u8; 28] = [
    0x45, 0, 0, 46, 0, 0, 0, 0, 64, 17, 0xf2, 0xa9, 192, 0, 2, 2, 198, 18, 0, 1, // IPv4
    0, 9, 0, 9, 0, 26, 0, 0, // UDP
];

pub struct Run {
    pub frames: u64,
    pub time: Duration,
    /// How many of the circling frames went missing.
    pub lost: u64,
}

/// Frames circle for as long as `meanwhile` takes. The end of this process would end the loop too.
pub fn circulate(
    tester: &Node,
    router_mac: [u8; 6],
    meanwhile: impl FnOnce() -> Result<()> + Send,
) -> Result<Run> {
    tester.enter(|| {
        let send = link_address("send")?;
        let mut object = EbpfLoader::new()
            .override_global("return_ifindex", &(send.ifindex() as u32), true)
            .override_global("router_mac", &router_mac, true)
            .load(OBJECT)?;
        let counter: PerCpuArray<_, u64> =
            object.take_map("frames").context("no map")?.try_into()?;
        let mut caught: Array<_, u64> = object.take_map("caught").context("no map")?.try_into()?;
        let count = || anyhow::Ok(counter.get(&0, 0)?.iter().sum::<u64>());
        let program: &mut Xdp = object.program_mut("reflect").context("no program")?.try_into()?;
        program.load()?;
        program.attach("receive", XdpMode::Driver)?;

        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        bind(socket.as_raw_fd(), &send)?;
        let mut frame =
            [&router_mac[..], &send.addr().unwrap_or_default(), &[8, 0], &PACKET].concat();
        frame.resize(60, 0);
        // The kernel keeps the loop on the core that started it.
        let cores = sched_getaffinity(THIS_THREAD)?;
        pin(THIS_THREAD)?;
        let mut socket = std::fs::File::from(socket);
        (0..FRAMES).try_for_each(|_| socket.write_all(&frame))?;
        // A packet socket would be handed a copy of each frame that it can see.
        drop(socket);
        sched_setaffinity(THIS_THREAD, &cores)?;

        sleep(WARM_UP);
        let (start, before) = (Instant::now(), count()?);
        meanwhile()?;
        let (frames, time) = (count()? - before, start.elapsed());
        ensure!(frames > 0, "no frame came back from the router");
        caught.set(0, 1, 0)?;
        sleep(WARM_UP);
        Ok(Run { frames, time, lost: (FRAMES as u64 + 1).saturating_sub(caught.get(&0, 0)?) })
    })?
}

pub fn mac_of(node: &Node, interface: &str) -> Result<[u8; 6]> {
    node.enter(|| link_address(interface)?.addr().context("no MAC address"))?
}

fn link_address(name: &str) -> Result<LinkAddr> {
    getifaddrs()?
        .filter(|interface| interface.interface_name == name)
        .find_map(|interface| interface.address?.as_link_addr().copied())
        .with_context(|| format!("there is no interface `{name}`"))
}

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Confines a thread to the last of the cores that this process may use.
pub fn pin(thread: Pid) -> Result<()> {
    let allowed = sched_getaffinity(Pid::this())?;
    let last = (0..CpuSet::count()).rfind(|&core| allowed.is_set(core) == Ok(true));
    let mut one = CpuSet::new();
    one.set(last.context("no core")?)?;
    Ok(sched_setaffinity(thread, &one)?)
}
