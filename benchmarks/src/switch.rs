//! Open vSwitch's userspace datapath in a node, as the bridge `br`.

use anyhow::Result;
use routerd_lab::Node;

/// Goes before each of its commands.
pub const OVS: &str = "export OVS_RUNDIR=/run OVS_LOGDIR=/run OVS_DBDIR=/run;";

/// The interfaces become ports 1, 2 and so on, of a `kind` such as `system` or `afxdp`.
pub fn start(node: &Node, kind: &str, interfaces: &[&str]) -> Result<()> {
    node.run(&format!(
        "{OVS} ovsdb-tool create && ovsdb-server --remote=punix:/run/db.sock --detach --pidfile >/dev/null 2>&1 &&
         ovs-vswitchd --disable-system --detach --pidfile >/dev/null 2>&1 &&
         ovs-vsctl --timeout 60 add-br br -- set bridge br datapath_type=netdev fail_mode=secure"
    ))?;
    for (number, name) in (1..).zip(interfaces) {
        node.run(&format!(
            "{OVS} ovs-vsctl --timeout 60 add-port br {name} -- set interface {name} type={kind} ofport_request={number} &&
             error=$(ovs-vsctl get interface {name} error) && echo \"$error\" && [ \"$error\" = [] ]"
        ))?;
    }
    Ok(())
}
