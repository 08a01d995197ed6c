//! FRR, started as its own init script does it: the daemons first, then `vtysh --boot`.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::chown;
use std::path::Path;

use anyhow::{Context, Result};
use nix::unistd::User;

use super::{Daemons, START_TIMEOUT, normalize_config, succeeds};
use crate::node::Node;
use crate::{interrupt, process};

const PROGRAM_FOLDERS: [&str; 2] = ["/usr/lib/frr", "/usr/libexec/frr"];
/// These run whatever the `daemons` file says. `mgmtd` exists from FRR 9 on.
const ALWAYS: [&str; 3] = ["zebra", "mgmtd", "staticd"];
/// Each optional daemon, and the words that start its part of `frr.conf`.
const OPTIONAL: [(&str, &str); 17] = [
    ("bfdd", "bfd"),
    ("bgpd", "router bgp"),
    ("ospfd", "router ospf"),
    ("ospf6d", "router ospf6"),
    ("ripd", "router rip"),
    ("ripngd", "router ripng"),
    ("eigrpd", "router eigrp"),
    ("isisd", "router isis"),
    ("babeld", "router babel"),
    ("fabricd", "router openfabric"),
    ("ldpd", "mpls ldp"),
    ("pimd", "ip pim"),
    ("pim6d", "ipv6 pim"),
    ("nhrpd", "ip nhrp"),
    ("pbrd", "pbr-map"),
    ("vrrpd", "vrrp"),
    ("pathd", "segment-routing"),
];

pub(super) fn start(daemons: &Daemons, node: &Node) -> Result<Vec<String>> {
    let programs = PROGRAM_FOLDERS.iter().map(Path::new).find(|dir| dir.join("zebra").exists());
    let programs = programs.context("FRR is not installed (Debian package `frr`)")?;
    let config = normalize_config(node)?;
    let settings = match routerd_config::read_text(&node.path("/etc/frr/daemons")) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        result => Some(result.context("cannot read /etc/frr/daemons")?),
    };
    prepare_files(node)?;

    let mut warnings = Vec::new();
    let always = ALWAYS.into_iter().filter(|name| programs.join(name).exists());
    for name in always.chain(wanted(settings.as_deref(), &config)) {
        let mut command = node.command(programs.join(name));
        command.args(options(settings.as_deref().unwrap_or_default(), name));
        let started =
            daemons.launch(node, name, command.args(["-P", "0", "--log", "stdout"]), || {
                succeeds(node.command("vtysh").args(["-d", name, "-c", "show version"]))
            });
        interrupt::check()?;
        match started {
            // Labs often switch it on without using it, and many kernels have no MPLS.
            Err(_) if name == "ldpd" => warnings.push("ldpd does not start here".to_owned()),
            result => result?,
        }
    }
    let boot = process::capture(node.command("vtysh").arg("--boot"), START_TIMEOUT)?;
    if !boot.status.success() {
        // It applies the lines that it knows, and the file may be for another version.
        warnings.push(format!("FRR refused part of frr.conf:\n{}", boot.stderr.trim_end()));
    }
    Ok(warnings)
}

fn prepare_files(node: &Node) -> Result<()> {
    let user = User::from_name("frr")?.context("FRR's user `frr` does not exist")?;
    if !node.path("/etc/frr/vtysh.conf").exists() {
        node.replace_file("/etc/frr/vtysh.conf", "service integrated-vtysh-config\n")?;
    }
    fs::create_dir_all(node.path("/run/frr"))?;
    for path in ["/run/frr", "/etc/frr", "/etc/frr/frr.conf"] {
        chown(node.path(path), Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
    }
    Ok(())
}

/// The optional daemons that the `daemons` file switches on or, without one, that `config` uses.
fn wanted(settings: Option<&str>, config: &str) -> Vec<&'static str> {
    let configured = |section: &str| {
        let words: Vec<_> = section.split(' ').collect();
        config
            .lines()
            .any(|line| line.split_whitespace().take(words.len()).eq(words.iter().copied()))
    };
    let is_wanted = |&(name, section): &(&str, &str)| match settings {
        Some(settings) => frr_starts(settings, name),
        None => configured(section),
    };
    OPTIONAL.into_iter().filter(is_wanted).map(|(name, _)| name).collect()
}

/// Whether the text of FRR's `daemons` file switches a daemon on.
pub fn frr_starts(settings: &str, daemon: &str) -> bool {
    setting(settings, daemon).is_some_and(|on| !["", "no", "0"].contains(&&*on))
}

/// The daemon's options from the `daemons` file, less the one that would hide its pid from us.
fn options(settings: &str, daemon: &str) -> Vec<String> {
    let options = setting(settings, &format!("{daemon}_options")).unwrap_or_default();
    let words = options.split_whitespace().filter(|word| !matches!(*word, "-d" | "--daemon"));
    words.map(str::to_owned).collect()
}

/// The last value of a variable in the `daemons` file, which is written as a shell script.
fn setting(settings: &str, name: &str) -> Option<String> {
    let value =
        settings.lines().rev().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix('='));
    shlex::split(value?)?.into_iter().next()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_daemons_file_decides_if_there_is_one() {
        let config = "router ripng\n  router   ospf6\n! router bgp 1\n";
        assert_eq!(wanted(None, config), ["ospf6d", "ripngd"]);
        let settings = "bgpd=yes\nbgpd=no\nospfd=\"yes\" # core\n#ripd=yes\nisisd_options=-A\n";
        assert_eq!(wanted(Some(settings), config), ["ospfd"]);
    }

    #[test]
    fn options_keep_a_daemon_in_the_foreground() {
        let settings = "bgpd_options=\"  --daemon -M rpki\"\n";
        assert_eq!(options(settings, "bgpd"), ["-M", "rpki"]);
        assert!(options(settings, "zebra").is_empty());
    }
}
