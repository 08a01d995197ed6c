//! A lab of one Open vSwitch and its tester.

use anyhow::Result;
use routerd_lab::Lab;
use routerd_lab::testing::{self, OVS};

use super::tester::{self, Run};
use crate::probe::threads_in;

pub struct Switch {
    lab: Lab,
}

impl Switch {
    pub fn start(port_kind: &str) -> Result<Switch> {
        let lab = testing::start_lab(crate::routerd_binary()?, &super::topology(""), &[])?;
        let node = &lab["router"];
        testing::start_open_vswitch(node, port_kind, &["in", "out"])?;
        let mac =
            tester::mac_of(&lab["tester"], "receive")?.map(|byte| format!("{byte:02x}")).join(":");
        node.run(&format!(
            "{OVS} ovs-ofctl add-flow br 'in_port=1,ip,actions=mod_dl_dst:{mac},dec_ttl,output:2'"
        ))?;
        threads_in(node)?.into_iter().try_for_each(tester::pin)?;
        let switch = Switch { lab };
        switch.signal("STOP")?;
        Ok(switch)
    }

    /// It is stopped between its turns, since it polls even when nothing comes.
    pub fn circulate(&self, meanwhile: impl FnOnce() -> Result<()> + Send) -> Result<Run> {
        self.signal("CONT")?;
        let run = tester::circulate(
            &self.lab["tester"],
            tester::mac_of(&self.lab["router"], "in")?,
            meanwhile,
        );
        self.signal("STOP")?;
        run
    }

    fn signal(&self, name: &str) -> Result<()> {
        self.lab["router"].run(&format!("kill -{name} $(cat /run/ovs-vswitchd.pid)")).map(drop)
    }
}
