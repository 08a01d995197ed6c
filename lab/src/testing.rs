//! For tests that need more than a compiler.
//!
//! Where something is missing, a test says that it was skipped and returns. With `CI=true` it
//! fails instead, so that a broken build machine cannot pass for a green one.
//!
//! ```no_run
//! use routerd_lab::testing;
//!
//! if !testing::can_run_labs(&["bird", "ping"]) {
//!     return;
//! }
//! ```

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::process::find_program;
use crate::{Lab, Node};

/// Whether this is root, with the programs that every lab needs and also `programs`.
/// `vtysh` stands for FRR.
#[must_use]
pub fn can_run_labs(programs: &[&str]) -> bool {
    has_root() && ["ip", "ethtool"].iter().chain(programs).all(|program| has_program(program))
}

#[must_use]
pub fn has_root() -> bool {
    nix::unistd::geteuid().is_root() || skip("root", in_ci())
}

#[must_use]
pub fn has_program(name: &str) -> bool {
    find_program(name).is_some() || skip(&format!("the program `{name}`"), in_ci())
}

/// The path of `../shared/data/RELATIVE` beside the checkout, if it exists. A checkout without
/// `../shared` skips the test even in CI.
#[must_use]
pub fn shared_data(relative: &str) -> Option<PathBuf> {
    let shared = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared");
    let path = shared.join("data").join(relative);
    let needed = format!("../shared/data/{relative}");
    (path.exists() || skip(&needed, in_ci() && shared.exists())).then_some(path)
}

/// Starts a lab from the text of its topology and the `(relative path, text)` of the files that
/// it binds.
pub fn start_lab(routerd: impl AsRef<Path>, topology: &str, files: &[(&str, &str)]) -> Result<Lab> {
    let folder = tempfile::tempdir()?;
    for (name, text) in [("test.clab.yml", topology)].iter().chain(files) {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap_or(folder.path()))?;
        fs::write(path, text)?;
    }
    Lab::start(folder.path().join("test.clab.yml"), routerd)
}

/// Goes before each command of Open vSwitch in a node.
pub const OVS: &str = "export OVS_RUNDIR=/run OVS_LOGDIR=/run OVS_DBDIR=/run;";

/// Starts Open vSwitch's userspace datapath as the bridge `br`, which takes OpenFlow on 127.0.0.1:6653.
/// The interfaces become ports 1, 2 and so on, of a `kind` such as `system` or `afxdp`.
pub fn start_open_vswitch(node: &Node, kind: &str, interfaces: &[&str]) -> Result<()> {
    node.run(&format!(
        "{OVS} ovsdb-tool create && ovsdb-server --remote=punix:/run/db.sock --detach --pidfile >/dev/null 2>&1 &&
         ovs-vswitchd --disable-system --detach --pidfile >/dev/null 2>&1 &&
         ovs-vsctl --timeout 60 add-br br -- set bridge br datapath_type=netdev fail_mode=secure &&
         ovs-vsctl set-controller br ptcp:6653:127.0.0.1 -- set controller br connection-mode=out-of-band"
    ))?;
    for (number, name) in (1..).zip(interfaces) {
        node.run(&format!(
            "{OVS} ovs-vsctl --timeout 60 add-port br {name} -- set interface {name} type={kind} ofport_request={number} &&
             error=$(ovs-vsctl get interface {name} error) && echo \"$error\" && [ \"$error\" = [] ]"
        ))?;
    }
    Ok(())
}

fn in_ci() -> bool {
    std::env::var_os("CI").is_some_and(|value| value == "true")
}

/// Always false, to end a chain of conditions.
fn skip(needed: &str, required: bool) -> bool {
    assert!(!required, "this test needs {needed}, and CI=true forbids skipping it");
    let thread = std::thread::current();
    // Unlike `eprintln!`, this is shown for a test that passes.
    _ = writeln!(
        std::io::stderr(),
        "skipped {}: needs {needed}",
        thread.name().unwrap_or("a test")
    );
    false
}
