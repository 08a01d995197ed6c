//! Each process gives up what its job does not need, before it reads a packet.

use std::path::Path;

use caps::Capability::{
    CAP_BPF, CAP_DAC_OVERRIDE, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_BIND_SERVICE, CAP_NET_RAW,
    CAP_PERFMON, CAP_SYS_ADMIN,
};
use caps::{CapSet, Capability, CapsHashSet};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::prctl;
use nix::unistd::{AccessFlags, faccessat};
use routerd_config::ProtocolConfig;

use crate::ipc::Settings;

fn needed(settings: &Settings) -> &'static [Capability] {
    match settings {
        Settings::Rib(_) => &[CAP_NET_ADMIN],
        Settings::Fastpath(_) => &[CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON, CAP_IPC_LOCK],
        Settings::Instance(config) => match **config {
            ProtocolConfig::Static(_) => &[],
            ProtocolConfig::Rip(_)
            | ProtocolConfig::Bgp(_)
            | ProtocolConfig::Openflow(_)
            | ProtocolConfig::Sfp(_) => &[CAP_NET_BIND_SERVICE],
            ProtocolConfig::Ospf(_) | ProtocolConfig::Eigrp(_) => &[CAP_NET_RAW],
        },
        Settings::Unchanged => &[],
    }
}

/// Capabilities belong to a thread, so the process must have only one so far.
pub fn keep_only_needed(settings: &Settings, socket: &Path) -> anyhow::Result<()> {
    let held = caps::read(None, CapSet::Permitted)?;
    let mut kept: CapsHashSet =
        needed(settings).iter().copied().filter(|it| held.contains(it)).collect();
    // A container may be given only the older capability, which includes these two.
    if [CAP_BPF, CAP_PERFMON].iter().any(|it| needed(settings).contains(it) && !held.contains(it)) {
        kept.extend(held.get(&CAP_SYS_ADMIN));
    }
    caps::set(None, CapSet::Effective, &kept)?;
    // Root may have been told to put its sockets in somebody else's folder.
    let folder = socket.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if faccessat(AT_FDCWD, folder, AccessFlags::W_OK | AccessFlags::X_OK, AtFlags::AT_EACCESS)
        .is_err()
    {
        kept.extend(held.get(&CAP_DAC_OVERRIDE));
    }
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)?;
    // Or root would get them all back by running any program.
    Ok(prctl::set_no_new_privs()?)
}
